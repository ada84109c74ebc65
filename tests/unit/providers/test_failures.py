import json

import pytest

from litellm_context_relay.config.error_rules import ErrorRule
from litellm_context_relay.core.records import Fault
from litellm_context_relay.providers.failures import classify, classify_exception, classify_finish
from litellm_context_relay.providers.sent import Sent
from tests.support.provider_errors import CASES, NOW, anthropic, gemini_quota, numbered, openai, openrouter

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
        ({"type": "response.failed", "response": openai("Your prompt was flagged", "invalid_prompt")}, Fault.REQUEST),
        ({"type": "error", "code": "insufficient_quota", "message": "No"}, Fault.SPENT),
        ({"type": "error", "message": "Selected model is at capacity."}, Fault.SERVER),
        (openrouter(429, "Upstream says no"), Fault.RATE_LIMIT),
        (anthropic("Bad tool"), Fault.UNEXPLAINED),
        (openrouter("server_error", "Provider disconnected"), Fault.SERVER),
        ('litellm.APIError: throttlingException {"message": "Wait"}', Fault.RATE_LIMIT),
        (None, Fault.SERVER),
    ],
)
@pytest.mark.parametrize("status", [None, 200])
def test_an_error_inside_a_stream_is_told_apart(status, event, fault):
    assert classify(status, event, {}, "openai", NOW).fault is fault


POLICY_CODES = """
    bio_policy cyber_policy image_content_policy_violation ResponsibleAIPolicyViolation usage-policies SAFETY
    safety_check_failed moderation_blocked input_moderated content_filter ContentFiltered guardrail_intervened
"""
OTHER_POLICIES = "retry_policy_exhausted RateLimitPolicy quota_policy IAM_POLICY_DENIED data_policy_mismatch"
BAD_PICTURES = """
    invalid_image invalid_image_url invalid_base64_image image_too_small image_parse_error empty_image_file
    unsupported_image_media_type failed_to_download_image image_file_not_found
"""


@pytest.mark.parametrize("status", [None, 400, 401, 403, 429, 500, 503])
def test_a_code_or_type_that_names_a_policy_on_content_is_a_refusal_with_any_status(status):
    def refused(codes):
        bodies = [
            body
            for code in codes.split()
            for body in (openai("No.", code), anthropic("No.", code), anthropic("No.", details={"error_code": code}))
        ]
        return {classify(status, body, {}, "openai", NOW).fault is Fault.REQUEST for body in bodies}

    assert refused(POLICY_CODES) == {True} and refused(OTHER_POLICIES) == {False}


@pytest.mark.parametrize("code", BAD_PICTURES.split())
def test_a_bad_picture_inside_a_stream_blames_no_account(code):
    event = {"type": "response.failed", "response": {"error": {"code": code, "message": "No."}}}
    assert classify(None, event, {}, "openai", NOW).fault is Fault.UNEXPLAINED


def test_a_status_that_litellm_changed_is_taken_from_the_body():
    text = "litellm.BadRequestError: GeminiException - " + json.dumps(gemini_quota("RequestsPerMinute", "403s"))
    failure = classify(400, text, {}, "gemini", NOW)
    assert (failure.fault, failure.status, failure.retry_at) == (Fault.RATE_LIMIT, 429, NOW + 403)


def test_a_bad_request_that_litellm_took_for_a_server_error_blames_no_account():
    text = "litellm.InternalServerError: AnthropicError - " + json.dumps(anthropic("Unknown tool: Overloaded"))
    assert classify(500, text, {}, "openai", NOW).fault is Fault.UNEXPLAINED


def test_a_broken_connection_is_a_server_error():
    assert classify_exception(ConnectionResetError("reset"), "openai", NOW).fault is Fault.SERVER


def test_an_earlier_attempts_error_is_not_taken_for_this_ones():
    earlier, mapped = Exception(json.dumps(openai("No", "insufficient_quota"))), Exception("Connection error.")
    earlier.litellm_response_headers = mapped.litellm_response_headers = None
    mapped.__context__ = ConnectionResetError()
    mapped.__context__.__context__ = earlier
    assert classify_exception(mapped, "openai", NOW).fault is Fault.SERVER


def test_code_1300_is_a_refusal_of_policy_from_zai_only():
    faults = {name: classify(400, numbered("1300", "No"), {}, name, NOW).fault for name in ("zai", "openai")}
    assert faults == {"zai": Fault.REQUEST, "openai": Fault.UNEXPLAINED}


@pytest.mark.parametrize(
    ("reason", "fault"),
    [("error", Fault.SERVER), ("MALFORMED_RESPONSE", Fault.SERVER), ("model_context_window_exceeded", Fault.OVERFLOW)],
)
def test_a_native_finish_reason_can_be_a_failure(reason, fault):
    assert classify_finish(reason).fault is fault


@pytest.mark.parametrize("reason", ["stop", "length", "content_filter", "something new", None, 5])
def test_any_other_finish_reason_is_an_ending(reason):
    assert classify_finish(reason) is None


def ruled(status, body, *rules, prompt="", headers=None):
    sent = Sent({"input": prompt}, rules=tuple(ErrorRule(**rule) for rule in rules))
    return classify(status, body, headers, "openai", NOW, sent)


@pytest.mark.parametrize(
    ("means", "fault"),
    [
        ("spent", Fault.SPENT),
        ("rate_limit", Fault.RATE_LIMIT),
        ("credentials", Fault.AUTH),
        ("overflow", Fault.OVERFLOW),
        ("server", Fault.SERVER),
        ("request", Fault.REQUEST),
    ],
)
def test_the_operators_rule_comes_before_ours(means, fault):
    error = openai("See 'TENANT  state 7'.", "content_policy_violation" if means == "spent" else "insufficient_quota")
    assert ruled(400, error, {"match": "Tenant State 7", "means": means}).fault is fault


def test_the_operators_first_rule_with_the_text_and_status_wins():
    rules = [{"match": "e7", "status": 403, "means": "credentials"}, {"match": "e7", "means": "spent"}]
    assert ruled(403, openai("No", "E7"), *rules).fault is Fault.AUTH
    assert ruled(403, "<html><p>Blocked (E7)</p></html>", *rules).fault is Fault.AUTH
    assert ruled(400, openai("No", "E7"), *rules, headers={"retry-after": "9"}).retry_at == NOW + 9
    assert ruled(400, openai("No", "E8"), *rules).fault is Fault.UNEXPLAINED


def test_the_operators_rule_is_not_met_by_an_echo_of_the_prompt():
    rule, prompt = {"match": "tenant state 7", "means": "spent"}, "What is tenant state 7 for?"
    assert ruled(400, openai(f"Cannot parse {prompt}"), rule, prompt=prompt).fault is Fault.UNEXPLAINED
    assert ruled(400, openai("Tenant state 7 forbids this."), rule, prompt=prompt).fault is Fault.SPENT
