"""Which keys hold something about a session, so that `forget` finds them without a scan.

The index is a sorted set under the bare session id. A member's score is the time at which that key expires, by
the clock of the worker that wrote it: some managed Redis services allow no `TIME` in a script.
A member `LEDGER KEY` says that a key's text is counted in that ledger, which `forget` must clear too.
"""

import math
import time
from collections.abc import Sequence

from litellm_context_relay.core.records import Scope
from litellm_context_relay.sessions.text_ledger import TextLedger
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.client import RedisClient
from litellm_context_relay.store.keys import Keys

_PAGE = 500
_WITHOUT_COMBO = ("chain", "response", "item", "blobs", "file")


def note(batch: Batch, keys: Keys, scope: Scope, key: str, ttl: float, counted_in: Sequence[TextLedger] = ()) -> None:
    """Lists `key` under the session for at least `ttl` seconds."""
    index, life = _index(keys, scope.session), math.ceil(ttl * 1000)
    for member in (key, *(f"{ledger.name} {key}" for ledger in counted_in)):
        batch.extend_script(__package__, "index_note", index, [member, life, int(time.time() * 1000)])


async def members(redis: RedisClient, keys: Keys, session: str) -> list[str]:
    """The session's keys for every caller and combo, the last to expire first. Some may have been deleted."""
    listed = await redis.run("ZREVRANGEBYSCORE", _index(keys, session), "+inf", int(time.time() * 1000))
    return [member for member in listed if " " not in member]


async def forget(redis: RedisClient, keys: Keys, session: str, only: Scope | None = None) -> int:
    """Deletes every key listed under the session, or `only` one caller's in one combo. Returns how many existed."""
    index, deleted = _index(keys, session), 0
    listed = await redis.run("ZREVRANGE", index, 0, -1)  # all, so that no clock can hide a key
    listed = _of_scope(keys, listed, only) if only else listed
    for start in range(0, len(listed), _PAGE):
        page, batch, counts = listed[start : start + _PAGE], Batch(), []
        for ledger, _, key in (member.rpartition(" ") for member in page):
            if ledger:
                TextLedger(ledger).remove(batch, [key])
            else:
                counts.append(batch.add("UNLINK", key))  # one each: they lie in any cluster slot
        await redis.send(batch)
        deleted += sum(count.value for count in counts)
        # Unlisted only once they are gone, so a `forget` that failed can be repeated.
        await redis.run("ZREM", index, *page)
    return deleted


def _of_scope(keys: Keys, listed: list[str], scope: Scope) -> list[str]:
    """The members of one caller in one combo. Every key names its caller, and most name their combo, or have a ledger.

    The others only say which account owns a response, blob or file. A caller's combos share those, so they go last.
    """
    combo, caller = keys.key("index", scope.combo, scope.caller).split(":")[-2:]
    combos: dict[str, set[str]] = {}
    for member in listed:
        kind, *parts = member.partition(" ")[0].removeprefix(f"{keys.prefix}:").split(":")
        if caller in parts or f"{{{caller}}}" in parts:
            untagged = [] if kind in _WITHOUT_COMBO else [part for part in parts if not part.startswith("{")]
            combos.setdefault(member.rpartition(" ")[2], set()).update(untagged[:1])
    is_last = all(combo in named for named in combos.values() if named)
    own = {key for key, named in combos.items() if combo in named or is_last}
    return [member for member in listed if member.rpartition(" ")[2] in own]


def _index(keys: Keys, session: str) -> str:
    return keys.key("index", tag=session)
