"""Slow, broken and falsely finished streams, on every API and through LiteLLM's bridges."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from litellm_context_relay.wire.apis import FORMATS
from litellm_context_relay.wire.sse import EventParser, frame, is_error
from tests.support.conversation import PATHS
from tests.support.deployment import ESTABLISHED, payloads
from tests.support.rig import (
    ALICE,
    APIS,
    Account,
    combo,
    eventually,
    every_api,
    on,
    provider_error,
    proxy,
    streamed,
    streamed_or_not,
)

CHAT_ONLY = Account(model="hosted_vllm/qwen3-coder", params={"use_chat_completions_api": True})
SERVERS = {"chat": CHAT_ONLY, "responses": Account(model="bridge"), "messages": Account(model="messages")}
OPENINGS = ("message_start", "response.created")


def open_stream(rig, api, text):
    """Returns once the reply's headers have come."""
    body = rig.conversation(api=api, stream=True).user(text).body()
    headers = {"authorization": f"Bearer {ALICE}", "x-session-id": f"{api} {text}", "origin": "http://127.0.0.1"}
    return rig.http.send(
        rig.http.build_request("POST", rig.url() + PATHS[api], json=body, headers=headers), stream=True
    )


def spoken_by(*formats, **settings):
    """One case for each format that account a can speak. Account b is healthy."""
    cases = [pytest.param(name, marks=combo(a=SERVERS[name], b=Account(), settings=settings)) for name in formats]
    return pytest.mark.parametrize("server", cases)


@combo(a=Account(), b=Account())
def test_a_long_silence_gets_headers_and_can_still_fail_over_or_end_in_the_apis_own_error(rig):
    """All cases share one wait, since the first keep-alive comes only after 15 seconds."""
    rig.set("a", fault="early", content_delay=22)
    rig.set("b", when="DOOMED", error=provider_error(400, "Rejected.", code="content_policy_violation"))
    cases = [(api, text) for api in APIS for text in ("Think hard.", "DOOMED")]
    with ThreadPoolExecutor(len(cases)) as pool:
        streams = list(pool.map(lambda case: open_stream(rig, *case), cases))
    for (api, text), stream in zip(cases, streams, strict=True):
        assert stream.status_code == 200 and stream.headers["x-context-relay-account"] == rig.id("a")
        assert stream.headers["access-control-allow-origin"]
        body = stream.read()
        events = EventParser().feed(body)
        assert body.startswith(FORMATS[api].keep_alive) and sum(event.get("type") in OPENINGS for event in events) <= 1
        if text == "DOOMED":
            assert is_error(events[-1]) and "Rejected." in json.dumps(events[-1])
        else:
            assert rig.id("b").encode() in body and not any(map(is_error, events))


@every_api
@streamed
@combo(a=Account(params={"stream_timeout": 1}), b=Account())
def test_pings_do_not_defeat_the_stream_timeout_while_another_account_could_serve(rig):
    rig.set("a", fault="pings")
    assert rig.conversation().say().account == "b" and rig.tried() == "a b"
    rig.set("a", fault=None)


@every_api
@streamed
@spoken_by("chat", "responses", "messages", resume=False)
def test_a_stream_that_closes_without_its_ending_never_gets_one(rig, server):
    rig.set("a", fault="quit")
    talk = rig.conversation()
    broken = talk.say()
    assert broken.text and broken.error and "end_turn" not in json.dumps(broken.events)
    assert not any(choice.get("finish_reason") for event in broken.events for choice in event.get("choices", ()))
    assert talk.say().account == "b" and rig.tried() == "a b"


@every_api
@streamed
@spoken_by("chat", "responses", "messages")
def test_a_stream_that_closes_after_its_opening_moves_on(rig, server):
    rig.set("a", fault="quit_early")
    assert rig.conversation().say().account == "b" and rig.tried() == "a b"


@every_api
@streamed_or_not
@spoken_by("chat")
def test_an_empty_reply_that_ends_in_an_error_moves_on(rig, server):
    rig.set("a", finish_reason="network_error")
    assert rig.conversation().say().account == "b" and rig.tried() == "a b"


@on("chat", "messages")
@streamed_or_not
@combo(a=Account(model="messages"), b=Account(window=900_000))
def test_an_empty_reply_for_want_of_room_is_an_overflow(rig):
    rig.set("a", finish_reason="model_context_window_exceeded")
    reply = rig.conversation().say()
    assert reply.account == "b" and "server error" not in reply.reason


@streamed_or_not
@pytest.mark.parametrize(("api", "reason"), [("chat", "content_filter"), ("messages", "refusal")])
def test_an_empty_refusal_is_not_shopped_around(rig, reason):
    rig.set("a", finish_reason=reason, reports_usage=False)
    assert rig.conversation().say().finished and rig.tried() == "a"


STOP = {"code": "misalignment_policy_violation", "message": "This request was stopped."}
STOPS = {
    "chat": {"error": STOP},
    "responses": {"type": "response.failed", "response": {"id": "resp_1", "status": "failed", "error": STOP}},
    "messages": {"type": "error", "error": {"type": "safety_error", "message": STOP["message"]}},
}


@every_api
@streamed
@spoken_by("chat", "responses", "messages")
def test_a_refusal_of_policy_inside_a_stream_ends_the_request_and_blames_nobody(rig, server):
    body, headers = frame(STOPS[server]).decode(), {"content-type": "text/event-stream"}
    rig.set("a", error={"status": 200, "headers": headers, "body": body}, times=1)
    stopped = rig.conversation().say()
    assert not stopped.finished and STOP["message"] in stopped.error and rig.tried() == "a"
    assert rig.conversation(session="other").say().account == "a"


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(model, marks=combo(a=Account(model=model), b=Account()))
        for model in ("zai/glm-4.6", "nvidia_nim/m")
    ],
)
def test_the_providers_sdk_does_not_ask_a_spent_account_again(rig, model):
    rig.set("a", error=provider_error(429, "Slow down."))
    assert rig.conversation().say().account == "b" and rig.tried() == "a b"


@on("responses", "messages")
@streamed
@combo(a=Account(model="responses", state={"used": 1}), b=Account(model="responses", state={"used": 0.62}))
def test_the_serving_accounts_quota_headers_come_without_litellms_prefix(rig):
    assert float(rig.conversation().say().headers["x-codex-primary-used-percent"]) == 62


@on("messages")
@combo(a=Account(state={"used": 1}))
def test_a_spent_pool_on_messages_has_the_headers_that_claude_code_reads(rig):
    headers = rig.conversation().say().headers
    assert headers["anthropic-ratelimit-unified-status"] == "rejected"
    assert int(headers["anthropic-ratelimit-unified-reset"]) > 1_700_000_000 + int(headers["retry-after"])


@every_api
@streamed
def test_an_answer_that_quotes_error_events_is_delivered(rig):
    talk = rig.with_handoff()
    rig.set("a", used=1)
    rig.script("b", {"text": 'It sends\nevent: error\ndata: {"error": {}} and then "response.failed".'})
    assert "handoff" in talk.say().actions
    eventually(lambda: not rig.handoffs())


@proxy(ESTABLISHED)
@every_api
@streamed
@pytest.mark.parametrize("fault", ["pings", "early"])
@combo(a=Account(params={"stream_timeout": 1}), b=Account())
def test_the_answer_is_billed_after_an_attempt_that_was_given_up(rig, fault):
    rig.set("a", fault=fault)
    assert rig.conversation().say().account == "b"
    rig.set("a", fault=None)
    answered = (rig.id("b"), rig.last().tokens)

    def answers_billed():
        return [(row["model_id"], row["prompt_tokens"]) for row in payloads(rig) if "Answered" in str(row["response"])]

    assert eventually(answers_billed, seconds=10) == [answered]
