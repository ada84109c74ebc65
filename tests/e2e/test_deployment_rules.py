"""The operator's rules on who may reach what hold for a conversation and for its summaries alike."""

import pytest

from litellm_context_relay.demo.simulator.control import key_for
from tests.support.deployment import ESTABLISHED, UNCACHED, payloads
from tests.support.operating import states
from tests.support.rig import BOB, HANDOFF, Account, combo, eventually, every_api, on, provider_error, proxy, streamed

pytestmark = proxy(ESTABLISHED)

CHEAP = {"handoff_model": "{combo}-cheap"}


def fenced(inside, outside, **key):
    """Accounts a and b are for this key. `out` and the summary model are not."""
    return combo(
        out=Account(params=outside),
        a=Account(params=inside),
        big=Account(params=outside),
        b=Account(window=4000, params=inside),
        cheap=Account(group="cheap", params=outside),
        settings=CHEAP,
        keys={"sk-{combo}": key},
    )


@on("chat", "messages")  # they keep the proxy's metadata in different fields
@pytest.mark.parametrize(
    "headers",
    [
        pytest.param({"x-litellm-tags": "red"}, marks=fenced({"tags": ["red"]}, {"tags": ["blue"]}), id="tag"),
        pytest.param({}, marks=fenced({"tags": ["red"]}, {"tags": ["blue"]}, metadata={"tags": ["red"]}), id="key-tag"),
        pytest.param(
            {}, marks=fenced({"region_name": "eu"}, {"region_name": "us"}, allowed_model_region="eu"), id="region"
        ),
    ],
)
def test_neither_a_conversation_nor_its_summaries_leave_the_callers_deployments(rig, headers):
    talk = rig.conversation(key=f"sk-{rig.name}", headers=headers)
    talk.work(6)
    rig.set("a", used=0.9)
    assert talk.say().account == "a"
    eventually(rig.handoffs)
    rig.set("a", used=1)
    reply = talk.say()
    assert reply.account == "b" and reply.actions == {"switched", "handoff", "compacted"}
    rig.set("b", used=1)
    reply = talk.say()
    assert reply.status == 429 and rig.id("out") not in reply.error + reply.reason
    assert {call.account for call in rig.log()} == {"a", "b"}


@combo(
    a=Account(params={"tags": ["red"]}),
    cheap=Account(group="cheap", params={"tags": ["red"]}),
    dear=Account(group="cheap", params={"tags": ["blue"]}),
    settings=CHEAP,
)
def test_a_tagged_request_gets_its_summary_from_the_handoff_model_with_that_tag(rig):
    rig.with_handoff(headers={"x-litellm-tags": "red"})
    assert [call.account for call in rig.summaries()] == ["cheap"]


@combo(
    a=Account(),
    cheap=Account(group="cheap"),
    settings=CHEAP,
    keys={"sk-{combo}-narrow": {"models": ["{combo}"]}, "sk-{combo}-wide": {"models": ["{combo}", "{combo}-cheap"]}},
)
def test_the_handoff_model_serves_only_keys_that_may_call_it(rig):
    rig.with_handoff(key=f"sk-{rig.name}-narrow", **UNCACHED)
    rig.with_handoff(key=f"sk-{rig.name}-wide", **UNCACHED)
    assert [call.account for call in rig.summaries()] == ["a", "cheap"]


TINY_BUDGET = {"max_budget": 1e-9, "budget_duration": "1d"}


@pytest.mark.parametrize(
    "first",
    [
        pytest.param("a", marks=combo(a=Account(params=TINY_BUDGET), b=Account(window=4000)), id="deployment"),
        pytest.param(
            "a", marks=combo(a=Account(model="deepseek/deepseek-chat"), b=Account(window=4000)), id="provider"
        ),
    ],
)
def test_an_account_over_its_budget_gets_no_turn_and_writes_no_summary(rig, first):
    talk = rig.conversation()
    assert talk.say("Rename the loader.").account == first
    eventually(lambda: rig.conversation(session=None, **UNCACHED).say("Another job.").account == "b")
    assert states(rig) == ["cooling_down", "ready"]
    calls = len(rig.log(first))
    talk.work(6)
    reply = talk.say()
    assert reply.account == "b" and reply.actions == {"switched", "compacted"}
    assert len(rig.log(first)) == calls and rig.summaries("b")


@combo(a=Account(), cheap=Account(group="cheap", params=TINY_BUDGET), settings=CHEAP)
def test_summaries_count_towards_a_deployments_budget(rig):
    rig.with_handoff(session="first", **UNCACHED)
    payloads(rig, 2)
    rig.with_handoff(session="second", **UNCACHED)
    assert [call.account for call in rig.summaries()] == ["cheap", "a"]


@combo(a=Account(params={"max_parallel_requests": 1}), b=Account())
def test_a_summary_in_an_accounts_only_seat_neither_fails_a_turn_nor_moves_its_session(rig):
    talk = rig.conversation()
    rig.set("a", used=0.9, summary_fault="hang")
    assert talk.say("Rename the loader.").account == "a"
    eventually(rig.summaries)
    during = talk.say()
    rig.set("a", summary_fault=None)
    eventually(rig.handoffs)
    assert during.finished and "switched" not in during.actions
    assert talk.say().account == "a" and rig.handoffs()


@on("responses")
@streamed
@pytest.mark.parametrize(
    "fields", [{"chained": True}, {"include": ["reasoning.encrypted_content"], "store": False}], ids=["chain", "blobs"]
)
def test_affinity_checks_do_not_tie_a_session_to_a_spent_account(rig, fields):
    talk = rig.with_handoff(reasoning={"effort": "low"}, **fields)
    assert talk.say().account == "a"
    rig.set("a", used=1)
    assert [talk.say().account, talk.say().account] == ["b", "b"] and not rig.refusals()
    assert "FACT-early" in rig.last().text and sum(HANDOFF in call.text for call in rig.calls("b")) >= 1


def own_credential(rig):
    if rig.api == "messages":
        return {"headers": {"x-litellm-api-key": BOB, "authorization": f"Bearer sk-ant-oat01-{rig.id('own')}"}}
    return {"api_key": key_for(rig.id("own"))}


@every_api
@combo(a=Account())
def test_a_callers_own_credential_writes_that_callers_summary_and_nobody_elses(rig):
    rig.set("own", used=0.9)
    assert rig.conversation(key=BOB, **own_credential(rig)).say("Rename the loader.").account == "own"
    eventually(rig.handoffs)
    assert rig.conversation(session="shared").say("Another job.").account == "a"
    assert [(call.account, call.summary) for call in rig.log()] == [("own", False), ("own", True), ("a", False)]


@every_api
@combo(a=Account(state={"used": 1}))
def test_a_callers_own_credential_serves_while_the_shared_account_is_out(rig):
    assert rig.conversation().say().status == 429
    assert rig.conversation(key=BOB, **own_credential(rig)).say().account == "own"
    assert rig.conversation().say("Another job.").status == 429 and rig.tried() == "a own"


@combo(a=Account(), b=Account(), c=Account(model="messages"))
def test_a_key_in_the_body_that_its_provider_has_recognised_is_shown_to_no_other(rig):
    rig.set("own", used=1)
    assert rig.conversation(**own_credential(rig)).say().status == 429
    assert {(call.account, call.api) for call in rig.log()} == {("own", "chat")}


@combo(a=Account(), b=Account(), c=Account(model="messages"))
def test_a_key_in_the_body_that_is_not_recognised_is_tried_once_for_each_provider(rig):
    rig.set("own", error=provider_error(401, "Incorrect API key provided."))
    assert rig.conversation(**own_credential(rig)).say().status == 401
    assert [(call.account, call.api) for call in rig.log()] == [("own", "chat"), ("own", "messages")]


@combo(a=Account())
def test_a_summary_model_that_refuses_the_schema_is_asked_without_it(rig):
    rig.set("a", error=provider_error(400, "That kind of answer is not on offer here."), when="json_schema")
    rig.with_handoff()
    assert ["response_format" in call.body for call in rig.summaries()] == [True, False]
