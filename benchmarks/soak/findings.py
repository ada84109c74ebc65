"""What the checks found, and the record of faults by which a failure is excused."""

import math
import time
from collections import Counter, defaultdict
from contextlib import contextmanager
from enum import Enum

now = time.monotonic


class Check(Enum):
    SERVED = "no request fails while an account could have served it"
    PRIVATE = "no conversation sees another's text"
    WHOLE = "a history that fits arrives whole"
    ONE_HANDOFF = "no upstream request carries two handoffs"
    ONE_GENERATION = "no session has two generations in flight"
    RECALL = "a recall finds the exact text, and the client never sees it"
    BLOBS = "no account is sent another's reasoning while Redis knows whose it is"
    SUMMARY_SHARE = "background summaries take at most a third of what is left of a quota"
    RECOVERS = "accounts come back, and a dead worker's lock expires"
    EXPIRY = "every key expires"
    TASKS = "no task or lock is left behind"
    CONNECTIONS = "no connection is left behind"
    LOG = "the plugin reports no fault of its own"
    SHUTDOWN = "shutdown releases the locks"
    EXERCISED = (
        "every fault hit, and handoffs, compactions, replays, recalls, resumes and moves with reasoning happened"
    )


class Findings:
    def __init__(self):
        self.began = now()
        self.broken = defaultdict(list)
        self.excused = Counter()
        self.seen = Counter()
        self.faults = Counter()
        self._spans = defaultdict(list)

    def say(self, text):
        print(f"{now() - self.began:7.1f} s  {text}", flush=True)

    def fail(self, check, detail):
        self.broken[check].append(detail)
        if len(self.broken[check]) <= 10:
            self.say(f"BROKEN: {check.value}: {detail}")

    @contextmanager
    def trouble(self, *names):
        """Notes that these accounts, workers or aspects of Redis cannot be relied on meanwhile."""
        span = [now(), math.inf]
        for name in names:
            self._spans[name].append(span)
        try:
            yield
        finally:
            span[1] = now()

    def troubled(self, name, since):
        return any(end >= since for _, end in self._spans[name])


LOCKS = "Redis has lost its locks"
RECORDS = "Redis has lost records, or cannot give or take them"
