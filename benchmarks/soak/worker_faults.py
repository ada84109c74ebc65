"""Ends workers while they hold a lock: by SIGKILL during the run, and by SIGTERM at its end."""

import asyncio
import secrets

from benchmarks.soak.findings import Check
from benchmarks.soak.stage import HELD, until
from benchmarks.soak.talks import KEYS, Conversation, Traits

KILL = "a worker is killed while it holds a lock"


async def _make_hold_lock(stage, worker, rng):
    """A conversation whose handoff `worker` is writing and cannot finish, or None."""
    stage.set(HELD, summary_fault="hang")
    talk = Conversation(stage, Traits("chat", HELD, KEYS[0], f"held-{secrets.token_hex(4)}"), rng)

    async def holds():
        await talk.turn(worker)
        return await until(lambda: talk.observed.generating, seconds=3) and await stage.locks(talk.traits.session)

    return talk if await until(holds) else None


async def kill(stage, rng):
    survivor, victim = stage.workers
    async with stage.redis_calm:
        if (talk := await _make_hold_lock(stage, victim, rng)) is None:
            return False
        # The other worker is asked for the same handoff. Once it has begun a later one, it would have begun that too.
        await talk.turn(survivor)
        await _make_hold_lock(stage, survivor, rng)
        await asyncio.sleep(1)
        if not await stage.locks(talk.traits.session):
            return False
        with stage.findings.trouble(victim):
            stage.workers.remove(victim)
            victim.stop()
    stage.set(HELD, summary_fault=None)
    before = talk.observed.generations

    async def taken_over():
        await talk.turn(survivor)
        return talk.observed.generations > before

    _, recovered = await asyncio.gather(stage.add_worker(), until(taken_over, pause=2))
    if not recovered:
        stage.findings.fail(Check.RECOVERS, "no other worker wrote the handoff that the killed one had begun")
    return True


async def shut_down(stage, rng):
    for worker in stage.workers:
        if await _make_hold_lock(stage, worker, rng) is None:
            stage.findings.fail(Check.SHUTDOWN, f"the worker on port {worker.port} took no lock")
    for worker in stage.workers:
        worker.process.terminate()
    # A lock that is merely left to expire lasts at least 20 s more.
    if not await until(lambda: _no_locks(stage), seconds=15):
        stage.findings.fail(Check.SHUTDOWN, f"still held: {await stage.locks()}")
    if not await until(lambda: all(worker.process.poll() is not None for worker in stage.workers)):
        stage.findings.fail(Check.SHUTDOWN, "a worker did not exit")


async def _no_locks(stage):
    return not await stage.locks()
