"""Where LiteLLM picks the account itself, the operator's orders, reserves and declared quotas still hold."""

import pytest

from tests.support.conversation import anthropic_client
from tests.support.operating import combo_status
from tests.support.rig import ALICE, Account, combo, eventually, every_api, on, streamed_or_not

STRATEGIES = [
    "simple-shuffle",
    "least-busy",
    "usage-based-routing",
    "usage-based-routing-v2",
    "latency-based-routing",
    "cost-based-routing",
]
a_before_b = combo(a=Account(params={"order": 1}), b=Account(params={"order": 2}))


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


@combo(a=Account(params={"weight": 1}, info={"context_relay": {"quota": {"requests": 10, "window": "1h"}}}))
def test_another_strategys_use_counts_against_a_declared_quota(rig):
    rig.conversation(routing_strategy="least-busy").say()
    eventually(lambda: combo_status(rig)["accounts"][0]["used"] == 0.1)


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
