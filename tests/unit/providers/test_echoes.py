"""Errors repeat keys and prompts. Neither may become evidence, or be shown to others."""

import json

import pytest

from litellm_context_relay.core.records import Fault
from litellm_context_relay.providers.failures import classify
from litellm_context_relay.providers.parsed_error import read_error
from litellm_context_relay.providers.sent import Sent, describe_error
from tests.support.provider_errors import CASES, NOW, anthropic, openai, openrouter

WORDINGS = sorted({text for case in CASES for text in read_error(400, case.body, {}, Sent()).texts})


def asking(prompt):
    return Sent({"messages": [{"role": "user", "content": [{"type": "text", "text": prompt}]}]})


def failure(message, prompt, status=400):
    return classify(status, openai(message), {}, "openai", NOW, asking(prompt))


@pytest.mark.parametrize("status", [400, 403, 422, None])
@pytest.mark.parametrize("frame", ["Cannot parse {}", "Denied: {} (rule 7)", "Bad value '{}'"])
def test_no_wording_counts_when_the_error_only_quotes_the_prompt(status, frame):
    found = {prompt: failure(frame.format(prompt), prompt, status).fault for prompt in WORDINGS}
    assert {prompt: fault for prompt, fault in found.items() if fault is not Fault.UNEXPLAINED} == {}


def test_an_error_that_is_nothing_but_the_prompt_blames_no_account():
    faults = {failure(prompt, prompt).fault for prompt in WORDINGS}
    assert faults.isdisjoint({Fault.SPENT, Fault.AUTH, Fault.RATE_LIMIT})


def test_an_error_that_the_user_has_pasted_still_counts_when_it_comes_again():
    overflow, spent = "Your request exceeded model token limit: 8192", "Usage limit reached for today"
    assert failure(overflow, f"Why did I get {overflow}?").limit == 8192
    assert failure(spent, f"Why did I get {spent}?", status=429).fault is Fault.SPENT


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (openai("Tenant state 7\n\x1b[2Jforbids this."), "Tenant state 7 [2Jforbids this."),
        (f"litellm.APIError: XException - {json.dumps(anthropic('No.'))}", "No."),
        (openrouter(400, "Provider returned error", raw=json.dumps(openai("No."))), "Provider returned error - No."),
        ("<html><head><title>Attention required</title><script>", "A web page: Attention required"),
        ({"error": {"code": "E7"}}, "e7"),
        ("", "No message, and status 400"),
        (openai("The model claude-sonnet-4-5-20250929 has 200000 tokens: see model_max_prompt_tokens_exceeded"), None),
        (openai("Your request exceeded model token limit: 8192; max_tokens: 9 > 8"), None),
    ],
)
def test_the_providers_own_words_are_kept_as_one_line(body, message):
    assert classify(400, body, {}, "openai", NOW).message == (message or body["error"]["message"])


@pytest.mark.parametrize(
    "text",
    [
        "Incorrect API key provided: SECRET",
        "The key sk-proj-SECRET is not ours",
        "Header Bearer SECRET.1 refused",
        "Cannot reach https://me:SECRET@example.com/v1",
        "POST https://example.com/v1?key=SECRET failed",
        "Token eyJhbGciOiJIUzI1NiIsInR5cCI6.SECRET.x expired",
        "Unknown AIzaSyD4-SECRET-9tSrke72PouQMnMXa7eZSW0jk",
        "Who is hunter-SECRET?",
    ],
)
def test_no_credential_stays_in_a_message(text):
    assert "SECRET" not in describe_error(text, Sent(secrets=("hunter-SECRET", None)))


@pytest.mark.parametrize(
    "text",
    [
        "Cannot parse Our merger with ACME closes on Friday, so hurry.",
        "Cannot parse our merger with ACME closes on...",
        "Cannot parse 'merger with ACME'",
    ],
)
def test_no_quotation_of_the_prompt_stays_in_a_message(text):
    assert describe_error(text, asking("Our merger with ACME closes on Friday, so hurry.")) == "Cannot parse [...]"
