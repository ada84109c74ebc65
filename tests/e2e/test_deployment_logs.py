"""What the operator's logger is told, and what nobody is told."""

import json

import pytest

from tests.support.deployment import ESTABLISHED, UNCACHED, payloads, stored
from tests.support.rig import Account, combo, eventually, every_api, provider_error, proxy, streamed_or_not

pytestmark = proxy(ESTABLISHED)

TAG = "context-relay"
OWNER = {"key_alias": "laptop", "user_id": "user-7", "team_id": "team-7", "team_alias": "tools"}
REDACTING = {
    "callback_name": "custom_callback_api",
    "callback_type": "failure",
    "callback_vars": {"turn_off_message_logging": "true"},
}


def owner_of(payload):
    return {name: payload["metadata"][f"user_api_key_{name}"] for name in ("hash", "alias", "user_id", "team_id")}


@every_api
@streamed_or_not
@combo(a=Account(), b=Account(state={"used": 1}), c=Account(window=4000), keys={"sk-{combo}": OWNER})
def test_each_turn_is_billed_once_and_each_summary_to_the_callers_key(rig):
    talk = rig.conversation(key=f"sk-{rig.name}", headers={"x-litellm-end-user-id": "customer-7"})
    talk.work(6)
    rig.set("a", used=0.9)
    assert talk.say().account == "a"
    eventually(rig.handoffs)
    rig.set("a", used=1)
    assert talk.say().actions == {"switched", "handoff", "compacted"}
    logged = payloads(rig, 2 + len(rig.summaries()))
    summaries = [payload for payload in logged if TAG in payload["request_tags"]]
    turns = [payload for payload in logged if payload not in summaries]
    assert [payload["model_id"] for payload in turns] == [rig.id("a"), rig.id("c")]
    assert [payload["prompt_tokens"] for payload in turns] == [rig.calls("a")[0].tokens, rig.last().tokens]
    assert sorted(p["prompt_tokens"] for p in summaries) == sorted(call.tokens for call in rig.summaries())
    assert owner_of(turns[0])["team_id"] == "team-7" and len({payload["id"] for payload in logged}) == len(logged)
    for payload in logged:
        assert payload["response_cost"] > 0 and owner_of(payload) == owner_of(turns[0])
        assert payload["end_user"] == "customer-7"


@every_api
@pytest.mark.parametrize("asked_by", ["header", "key"])
@combo(a=Account(), keys={"sk-{combo}": {"metadata": {"logging": [REDACTING]}}})
def test_a_summary_is_redacted_in_the_log_where_its_request_is(rig, asked_by):
    header = {"headers": {"x-litellm-enable-message-redaction": "true"}}
    rig.with_handoff(**header if asked_by == "header" else {"key": f"sk-{rig.name}"}, **UNCACHED)
    assert [("FACT-early" in json.dumps(payload)) for payload in payloads(rig, 2)] == [False, False]
    rig.with_handoff(session="plain", **UNCACHED)
    assert [("FACT-early" in json.dumps(payload)) for payload in payloads(rig, 4)[2:]] == [True, True]


@every_api
def test_the_summary_of_a_request_that_is_not_logged_is_not_logged(rig):
    rig.with_handoff(**{"no-log": True}, **UNCACHED)
    assert rig.conversation(session="logged", headers={"x-context-relay-rewrite": "off"}).say("Another job.").finished
    eventually(lambda: "Another job." in json.dumps(payloads(rig)))
    assert "FACT-early" not in json.dumps(payloads(rig))


@every_api
@combo(a=Account(), b=Account(), c=Account(), d=Account(window=4000))
def test_no_credential_or_conversation_text_gets_into_keys_headers_reports_or_log_lines(rig):
    talk, replies, printed = rig.conversation(num_retries=0), [], len(rig.output())
    talk.work(6)
    rig.set("a", used=0.9)
    rig.set("b", error=provider_error(401, f"Incorrect API key provided: sk-sim-{rig.id('b')}."))
    rig.set("c", error=provider_error(500, "Failed on the input FACT-early."))
    replies.append(talk.say("Rename the loader. FACT-early"))
    eventually(rig.handoffs)
    rig.set("a", used=1)
    replies.append(talk.say())
    assert replies[-1].account == "d"
    rig.set("c", error=provider_error(400, "Invalid value: FACT-early."))
    rig.set("d", used=1)
    replies.append(talk.say())
    assert replies[-1].status == 400
    lines = [line for line in rig.output()[printed:].splitlines() if "context-relay" in line]
    reports = [rig.admin(route).text for route in (f"status?combo={rig.name}", f"events?combo={rig.name}")]
    store = stored(rig.redis)
    public = json.dumps([lines, reports, list(store), [reply.headers for reply in replies]])
    assert lines and "FACT-" not in public and "Rename" not in public
    assert "sk-sim" not in public + json.dumps(store) and "sk-test" not in public + json.dumps(store)
