"""What the plugin costs, as ratios to stock LiteLLM in the same run.

    python -m benchmarks.speed [--api chat|responses|messages] [--stream] [--only ROW ...]

It needs Linux, redis-server 6.2 or newer and prometheus-client, and exits with 1 if a target is missed.

Four proxies have the same deployments on one instant provider: stock, stock with `enable_pre_call_checks`, the plugin
on a real Redis, and the plugin with `freeze_heap: false`, which shows what is owed to the frozen heap. Every request
has a session id, and ends in a message that no proxy has seen. The sides of a comparison take turns in a shuffled
order, after rounds that only warm up, and each is left a moment to finish its logging before the next is timed. A
comparison lasts about 30 s at most, and its ratio is that of two medians.

- Small request, and 100,000 tokens: the client's time to the last byte. The long history is source code of the
  standard library in about 200 messages. It has been sent before, as on every turn of a conversation but the first.
- Throughput: 32 conversations at once, four turns each, timed until the last reply. It takes up to 90 s and
  compares means, so that full garbage collections count.
- Redis round trips: the provider holds a call open, and Redis says how often it has read from a socket since the
  request was sent. The figure is the worst of a small request, a large one and one without a session id.
- Streamed chunk: the time that 1,000 more chunks add to a stream, with or without --stream. The aim is that no chunk
  is parsed whole where a glance will do, and 1.10x stands in for it.
- More accounts, more sessions: the plugin's own histogram of its time before the upstream call. It includes the
  round trip to Redis, but not LiteLLM's filtering of the deployments, so the whole time over stock is shown too.
  The sessions are copies of a real one in two Redis databases, which are swapped between requests. Each request
  continues a different session. A worker's own caches are bounded, and are not filled.
- Memory: resident size after both proxies have served the same requests. The soak shows whether it stays flat.
- Heavy caller: one key sends six requests at once, each with a new tool result of 5 MB, which the plugin must count
  and clip. Another key sends small requests one after another meanwhile, and the figure is its longest wait.
- Stall: the same figure while one key reads a stream of 10,000 chunks that the provider sends at once. With the
  plugin they are the round after a recall, with or without --stream.
- Width: the proxy's CPU time for a small turn of a combo with 500 accounts, over runs of 20 turns. It includes what
  the proxy does after a reply. Two further proxies are started for it, one stock and one with the plugin.
"""
