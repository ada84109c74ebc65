import json

import pytest

from litellm_context_relay.core.records import Fault
from litellm_context_relay.providers import classify, classify_exception
from tests.support.provider_errors import CASES, NOW, anthropic, gemini_quota, openai, openrouter

every_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)


@every_case
def test_an_error_is_told_apart(case):
    assert classify(case.status, case.body, case.headers, case.provider, NOW) == case.expected


@every_case
def test_the_same_error_means_the_same_from_an_openai_deployment(case):
    if case.body:  # an empty 400 means something from Cerebras only
        assert classify(case.status, case.body, case.headers, "openai", NOW) == case.expected


@pytest.mark.parametrize(
    "wrap",
    [
        lambda body: json.dumps(body).encode(),
        lambda body: f"litellm.APIError: BedrockException: Rate Limit Error - {json.dumps(body, indent=1)}\nModel: x",
        lambda body: f"litellm.RateLimitError: AnthropicException - {json.dumps(body).encode()!r}. Handle with care",
        lambda body: f"litellm.BadRequestError: Vertex_aiException BadRequestError - {body!r}",
    ],
    ids=["bytes", "json", "repr of bytes", "repr of dict"],
)
def test_litellms_text_round_a_body_changes_nothing(wrap):
    for case in CASES:
        if not isinstance(case.body, str):
            found = classify(case.status, wrap(case.body), case.headers, case.provider, NOW)
            assert found == case.expected, case.name


@pytest.mark.parametrize(
    ("event", "fault"),
    [
        (anthropic("Overloaded", "overloaded_error"), Fault.SERVER),
        (f"event: error\ndata: {json.dumps(anthropic('Slow', 'rate_limit_error'))}\n\n", Fault.RATE_LIMIT),
        ({"type": "response.failed", "response": openai("Long", "context_length_exceeded")}, Fault.OVERFLOW),
        ({"type": "response.failed", "response": openai("Flagged", "invalid_prompt")}, Fault.REQUEST),
        ({"type": "error", "code": "insufficient_quota", "message": "No"}, Fault.SPENT),
        ({"type": "error", "message": "Selected model is at capacity."}, Fault.SERVER),
        (openrouter(429, "Upstream says no"), Fault.RATE_LIMIT),
        (anthropic("Bad tool"), Fault.REQUEST),
        ('litellm.APIError: throttlingException {"message": "Wait"}', Fault.RATE_LIMIT),
        (None, Fault.SERVER),
    ],
)
@pytest.mark.parametrize("status", [None, 200])
def test_an_error_inside_a_stream_is_told_apart(status, event, fault):
    assert classify(status, event, {}, "openai", NOW).fault is fault


def test_a_status_that_litellm_changed_is_taken_from_the_body():
    text = "litellm.BadRequestError: GeminiException - " + json.dumps(gemini_quota("RequestsPerMinute", "403s"))
    failure = classify(400, text, {}, "gemini", NOW)
    assert (failure.fault, failure.status, failure.retry_at) == (Fault.RATE_LIMIT, 429, NOW + 403)


def test_a_bad_request_that_litellm_took_for_a_server_error_is_the_requests_own():
    text = "litellm.InternalServerError: AnthropicError - " + json.dumps(anthropic("Unknown tool: Overloaded"))
    assert classify(500, text, {}, "openai", NOW).fault is Fault.REQUEST


def test_a_broken_connection_is_a_server_error():
    assert classify_exception(ConnectionResetError("reset"), "openai", NOW).fault is Fault.SERVER


def test_an_earlier_attempts_error_is_not_taken_for_this_ones():
    earlier, mapped = Exception(json.dumps(openai("No", "insufficient_quota"))), Exception("Connection error.")
    earlier.litellm_response_headers = mapped.litellm_response_headers = None
    mapped.__context__ = ConnectionResetError()
    mapped.__context__.__context__ = earlier
    assert classify_exception(mapped, "openai", NOW).fault is Fault.SERVER
