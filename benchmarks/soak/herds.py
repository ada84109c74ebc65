"""Many conversations that all need a summary at the same moment. Each herd returns whether it asked for any."""

import asyncio

from benchmarks.soak.findings import Check, now
from benchmarks.soak.stage import BAND, MOVE, until
from benchmarks.soak.talks import KEYS, Conversation, Traits

WINDOW_SECONDS = 240
"""A herd's quota resets after this, so the next must come later."""
_MOVE_ALLOWANCE = 600_000
"""Tokens a minute. The compacted turns take about 300,000, and a summary for each would take 600,000 more."""
_BAND_QUOTA, _BAND_USED = 10_000_000, 0.85


def _herd(stage, combo, count, earlier_turns, rng):
    """The conversations, and half as many for the stock proxy, so that its memory sees a worker's share."""
    name = f"{combo}-{rng.getrandbits(32):x}"

    def conversation(number, on_stock):
        key, session = KEYS[number % len(KEYS)], f"{name}-{number}"
        traits = Traits("chat", "chat" if on_stock else combo, key, session, number % 2 == 0, large=earlier_turns)
        return Conversation(stage, traits, rng, on_stock=on_stock)

    return [conversation(number, number >= count) for number in range(count + count // 2)]


async def _all_at_once(stage, herd):
    workers = [stage.stock if each.on_stock else stage.workers[n % len(stage.workers)] for n, each in enumerate(herd)]
    await asyncio.gather(*(each.turn(worker) for each, worker in zip(herd, workers, strict=True)))


async def move_to_a_small_account(stage, rng):
    """Thirty histories of 24,000 tokens move to a window of 16,000, whose minute's allowance is twice their turns."""
    large, small = MOVE.accounts
    herd = _herd(stage, MOVE.name, 30, 8, rng)
    stage.set(large, used=0)
    await _all_at_once(stage, herd)
    before = stage.provider.hits[small, "served"]
    stage.set(large, used=1, resets_in=WINDOW_SECONDS)
    stage.set(small, dialect="openai", quota=_MOVE_ALLOWANCE, used=0)
    stage.provider.refilled_at[small] = now()
    await _all_at_once(stage, herd)
    return stage.provider.hits[small, "served"] > before


async def enter_the_handoff_band(stage, rng):
    """A hundred sessions each want a handoff, and a compaction for the next account, from the last 15% of a quota."""
    account, tokens = next(iter(BAND.accounts)), stage.provider.summary_tokens
    async with stage.redis_calm:  # the workers share out the quota through Redis
        stage.set(account, quota=_BAND_QUOTA, used=_BAND_USED, resets_in=WINDOW_SECONDS)
        before, calls = tokens[account], -stage.provider.hits[account, "summary"]
        await _all_at_once(stage, _herd(stage, BAND.name, 100, 2, rng))

        async def done():
            return not await stage.keys(f"context_relay:lock:*:{BAND.name}:*")

        await asyncio.sleep(1)
        await until(done, pause=1)
    share = (tokens[account] - before) / (_BAND_QUOTA * (1 - _BAND_USED))
    calls += stage.provider.hits[account, "summary"]
    stage.findings.say(f"herd: {calls} background summaries took {share:.0%} of what was left")
    if share > 1 / 3:
        stage.findings.fail(Check.SUMMARY_SHARE, f"they took {share:.0%}")
    return share > 0


HERDS = {
    "a herd moves to a small account": move_to_a_small_account,
    "a herd enters the handoff band": enter_the_handoff_band,
}
