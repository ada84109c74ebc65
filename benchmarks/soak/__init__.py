"""Holds many conversations under seeded faults, and checks the plugin's promises throughout.

    python -m benchmarks.soak [--minutes 20] [--seed 1]

It needs Linux and redis-server, and exits with 1 if a check breaks.

Load. Two proxies share one Redis, and each turn goes to either. 200 conversations run at once under four API keys,
over the three APIs: streamed or not, with or without a session id, some as `previous_response_id` chains, some with
reasoning blobs, and some growing past every account's window, where the model recalls what was compacted away. The
keys use the same session ids, and all conversations open with the same
words. Each waits about ten seconds between turns, and drops one turn in 25 part-way. At most 50 requests are in
flight, which slows the load to what a busy machine can carry.

Faults. Each combo suffers one provider fault at a time, and Redis one of its own beside them. The seed fixes their
order and the conversations, not the timing. A fault lasts until it has hit a request, and the run lasts until every
kind has hit once, so a short run can overrun. The second worker is killed while it holds a lock, and started again.
Two herds come at the start, and one about every five minutes: thirty histories of 24,000 tokens move at once to a
window of 16,000 whose allowance cannot also pay for their summaries, and a hundred sessions enter the handoff band
at once.

Checks. The simulated provider sees every upstream request, and every message carries its conversation's mark.

- No request fails, since every fault leaves an account that can serve it within `max_wait`. Excused, and counted: a
  stream that broke three times in one turn, or on Responses while Redis had a fault; a request to the killed worker;
  and a chain whose owner was in trouble, if Redis had a fault since the chain began and so may lack its history.
- No upstream request and no reply holds another conversation's mark. A history that fits arrives whole.
- No upstream request carries two handoffs.
- No session has two handoff generations in flight. The lock is in Redis, so a flush or a restart takes it away and
  allows a second one. Without a session id, so does any loss of the record by which the session is recognised. Both
  are excused and counted. The large conversations are left out, as a compaction's summary calls run side by side.
- A recall brings back the exact line, and no reply shows the tool.
- No account is sent another's reasoning, unless Redis has had a fault since the conversation began.
- A herd's background summaries take at most a third of what was left of the quota.
- A spent account that comes back is used again, and a dead worker's lock expires.
- No key lacks an expiry. Once the load has stopped, no task, lock, upstream call or busy connection remains.
- The plugin logs no error and no traceback, and a worker that is asked to stop releases its locks.

Memory. A stock proxy holds 100 more conversations of the same kinds, which is one worker's share, on accounts that
never fail. Resident memory is sampled every two seconds. The worker that is never killed counts as flat if, from the
third quarter of the run to the fourth, its median grows by at most 5 MB more than stock's. Memory is reported, and
does not decide the exit status.
"""
