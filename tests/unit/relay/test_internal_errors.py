"""An error in the relay's own code is loud, and never costs a reply that a provider has given."""

import pytest

from litellm_context_relay.core.records import Fault
from litellm_context_relay.relay import describe, failover
from litellm_context_relay.relay.ports import AttemptFailed
from litellm_context_relay.relay.rewrite import Rewriter

pytestmark = pytest.mark.anyio

PROMPT = "SECRET-text"


def broken(*_, **__):
    raise KeyError(PROMPT)


def listen(pool):
    events = []
    pool.workers[0].reporter.listeners.append(events.append)
    return events


@pytest.mark.parametrize("step", ["describe.event", "turn.learn", "turn.settle", "turn.prepare_for_switch"])
async def test_after_the_answer_it_is_reported_and_the_request_is_not_sent_again(make_pool, monkeypatch, caplog, step):
    pool = make_pool(a={}, b={})
    pool["a"].used, events = 0.9, listen(pool)
    monkeypatch.setattr(f"litellm_context_relay.relay.{step}", broken)
    assert (await pool.chat().say()).error is None and pool.tried() == "a"
    event = next(event for event in events if event.kind == "internal_error")
    assert event.combo == "combo" and "KeyError" in event.reason and "degraded" in event.actions
    assert "KeyError" in caplog.text and "SECRET" not in caplog.text + event.reason


async def test_before_any_call_it_is_raised_so_that_stock_routing_takes_over(make_pool, monkeypatch):
    pool = make_pool(a={})
    monkeypatch.setattr(failover, "for_account", broken)
    with pytest.raises(KeyError):
        await pool.chat().say()
    assert not pool.calls


async def test_it_does_not_replace_an_accounts_own_error(make_pool, monkeypatch):
    pool = make_pool(a={})
    pool["a"].fail(Fault.REQUEST)
    monkeypatch.setattr(describe, "event", broken)
    assert isinstance((await pool.chat().say()).error, AttemptFailed)


async def test_in_the_background_it_is_reported_too(make_pool, monkeypatch):
    pool = make_pool(a={})
    pool["a"].used, events = 0.9, listen(pool)
    monkeypatch.setattr(Rewriter, "replay", broken)
    assert (await pool.chat().say()).account == "a"
    assert "internal_error" in [event.kind for event in events]
