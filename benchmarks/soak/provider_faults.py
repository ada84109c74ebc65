"""What goes wrong with a combo's accounts. Each fault returns whether it hit a request, and leaves a way to serve."""

import asyncio
from functools import partial

from benchmarks.soak.findings import Check
from benchmarks.soak.stage import TIMEOUT, accounts_of, until

_FULL_WINDOW = 3600
_ERRORS = (500, 502, 503, 529)


def _more(stage, accounts, what, count=1):
    """A test for `count` more hits than there are now."""

    def total():
        return sum(stage.provider.hits[account, what] for account in accounts)

    goal = total() + count
    return lambda: total() >= goal


async def _near_the_limit(stage, accounts):
    """Long enough for some handoffs to be written."""
    stage.set(*accounts, used=0.9, resets_in=_FULL_WINDOW)
    summarised = await until(_more(stage, accounts, "summary", 4))
    await asyncio.sleep(1)
    return summarised


async def run_out_and_return_early(stage, combo, rng):
    first = accounts_of(combo)[0]
    await _near_the_limit(stage, [first])
    with stage.findings.trouble(first):
        stage.set(first, used=1)
        hit = await until(_more(stage, [first], "refused"))
        await asyncio.sleep(rng.uniform(2, 5))
        stage.set(first, used=0)
        # Until the plugin has looked again, it is right to think that the account is out.
        if not await until(_more(stage, [first], "served", 3)):
            stage.findings.fail(Check.RECOVERS, f"{first} was not used again")
    return hit


async def run_out_until_reset(stage, combo, rng):
    """Only the small account is left."""
    large = accounts_of(combo)[:-1]
    await _near_the_limit(stage, large)
    with stage.findings.trouble(*large):
        return await _spend(stage, large, rng.uniform(4, 8))


async def all_run_out(stage, combo, rng):
    """For less than `max_wait`, which excuses nothing: requests are to be held, and then served."""
    return await _spend(stage, accounts_of(combo), rng.uniform(2, 4))


async def _spend(stage, accounts, seconds):
    refused = _more(stage, accounts, "refused")
    stage.set(*accounts, used=1, resets_in=seconds)
    await asyncio.sleep(seconds + 1.5)  # resets are stated in whole seconds
    return refused()


async def server_errors(stage, combo, rng):
    error = {"status": rng.choice(_ERRORS), "body": {"error": {"type": "api_error", "message": "Something broke."}}}
    failing = accounts_of(combo)[: rng.choice((1, 2))]
    with stage.findings.trouble(*failing):
        stage.set(*failing, error=error)
        hit = await until(_more(stage, failing, "refused", len(failing)))
        stage.set(*failing, error=None)
    return hit


async def _misbehave(fault, seconds, stage, combo, rng):
    """Two accounts do, since the first may still be a last resort after an earlier fault."""
    failing = accounts_of(combo)[:-1]
    with stage.findings.trouble(*failing):
        stage.set(*failing, fault=fault)
        hit = await until(_more(stage, failing, "faulted"), seconds=3)
        await asyncio.sleep(rng.uniform(*seconds) if hit else 0)
        stage.set(*failing, fault=None)
    return hit


async def _summariser(fault, stage, combo, rng):
    accounts = accounts_of(combo)
    stage.set(*accounts, summary_fault=fault)
    hit = await _near_the_limit(stage, accounts)
    await asyncio.sleep(rng.uniform(1, 4))
    stage.set(*accounts, summary_fault=None, used=0)
    return hit


FAULTS = {
    "an account runs out, and comes back early": run_out_and_return_early,
    "the large accounts run out until their reset": run_out_until_reset,
    "every account runs out briefly": all_run_out,
    "providers send 5xx": server_errors,
    "streams fail before content": partial(_misbehave, "early", (0, 1)),
    "streams are empty": partial(_misbehave, "empty", (0, 1)),
    "streams fail after content": partial(_misbehave, "late", (0, 1)),
    "streams are cut": partial(_misbehave, "cut", (0, 1)),
    "replies stall": partial(_misbehave, "stall", (2, TIMEOUT + 2)),
    "providers hang past the timeout": partial(_misbehave, "hang", (TIMEOUT + 1, TIMEOUT + 2)),
    "the summariser hangs": partial(_summariser, "hang"),
    "the summariser returns rubbish": partial(_summariser, "rubbish"),
}
