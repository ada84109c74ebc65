"""Forecasts and alerts, from whole turns on two workers with a clock that the test moves."""

import asyncio
import math
from unittest.mock import AsyncMock

import pytest
from prometheus_client import REGISTRY

from litellm_context_relay.admin.orders import AccountOrder, ModeOrder, OrderService, UseOrder
from litellm_context_relay.admin.reports import Reports
from litellm_context_relay.admin.standing import ORPHAN_LIFE, StandingOrders
from litellm_context_relay.admin.watcher import SURVEY_EVERY, Watcher
from litellm_context_relay.config.account import read_account_settings
from litellm_context_relay.core.records import Fault
from tests.support.store import call, scan_all

pytestmark = pytest.mark.anyio


async def burn(pool, account, *shares, every=60):
    chat = pool.chat()
    for share in shares:
        pool.now += every
        pool[account].used = share
        await chat.say()
        await pool.tick()


async def test_readings_of_both_workers_make_one_history_and_one_alert(make_pool):
    pool = make_pool(a={})
    await burn(pool, "a", 0.1, 0.2)
    assert (await pool.status()).accounts[0].burn_per_hour is None and not pool.alerts
    await burn(pool, "a", 0.3, 0.4, 0.5)

    combo = await pool.status()
    assert combo.accounts[0].burn_per_hour == pytest.approx(6, rel=0.01)
    assert combo.runs_out_at.timestamp() - pool.now == pytest.approx(300, rel=0.01)
    history = await Reports(pool.workers[0], pool.combos).history("a")
    assert [point.used for point in history.points] == [0.1, 0.2, 0.3, 0.4, 0.5]
    (alert,) = pool.alerts
    assert "Combo combo is forecast to run out in 7m" in alert


@pytest.mark.parametrize("alert_before", ["never", "4m"])
async def test_no_forecast_alert_goes_before_its_time(make_pool, alert_before):
    pool = make_pool(a={}, settings={"alert_before": alert_before})
    await burn(pool, "a", 0.1, 0.2, 0.3)
    assert (await pool.status()).runs_out_at and not pool.alerts


async def test_a_combo_with_an_unknown_account_has_no_forecast(make_pool):
    pool = make_pool(a={}, b={})
    await burn(pool, "a", 0.1, 0.2, 0.3)
    combo = await pool.status()
    assert combo.accounts[0].runs_out_at and combo.runs_out_at is None and not pool.alerts
    assert (combo.outlook, combo.outlook_reason) == ("unknown", "no quota reading for b")


@pytest.mark.parametrize("fault", [Fault.AUTH, Fault.SPENT])
async def test_an_account_whose_return_is_a_guess_hides_neither_forecast_nor_alert(make_pool, fault):
    pool = make_pool(a={}, b={})
    pool["a"].fail(fault)
    for share in (0.1, 0.12, 0.14, 0.16, 0.18):  # up to the last minute of a's five
        await burn(pool, "b", share, every=62)
    await burn(pool, "b", 0.7, every=5)
    combo = await pool.status()
    assert combo.accounts[0].return_is_guess and combo.outlook == "runs_out"
    assert combo.accounts[0].resets_at < combo.runs_out_at
    assert sum("is forecast to run out" in alert for alert in pool.alerts) == 1


async def test_accounts_of_one_pool_count_once_and_are_named_by_a_reset(make_pool):
    shared = {"settings": read_account_settings({"quota": {"requests": 10, "window": "24h", "pool": "team"}}, "a")}
    own = {"settings": read_account_settings({"quota": {"requests": 10, "window": "24h"}}, "c")}
    pool = make_pool(a=shared, b=shared, c=own)
    await burn(pool, "a", None, None, None, None)
    combo = await pool.status()
    assert [account.pool_mates for account in combo.accounts] == [["b"], ["a"], []]
    assert combo.runs_out_at.timestamp() - pool.now == pytest.approx(16 * 60, rel=0.01)
    assert "count that it shares with b" in (await pool.orders.reset(AccountOrder(account="a"))).message


async def test_orders_say_when_they_leave_no_account_or_do_not_hold(make_pool):
    pool = make_pool(a={}, b={})
    first, last = [(await pool.orders.disable(AccountOrder(account=account))).message for account in "ab"]
    assert "no other account" not in first and "no other account of combo can serve" in last
    assert "do not hold" in (await pool.orders.mode(ModeOrder(mode="observe"))).message
    assert "does not hold in observe mode" in (await pool.status()).accounts[0].reason


async def test_a_declared_quota_is_forecast_up_to_its_reserve(make_pool):
    settings = read_account_settings({"quota": {"requests": 20, "window": "24h"}, "reserve": "50%"}, "a")
    pool = make_pool(a={"settings": settings})
    await burn(pool, "a", None, None, None, None)
    (account,) = (await pool.status()).accounts
    assert (account.used, account.reserve) == (0.2, 0.5)
    assert account.runs_out_at.timestamp() - pool.now == pytest.approx(360, rel=0.01)


async def test_each_step_down_is_one_alert_however_long_it_lasts(make_pool):
    pool = make_pool(a={}, b={}, c={})
    steps = {
        "a": (Fault.AUTH, "key of account a in combo combo is dead: refused credentials"),
        "b": (Fault.SPENT, "is down to its last account, c. a: refused credentials"),
        "c": (Fault.SPENT, "is out: no account can serve"),
    }
    for account, (fault, message) in steps.items():
        pool[account].fail(fault, retry_at=pool.now + 7200)
        await pool.chat(session=account).say()
        for _ in range(3):
            await pool.tick()
            pool.now += SURVEY_EVERY
        assert message in pool.alerts.pop() and not pool.alerts


async def test_a_combo_of_which_only_a_reserve_is_left_is_out(make_pool):
    pool = make_pool(a={"settings": read_account_settings({"reserve": "20%"}, "a")}, b={"paused": True})
    await burn(pool, "a", 0.82)
    a, b = (await pool.status()).accounts
    assert (a.reserve_only, a.can_serve, b.state) == (True, False, "disabled")
    assert pool.alerts == ["Combo combo is out: no account can serve. a: only its reserve is left; b: disabled."]


async def test_rate_limits_and_server_errors_wake_nobody(make_pool):
    pool = make_pool(a={}, b={}, c={})
    pool["a"].fail(Fault.RATE_LIMIT, retry_at=pool.now + 60)
    pool["b"].fail(Fault.SERVER)
    await pool.chat().say()
    await pool.tick()
    assert [account.last_resort for account in (await pool.status()).accounts] == [False, True, False]
    assert not pool.alerts


async def test_a_condition_that_has_been_absent_for_long_is_sent_again(make_pool):
    pool = make_pool(a={})
    redis = pool.workers[0].redis
    await pool.orders.disable(AccountOrder(account="a"))
    await pool.tick()
    (claim,) = await scan_all(redis, "*:alert:*")
    await call(redis, "EXPIRE", claim, 100)
    pool.now += SURVEY_EVERY
    await pool.tick()
    assert await call(redis, "TTL", claim) > 100 and len(pool.alerts) == 1

    await call(redis, "DEL", claim)
    pool.now += SURVEY_EVERY
    await pool.tick()
    assert len(pool.alerts) == 2


async def test_the_gauges_follow_the_accounts_without_traffic(make_pool):
    def gauge(name, **labels):
        return REGISTRY.get_sample_value(f"context_relay_{name}", {"combo": "combo", **labels})

    pool = make_pool(a={})
    await burn(pool, "a", 0.7, 0.8, 0.9)
    assert gauge("runs_out_in_seconds") == pytest.approx(60, rel=0.01)
    assert (gauge("quota_used_ratio", account="a"), gauge("account_state", account="a", state="warning")) == (0.9, 1)
    await burn(pool, "a", 1)
    assert (gauge("accounts_ready"), gauge("runs_out_in_seconds")) == (0, 0)
    assert gauge("account_reset_timestamp_seconds", account="a") == pytest.approx(pool.now + 3600, abs=1)

    pool.now += 3601
    await pool.tick()
    assert (gauge("accounts_ready"), gauge("runs_out_in_seconds"), gauge("quota_used_ratio", account="a")) == (
        1,
        math.inf,
        0,
    )
    assert [gauge("account_state", account="a", state=state) for state in ("ready", "cooling_down")] == [1, 0]
    pool.combos.clear()
    pool.now += SURVEY_EVERY
    await pool.tick()
    assert math.isnan(gauge("accounts_ready")) and math.isnan(gauge("quota_used_ratio", account="a"))


async def test_an_order_for_what_is_gone_is_marked_and_withdrawn_after_a_day(make_pool):
    pool = make_pool(a={}, b={})
    services, earlier = pool.workers[0], pool.combos | {"old": pool.combos["combo"]}
    orders, standing = OrderService(services, earlier), StandingOrders(services, {"combo": [pool["a"].route]})
    for account in "ab":
        await orders.disable(AccountOrder(account=account))
    await orders.use(UseOrder(combo="combo", account="b"))
    await orders.mode(ModeOrder(mode="observe", combo="old"))
    assert [order.orphaned for order in (await standing.listing()).orders] == [False, True, True, True]

    await standing.withdraw_orphans()
    pool.now += ORPHAN_LIFE
    await StandingOrders(services, earlier).withdraw_orphans()  # a replica that still has them
    await standing.withdraw_orphans()
    assert len((await standing.listing()).orders) == 4
    pool.now += ORPHAN_LIFE
    await standing.withdraw_orphans()
    assert [(order.order, order.account) for order in (await standing.listing()).orders] == [("disable", "a")]


async def test_a_survey_of_many_combos_lets_requests_in_although_redis_fails_at_once(make_pool, monkeypatch):
    pool, looked_at = make_pool(a={}), []
    services, combos = pool.workers[0], {f"combo{n}": [pool["a"].route] for n in range(100)}
    services.over_budget_until = AsyncMock(return_value=None)  # like the proxy's, it waits for nothing
    await services.redis.close()
    watcher = Watcher(services, lambda: combos, None)
    look_at = watcher._look_at
    monkeypatch.setattr(watcher, "_look_at", lambda some: looked_at.extend(some) or look_at(some))
    survey = asyncio.create_task(watcher.tick())
    while not looked_at:
        await asyncio.sleep(0)
    assert len(looked_at) == 10
    await survey
    assert looked_at == list(combos)
