"""What goes wrong with Redis. Each fault returns whether it hit."""

import asyncio
import random
import signal
from functools import partial

from benchmarks.soak.findings import LOCKS, RECORDS
from benchmarks.soak.stage import until

_RECONNECT = 2
"""Seconds that a worker may take to notice that Redis is back."""
_RUBBISH = ("", "null", "[1, 2]", '{"v": 1}', '{"v": 1, "started": "soon", "at"', b"\xff\xfe\x00")
_NEWER = ('{"v": 2, "shape": {"not": ["known", "yet"]}}',)
_OVERWRITE = """
local kind = redis.call('TYPE', KEYS[1]).ok
if kind == 'string' then
  redis.call('SET', KEYS[1], ARGV[1], 'KEEPTTL')
elseif kind == 'hash' then
  for _, field in ipairs(redis.call('HKEYS', KEYS[1])) do redis.call('HSET', KEYS[1], field, ARGV[1]) end
elseif kind == 'list' then
  redis.call('LSET', KEYS[1], 0, ARGV[1])
else
  return 0
end
return 1
"""


async def _felt(stage, rng):
    """Lasts a few seconds, and until a reply has been marked as served without Redis."""
    before = stage.findings.seen["degraded"]
    await asyncio.sleep(rng.uniform(2, 4))
    return await until(lambda: stage.findings.seen["degraded"] > before, seconds=10)


async def freeze(stage, rng):
    with stage.findings.trouble(RECORDS):
        stage.redis_server.process.send_signal(signal.SIGSTOP)
        hit = await _felt(stage, rng)
        stage.redis_server.process.send_signal(signal.SIGCONT)
        await asyncio.sleep(_RECONNECT)
    return hit


async def restart(stage, rng):
    with stage.findings.trouble(RECORDS, LOCKS):
        stage.redis_server.stop()
        await stage.redis.connection_pool.disconnect()
        hit = await _felt(stage, rng)
        await stage.start_redis()
        await asyncio.sleep(_RECONNECT)
    return hit


async def flush(stage, rng):
    with stage.findings.trouble(RECORDS, LOCKS):
        hit = await stage.redis.dbsize() > 0
        await stage.redis.flushall()
    return hit


async def fill(stage, rng):
    with stage.findings.trouble(RECORDS):
        await stage.redis.config_set("maxmemory", 1)
        hit = await _felt(stage, rng)
        await stage.redis.config_set("maxmemory", 0)
    return hit


async def _overwrite(values, stage, rng):
    """A fifth of the keys of each kind, and at least one. Locks are spared: losing one is the flush's fault."""
    kinds = {}
    for key in sorted(await stage.keys()):
        kinds.setdefault(key.split(":")[1], []).append(key)
    kinds.pop("lock", None)
    dice = random.Random(rng.random())  # the number of keys must not change what the seed gives next
    with stage.findings.trouble(RECORDS):
        async with stage.redis.pipeline(transaction=False) as pipeline:
            for keys in kinds.values():
                for key in dice.sample(keys, len(keys) // 5 + 1):
                    pipeline.eval(_OVERWRITE, 1, key, dice.choice(values))
            return any(await pipeline.execute())


FAULTS = {
    "Redis is frozen": freeze,
    "Redis is restarted": restart,
    "Redis is flushed": flush,
    "Redis is full": fill,
    "stored values are corrupt": partial(_overwrite, _RUBBISH),
    "stored values have a newer format": partial(_overwrite, _NEWER),
}
