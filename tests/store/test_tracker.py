import asyncio
import time

import pytest

from litellm_context_relay.accounts import learning
from litellm_context_relay.accounts.account import Account, Route
from litellm_context_relay.accounts.declared import Use
from litellm_context_relay.accounts.health import health
from litellm_context_relay.accounts.orders import OrderStore
from litellm_context_relay.accounts.store import AccountStore
from litellm_context_relay.accounts.tracker import AccountTracker
from litellm_context_relay.config.account import AccountSettings, DeclaredQuota
from litellm_context_relay.core.records import Failure, Fault, Quota, QuotaWindow
from litellm_context_relay.store.batch import Batch

pytestmark = pytest.mark.anyio

LEARNING = {"served": learning.from_success, "failed": learning.from_failure}
A = Route(Account("A", "c", "openai", "m"))


class Worker:
    def __init__(self, redis, keys, clock=time.time):
        self.redis, self.tracker = redis, AccountTracker(AccountStore(keys), OrderStore(keys), clock)
        self.clock = clock

    async def do(self, step, *args):
        batch = Batch()
        if step in LEARNING:
            route, *rest = args
            result = self.tracker.learn(
                batch, route.name, LEARNING[step](self.tracker.state(route), route, *rest, self.clock())
            )
        else:
            result = getattr(self.tracker, step)(batch, *args)
        await self.redis.send(batch)
        return result

    async def health(self, route=A):
        (await self.do("read", [route]))()
        return health(route.account, self.tracker.state(route), time.time())


@pytest.fixture
def workers(redis, keys):
    return Worker(redis, keys), Worker(redis, keys)


def used(share):
    return Quota((QuotaWindow("5h", share, time.time() + 3600),))


async def test_a_late_reply_does_not_override_what_a_later_request_learned(workers):
    one, other = workers
    now = time.time()
    await one.do("failed", A, now - 1, Failure(Fault.SPENT), used(1))
    await other.do("served", A, now - 5, used(0.5))
    seen = await other.health()
    assert seen.used == 1 and seen.outage.fault is Fault.SPENT


async def test_a_success_without_headers_ends_a_cooldown_and_its_full_reading(workers):
    one, other = workers
    await one.do("failed", A, time.time(), Failure(Fault.SPENT), used(1))
    await other.health()
    await other.do("served", A, time.time(), None)
    seen = await one.health()
    assert (seen.used, seen.outage) == (None, None)


async def test_a_reply_in_flight_does_not_undo_a_reset(workers):
    one, other = workers
    started = time.time() - 1
    await one.do("reset", A)
    await other.do("failed", A, started, Failure(Fault.SPENT), used(1))
    assert (await one.health()).outage is None


async def test_a_callers_own_credential_teaches_nothing_about_the_shared_account(workers):
    one, other = workers
    own = Route(A.account, credential="abc")
    await one.do("failed", own, time.time(), Failure(Fault.SPENT), used(1))
    assert (await other.health(own)).outage and not (await other.health()).outage


async def test_a_pool_is_counted_across_accounts_and_workers(workers):
    settings = AccountSettings(quota=(DeclaredQuota("tokens", 1000, 3600, "team"),))
    routes = [Route(Account(name, "c", "gemini", "m", settings=settings)) for name in "AB"]
    await asyncio.gather(*(workers[n % 2].do("count", routes[n % 2], Use(1, 9)) for n in range(100)))
    assert [(await workers[0].health(route)).used for route in routes] == [0.9, 0.9]


async def test_a_worker_whose_clock_is_ahead_keeps_no_cooldown_from_being_stored(redis, keys, workers):
    one, other = workers
    ahead = Worker(redis, keys, lambda: time.time() + 120)
    await ahead.do("served", A, time.time() + 120, None)
    await one.health()
    await one.do("failed", A, time.time(), Failure(Fault.SPENT), None)
    assert (await one.health()).outage and (await other.health()).outage


async def test_a_cooldown_that_redis_never_took_holds_on_its_worker_until_a_later_success(workers):
    one, other = workers
    one.tracker.note(
        A.name, learning.from_failure(one.tracker.state(A), A, time.time(), Failure(Fault.SPENT), None, time.time())
    )
    assert (await one.health()).outage and (await one.health()).outage
    await other.do("served", A, time.time(), None)
    assert not (await one.health()).outage


async def test_under_a_wildcard_a_failure_is_about_one_model_and_reset_is_about_all(workers):
    one, other = workers
    pattern, large, small = (
        Route(Account("A", "c", "openai", model), wildcard=True) for model in ("*", "large", "small")
    )
    await one.do("failed", large, time.time(), Failure(Fault.RATE_LIMIT), None)
    assert (await other.health(large)).outage and not (await other.health(small)).outage
    await other.do("reset", pattern)
    assert not (await one.health(large)).outage


async def test_per_minute_headers_do_not_wipe_out_a_polled_quota(workers):
    one, other = workers
    await one.do("observed", A, time.time(), used(0.9))
    await other.health()
    await other.do("served", A, time.time(), Quota((QuotaWindow("tokens", 0.6, time.time() + 20),)))
    seen = await one.health()
    assert (seen.used, seen.minute_used) == (0.9, 0.6)


async def test_of_many_claims_at_once_only_the_last_one_passes_the_stop(workers):
    quotas = (DeclaredQuota("tokens", 1000, 3600), DeclaredQuota("requests", 50, 60))
    route = Route(Account("A", "c", "gemini", "m", settings=AccountSettings(quota=quotas)))

    async def claim(worker):
        batch = Batch()
        granted = worker.tracker.claim(batch, route, Use(1, 300), 0.8)
        await worker.redis.send(batch)
        return granted()

    assert sum(await asyncio.gather(*(claim(workers[n % 2]) for n in range(100)))) == 3
    await workers[0].do("count", route, Use(-1, -300))
    assert await claim(workers[1]) and not await claim(workers[0])
