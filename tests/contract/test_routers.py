"""What each of LiteLLM's Routers does in a way of its own, and the relay must make the same."""

import pytest
from litellm.llms.chatgpt import common_utils

from litellm_context_relay.proxy.calling import chatgpt
from tests.support.issuer import claims_of, jwt, write_login
from tests.support.rig import Account, combo, every_api, on, provider_error, streamed

from_1_109 = pytest.mark.skipif(
    not hasattr(common_utils, "get_chatgpt_request_credential"), reason="this LiteLLM knows one ChatGPT login"
)

SPENT = {"used": 1}
FILTERED = {"choices": [{"index": 0, "finish_reason": "content_filter", "message": {"role": "assistant"}}]}


def falling(start, *ends, kind="fallbacks"):
    return {"router_settings": {kind: [{"{combo}" + start: ["{combo}" + end for end in ends]}]}}


@every_api
@combo(a=Account(), b=Account(params={"order": 2}), c=Account(params={"order": 1}))
def test_every_order_level_is_offered_and_so_is_an_account_without_one(rig):
    rig.set("b", "c", used=1)
    assert rig.conversation().say().account == "a" and rig.tried() == "c b a"


@every_api
@combo(
    first=Account(group="first", state=SPENT),
    **{name: Account(params={"order": order}, state=SPENT) for order, name in enumerate("abcdefg", 1)},
    last=Account(group="last"),
    config=falling("-first", "", "-last"),
)
def test_fallbacks_go_on_past_a_spent_combo_of_many_order_levels(rig):
    reply = rig.conversation(model=f"{rig.name}-first", num_retries=0).say()
    assert reply.account == "last" and rig.tried() == "first a b c d e f g last"


@every_api
@combo(
    first=Account(group="first", state=SPENT),
    a=Account(params={"order": 1}, state=SPENT),
    b=Account(params={"order": 2}, state=SPENT),
    last=Account(group="last", state={"error": provider_error(500, "The server had an error.")}),
    config={"router_settings": {"fallbacks": [{"{combo}-first": ["{combo}"]}, {"{combo}": ["{combo}-last"]}]}},
)
def test_the_fallbacks_of_a_combo_that_is_a_fallback_are_tried_once(rig):
    reply = rig.conversation(model=f"{rig.name}-first", num_retries=0).say()
    assert reply.status == 429 and rig.tried() == "first a b last"


@every_api
@combo(
    a=Account(),
    b=Account(),
    first=Account(group="first", state={"fault": "early"}),
    config=falling("-first", ""),
)
@streamed
def test_a_plain_groups_stream_that_fails_before_its_content_falls_back_into_the_relay(rig):
    rig.set("a", used=1)
    reply = rig.conversation(model=f"{rig.name}-first", num_retries=0).say()
    assert reply.account == "b" and rig.tried() == "first a b"


@on("responses")
@streamed
@combo(
    a=Account(params={"order": 1}, state={"fault": "late"}),
    b=Account(params={"order": 2}),
    plain=Account(group="plain"),
    config=falling("", "-plain"),
)
def test_a_stream_that_breaks_after_content_goes_to_the_operators_fallback_and_no_other_account(rig):
    assert rig.conversation().say().account == "plain" and rig.tried() == "a plain"


@combo(
    a=Account(params={"mock_response": FILTERED}),
    b=Account(),
    plain=Account(group="plain"),
    config=falling("", "-plain", kind="content_policy_fallbacks"),
)
def test_a_reply_that_a_content_filter_stopped_goes_to_content_policy_fallbacks(rig):
    assert rig.conversation().say().account == "plain" and rig.tried() == "plain"


@every_api
@streamed
@pytest.mark.parametrize(
    "trouble", [{"error": provider_error(429, "Slow down.", {"retry-after": "600"})}, {"fault": "early"}]
)
def test_litellm_puts_no_cooldown_of_its_own_on_an_account(rig, trouble):
    rig.set("a", **trouble, times=1)
    assert rig.conversation().say().account == "b"
    assert rig.conversation(model=rig.id("a")).say().account == "a"


def login_in_a_file(name):
    return Account(model="chatgpt/gpt-5.4", params={"chatgpt_auth_file": f"logins/{{combo}}/{name}/auth.json"})


@from_1_109
@combo(a=login_in_a_file("a"), b=login_in_a_file("b"))
def test_litellms_own_setting_for_a_chatgpt_login_is_honoured(rig):
    for name in "ab":
        write_login(rig.fleet.folder / "logins" / rig.name / name, rig.id(name))
    rig.set("a", used=1)
    assert rig.conversation().say().account == "b"
    assert [claims_of(call.headers["authorization"])["sub"] for call in rig.calls()] == [rig.id("a"), rig.id("b")]


@from_1_109
def test_a_chatgpt_token_that_the_caller_forwards_is_known_for_its_own():
    token = jwt(**{"https://api.openai.com/auth": {"chatgpt_account_id": "own"}})
    forwarded = {"custom_llm_provider": "chatgpt", "extra_headers": {"authorization": f"Bearer {token}"}}
    assert chatgpt.callers_token({"provider_specific_header": [forwarded]}) == token
    assert chatgpt.callers_token({"api_key": "sk-dummy"}) is None
