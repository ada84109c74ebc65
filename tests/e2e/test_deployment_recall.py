"""Recall beside an operator's logger, guardrails and response cache."""

import json

from tests.support.deployment import ESTABLISHED, payloads
from tests.support.recalling import TOOL, WINDOW, buried, long_loop, recalling
from tests.support.rig import Account, combo, eventually, every_api, proxy, streamed, streamed_or_not

pytestmark = proxy(ESTABLISHED)

SMALL = Account(window=WINDOW)


def loop(rig, **options):
    return long_loop(rig.conversation(**options), f"Make the suite of {rig.name} pass.")


def turn_payloads(rig, count):
    return [each for each in payloads(rig, count + len(rig.summaries())) if "context-relay" not in each["request_tags"]]


@every_api
@streamed_or_not
@combo(a=SMALL, b=SMALL, keys={"sk-{combo}": {"team_id": "team-7"}})
def test_each_round_is_billed_once_with_its_own_usage_and_account(rig):
    usage = {"stream_options": {"include_usage": True}} if rig.stream and rig.api == "chat" else {}
    rig.script("a", recalling("One. "), recalling("Two. ", then={"used": 1}))
    reply = loop(rig, key=f"sk-{rig.name}", **usage).send()
    logged = turn_payloads(rig, 3)
    served = [(rig.id(call.account), call.tokens) for call in rig.calls() if call.status == 200]
    assert sorted((payload["model_id"], payload["prompt_tokens"]) for payload in logged) == sorted(served)
    assert len({payload["id"] for payload in logged}) == 3 and all(payload["response_cost"] > 0 for payload in logged)
    assert {payload["metadata"]["user_api_key_team_id"] for payload in logged} == {"team-7"}
    told = reply.usage.get("completion_tokens") or reply.usage["output_tokens"]
    assert told == sum(payload["completion_tokens"] for payload in logged)


@every_api
@streamed
@combo(a=SMALL)
def test_a_later_round_is_billed_when_the_client_leaves_in_it(rig):
    rig.script("a", recalling(), {"text": "It is 48213, as the first log says.", "fault": "stall"})
    assert loop(rig).send(leave_at_first_text=True).text
    assert len(turn_payloads(rig, 2)) == 2
    eventually(lambda: rig.last().ended)


@every_api
@combo(a=SMALL)
def test_masked_text_is_recalled_masked(rig):
    rig.script("a", recalling("", {"name": TOOL, "arguments": {"query": "aardvark"}}))
    talk = rig.conversation(guardrails=["secret"]).user("Begin.").assistant(buried("aardvark holds SECRET-4111"))
    assert long_loop(talk).send().account == "a"
    assert "aardvark holds MASKED-secret" in rig.last().text.rpartition("<earlier_text")[2]
    assert "SECRET-" not in json.dumps([call.body for call in rig.log()])


@every_api
@streamed_or_not
@combo(a=SMALL)
def test_a_guardrail_sees_a_later_rounds_text_and_no_log_shows_what_it_blocked(rig):
    rig.script("a", recalling("Let me look. "), {"text": "Here it is: BLOCK-post"})
    reply = loop(rig, guardrails=["post"]).send()
    assert not reply.finished and "Blocked by post" in reply.error
    assert "Here it is" not in json.dumps(turn_payloads(rig, 1))


@every_api
@streamed_or_not
@combo(a=SMALL)
def test_the_response_cache_never_holds_a_hidden_call(rig):
    rig.script("a", recalling(times=1))
    assert loop(rig).send().account == "a"
    turn_payloads(rig, 2)
    again = loop(rig).send()
    assert again.account == "a" and TOOL not in json.dumps([again.events, again.output]) and len(rig.calls()) == 3
