"""The cases that a fixed proxy config cannot set up."""

import asyncio

import pytest

from litellm_context_relay.accounts.account import Account, Route
from litellm_context_relay.accounts.orders import Orders
from litellm_context_relay.admin.lookup import NotFound
from litellm_context_relay.admin.orders import AccountOrder, ModeOrder, OrderService, UseOrder
from litellm_context_relay.admin.status import status
from litellm_context_relay.cli import layouts
from litellm_context_relay.cli.terminal import plain
from litellm_context_relay.config import read_settings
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
