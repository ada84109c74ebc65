"""Which keys hold something about a session, so that `forget` finds them without a scan.

The index is a sorted set under the bare session id. A member's score is the time at which that key expires.
"""

import math

from litellm_context_relay.core.records import Scope
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.client import RedisClient
from litellm_context_relay.store.keys import Keys

_PAGE = 500


def note(batch: Batch, keys: Keys, scope: Scope, key: str, ttl: float) -> None:
    """List `key` under the session for at least `ttl` seconds."""
    batch.script(__package__, "index_note", [_index(keys, scope.session)], [key, math.ceil(ttl * 1000)])


async def members(redis: RedisClient, keys: Keys, session: str) -> list[str]:
    """The session's keys for every caller and combo, the last to expire first. Some may have been deleted."""
    batch = Batch()
    listed = batch.script(__package__, "index_members", [_index(keys, session)])
    await redis.send(batch)
    return list(listed.value)


async def forget(redis: RedisClient, keys: Keys, session: str) -> int:
    """Delete every key listed under the session, and return how many existed."""
    index, deleted = _index(keys, session), 0
    listed = await members(redis, keys, session)
    for start in range(0, len(listed), _PAGE):
        page = listed[start : start + _PAGE]
        batch = Batch()
        counts = [batch.add("DEL", key) for key in page]  # one each: they lie in any cluster slot
        await redis.send(batch)
        deleted += sum(count.value for count in counts)
        # Unlisted only once they are gone, so a `forget` that failed can be repeated.
        batch = Batch()
        batch.script(__package__, "index_remove", [index], page)
        await redis.send(batch)
    return deleted


def _index(keys: Keys, session: str) -> str:
    return keys.key("index", tag=session)
