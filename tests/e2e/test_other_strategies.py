"""Where LiteLLM picks the account itself, the operator's orders, reserves and declared quotas still hold."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.conversation import anthropic_client
from tests.support.deployment import second_combo
from tests.support.operating import combo_status
from tests.support.rig import ALICE, Account, combo, eventually, every_api, on, streamed_or_not, two_proxies

STRATEGIES = [
    "simple-shuffle",
    "least-busy",
    "usage-based-routing",
    "usage-based-routing-v2",
    "latency-based-routing",
    "cost-based-routing",
]
a_before_b = combo(a=Account(params={"order": 1}), b=Account(params={"order": 2}))


def limited_to(requests, **settings):
    return {"context_relay": {"quota": {"requests": requests, "window": "1h"}, **settings}}


def disable(rig, account):
    rig.admin("disable", {"account": rig.id(account)}).raise_for_status()


@a_before_b
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_no_strategy_reaches_a_disabled_account(rig, strategy):
    assert rig.conversation(routing_strategy=strategy).say().account == "a"
    disable(rig, "a")
    assert rig.conversation(routing_strategy=strategy).say().account == "b" and rig.tried() == "a b"


@a_before_b
@every_api
@streamed_or_not
def test_litellms_retries_and_order_fallbacks_reach_none_either(rig):
    disable(rig, "b")
    rig.set("a", **{"fault": "early"} if rig.stream else {"used": 1})
    assert not rig.conversation(routing_strategy="simple-shuffle", num_retries=0).say().finished
    assert set(rig.tried().split()) == {"a"}


@combo(a=Account(params={"weight": 1}, info=limited_to(10)))
def test_another_strategys_use_counts_against_a_declared_quota(rig):
    rig.conversation(routing_strategy="least-busy").say()
    eventually(lambda: combo_status(rig)["accounts"][0]["used"] == 0.1)


@combo(
    a=Account(params={"order": 1}, info=limited_to(5, reserve="20%")),
    b=Account(params={"order": 2}, info=limited_to(3)),
    c=Account(params={"order": 3}),
)
@two_proxies
def test_a_burst_under_another_strategy_stops_at_each_declared_limit(rig):
    rig.set("a", "b", delay=1)
    talks = [rig.conversation(proxy=n, session=f"s{n}", routing_strategy="simple-shuffle") for n in range(12)]
    with ThreadPoolExecutor(len(talks)) as pool:
        assert "".join(sorted(reply.account for reply in pool.map(lambda talk: talk.say(), talks))) == "aaaabbbccccc"
    assert len(rig.calls()) == 12
    eventually(lambda: [account["used"] for account in combo_status(rig)["accounts"][:2]] == [0.8, 1])


@combo(a=Account(state={"used": 1}), config={"model_list": second_combo("x", "y", ordered=True)})
@pytest.mark.parametrize("routed_by", ["another strategy", "observe mode"])
def test_a_fallback_that_litellm_takes_to_another_combo_obeys_its_orders(rig, routed_by):
    fields = {"routing_strategy": "simple-shuffle"} if routed_by == "another strategy" else {}
    if not fields:
        rig.admin("mode", {"combo": rig.name, "mode": "observe"}).raise_for_status()
    disable(rig, "x")
    reply = rig.conversation(fallbacks=[f"{rig.name}-next"], num_retries=0, **fields).say()
    assert reply.account == "y" and rig.tried() == "a y"


@on("messages")
@combo(
    a=Account(params={"order": 1}),
    b=Account(params={"order": 2}, info={"context_relay": {"reserve": "20%"}}, state={"used": 0.81}),
    c=Account(params={"order": 3}),
)
def test_a_token_count_goes_to_no_account_that_is_disabled_or_in_its_reserve(rig):
    def count():
        messages = anthropic_client(rig.url(), ALICE).messages
        assert messages.count_tokens(model=rig.name, messages=[{"role": "user", "content": "Hello."}]).input_tokens
        return [rig.control.accounts()[rig.id(name)]["token_counts"] for name in "abc"]

    assert count() == [1, 0, 0]
    disable(rig, "a")
    assert count() == [1, 1, 0]
    assert rig.conversation().say().account == "b"
    eventually(lambda: combo_status(rig)["accounts"][1]["used"])
    assert count() == [1, 1, 1]
    disable(rig, "c")
    assert count() == [1, 1, 1]  # LiteLLM counts by itself
