"""The cases that a fixed proxy config cannot set up."""

import asyncio
import re

import pytest

from litellm_context_relay.accounts.account import Account, Route
from litellm_context_relay.accounts.orders import Orders
from litellm_context_relay.admin.lookup import NotFound
from litellm_context_relay.admin.orders import AccountOrder, ModeOrder, OrderService, UseOrder
from litellm_context_relay.admin.reports import Reports
from litellm_context_relay.admin.status import status
from litellm_context_relay.cli import layouts
from litellm_context_relay.cli.terminal import plain
from litellm_context_relay.config.settings import read_settings
from litellm_context_relay.core.records import Quota, QuotaWindow
from litellm_context_relay.core.tokens import load_tokens
from litellm_context_relay.relay.services import Services
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.connect import connect


@pytest.fixture
def services():
    return Services(read_settings(None), connect(None, None), load_tokens())


def route(name, position=0, **fields):
    return Route(Account(name, "coder", "openai", "openai/gpt-5.1", position=position, **fields))


def test_a_proxy_without_combos_still_reports_its_store(services):
    report = asyncio.run(status(services, {}))
    assert (report.combos, report.store.kind, report.store.healthy) == ([], "embedded", True)


def test_accounts_come_by_priority_and_those_that_share_new_sessions_all_serve(services):
    routes = [route("last", 0, weight=5), route("one", 1, order=1, weight=1), route("two", 2, order=1, weight=9)]
    (combo,) = asyncio.run(status(services, {"coder": routes})).combos
    assert [account.id for account in combo.accounts] == ["one", "two", "last"] and combo.serving == ["one", "two"]


def test_a_window_that_has_reset_is_left_out_and_an_absurd_reset_time_breaks_nothing(services):
    async def report():
        batch, now = Batch(), services.clock()
        services.tracker.observed(
            batch, route("work"), now, Quota((QuotaWindow("old", 1, now - 1), QuotaWindow("far", 0.5, 1e13)))
        )
        await services.redis.send(batch)
        return await status(services, {"coder": [route("work")]})

    (account,) = asyncio.run(report()).combos[0].accounts
    assert (account.state, account.resets_at.year) == ("ready", 9999)
    assert [window.name for window in account.quota_windows] == ["far"]


async def read_and_wait(pool, seconds, *windows):
    batch, services = Batch(), pool.workers[0]
    services.tracker.observed(batch, pool["a"].route, pool.now, Quota(windows))
    await services.redis.send(batch)
    await pool.tick()
    pool.now += seconds


@pytest.mark.anyio
async def test_each_window_has_its_own_use_rate_reset_and_history(make_pool):
    pool = make_pool(a={})
    soon, late = pool.now + 3600, pool.now + 500_000
    for n in range(3):
        windows = QuotaWindow("primary", 0.2 + n / 10, soon, 18_000), QuotaWindow("7d", 0.7 + n / 10_000, late, 604_800)
        await read_and_wait(pool, 60 * (n < 2), *windows, QuotaWindow("tokens", 0.99, pool.now + 20))
    report = await status(pool.workers[1], pool.combos)
    rows = [" ".join(line.split()) for line in plain(layouts.status(report.model_dump(mode="json"))).splitlines()]
    assert re.match(r"a ready 5h \(primary\) 40% resets in 58m .* 600% an hour, runs out in 6m", rows[3])
    assert re.match(r"7d 70% resets in 5d 18h 1% an hour, runs out in 2d 1h", rows[4])
    assert re.fullmatch(r"tokens 99% resets in 2\ds", rows[5])
    last = (await Reports(pool.workers[1], pool.combos).history("a")).points[-1]
    assert last.windows == {"5h (primary)": 0.4, "7d": 0.7002}
    assert last.resets["5h (primary)"].timestamp() == pytest.approx(soon, abs=1)


@pytest.mark.anyio
@pytest.mark.parametrize(("length", "resets_in"), [(18_000, 60), (None, 3600)])
async def test_a_quota_keeps_its_reading_through_its_last_90_seconds(make_pool, length, resets_in):
    pool = make_pool(a={})
    await read_and_wait(pool, resets_in - 60, QuotaWindow("plan", 0.97, pool.now + resets_in, length))
    (account,) = (await pool.status()).accounts
    assert (account.state, account.used) == ("ready", 0.97)
    assert account.resets_at.timestamp() == pytest.approx(pool.now + 60)
    pool.now += 61
    assert (await pool.status()).accounts[0].used is None


def test_orders_that_outlived_their_combo_and_account_can_be_withdrawn(services):
    async def story():
        before, after = OrderService(services, {"coder": [route("work")]}), OrderService(services, {})
        await before.disable(AccountOrder(account="work"))
        await before.use(UseOrder(combo="coder", account="work"))
        await before.mode(ModeOrder(mode="observe", combo="coder"))
        await after.enable(AccountOrder(account="work"))
        await after.use(UseOrder(combo="coder", account=None))
        await after.mode(ModeOrder(mode=None, combo="coder"))
        with pytest.raises(NotFound, match="There are no accounts"):
            await after.enable(AccountOrder(account="work"))

    asyncio.run(story())
    assert services.tracker.orders == Orders()


def test_an_account_whose_id_was_made_up_is_shown_and_ordered_by_the_start_of_it(services):
    made_up = "0123abcd" * 8
    combos = {"coder": [route(made_up)]}

    async def story():
        await OrderService(services, combos).disable(AccountOrder(account="0123abcd"))
        return await status(services, combos)

    report = asyncio.run(story())
    assert (report.combos[0].accounts[0].id, report.combos[0].accounts[0].state) == (made_up, "disabled")
    shown = plain(layouts.status(report.model_dump(mode="json")))
    assert "openai/gpt-5.1 (0123abcd)" in shown and made_up not in shown


def test_an_account_with_a_mistyped_setting_is_not_ready(services):
    (account,) = (
        asyncio.run(status(services, {"coder": [route("work", problem="qouta is unknown")]})).combos[0].accounts
    )
    assert (account.state, account.reason) == ("disabled", "qouta is unknown")
