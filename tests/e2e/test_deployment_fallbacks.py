"""Beside the operator's fallbacks and retries."""

import pytest

from tests.support.deployment import ESTABLISHED, UNCACHED, payloads, second_combo
from tests.support.rig import HANDOFF, Account, combo, eventually, every_api, provider_error, proxy, streamed

pytestmark = proxy(ESTABLISHED)

REJECTED = provider_error(400, "Rejected: content_policy_violation, invalid_request_error.")
BROKEN = provider_error(500, "The server had an error.")
NOTIFY = {"notify": True}


def falling(*hops, kind="fallbacks", models=()):
    """Each hop is the suffixes of two groups."""
    listed = [{"{combo}" + start: ["{combo}" + end]} for start, end in hops]
    return {"router_settings": {kind: listed}, "model_list": list(models)}


@every_api
@streamed
@combo(a=Account(), plain=Account(group="plain"), config=falling(("", "-plain")))
def test_a_plain_fallback_gets_the_request_as_it_came_and_leaves_the_handoff(rig):
    talk = rig.with_handoff()
    talk.items[-1:] = [{"role": "assistant", "content": "Done."}]  # a plain group would be sent account a's item id
    rig.set("a", used=1)
    reply = talk.say()
    assert reply.account == "plain" and reply.headers["x-context-relay-account"] == rig.id("plain")
    assert (
        HANDOFF not in rig.last().text
        and rig.handoffs()
        and "fallback" in reply.reason
        and reply.actions == {"fallback"}
    )
    assert sorted(payload["model_id"] for payload in payloads(rig, 3)) == [rig.id(n) for n in ("a", "a", "plain")]


@every_api
@streamed
@combo(a=Account(), config=falling(("", "-next"), models=second_combo("x", "y")))
def test_a_combo_that_is_a_fallback_relays_as_any_other(rig):
    talk = rig.conversation()
    rig.set("a", used=1)
    rig.set("x", used=0.9)
    assert talk.say("Rename the loader. FACT-early").account == "x"
    eventually(rig.handoffs)
    rig.set("x", used=1)
    reply = talk.say()
    assert reply.account == "y" and reply.actions == {"fallback", "switched", "handoff"} and rig.tried() == "a x x y"
    assert rig.last().text.count(HANDOFF) == 1
    eventually(lambda: not rig.handoffs())


@every_api
@combo(a=Account(), b=Account(), plain=Account(group="plain", state={"used": 1}), config=falling(("-plain", "")))
def test_a_plain_group_falls_back_into_a_combo(rig):
    talk = rig.with_handoff(model=f"{rig.name}-plain", num_retries=0)
    rig.set("a", used=1)
    reply = talk.say()
    assert reply.account == "b" and reply.actions == {"fallback", "switched", "handoff"}
    assert rig.last().text.count(HANDOFF) == 1
    eventually(lambda: not rig.handoffs())


@every_api
@combo(
    a=Account(),
    plain=Account(group="plain"),
    config=falling(("", "-next"), ("-next", "-plain"), ("-plain", ""), models=second_combo("x")),
)
def test_a_cycle_of_fallbacks_tries_each_account_once_and_ends_in_the_combos_own_429(rig):
    rig.set("a", "x", "plain", used=1)
    reply = rig.conversation(num_retries=0).say()
    assert reply.status == 429 and int(reply.headers["retry-after"]) > 3000 and rig.id("a") in reply.error
    assert rig.tried() == "a x plain"


@every_api
@combo(a=Account(state={"used": 1}), plain=Account(group="plain"), config=falling(("", "-plain")))
def test_a_request_may_turn_fallbacks_off_or_name_its_own(rig):
    assert rig.conversation(disable_fallbacks=True).say().status == 429 and rig.tried() == "a"
    assert rig.conversation(fallbacks=[]).say().status == 429
    assert rig.conversation(fallbacks=[f"{rig.name}-plain"]).say().account == "plain"


@every_api
@combo(
    a=Account(window=4000),
    config=falling(("", "-next"), kind="context_window_fallbacks", models=second_combo("x")),
)
def test_a_larger_combo_beats_compacting_until_it_is_out(rig):
    talk = rig.conversation()
    talk.work(6)
    reply = talk.say()
    assert reply.account == "x" and "compacted" not in reply.actions and not rig.summaries()
    rig.set("x", used=1)
    reply = talk.say()
    assert reply.account == "a" and "compacted" in reply.actions
    assert reply.headers["x-context-relay-account"] == rig.id("a")


@combo(
    a=Account(state={"error": REJECTED}),
    b=Account(),
    plain=Account(group="plain"),
    upstream="chat",
    config=falling(("", "-plain"), kind="content_policy_fallbacks"),
)
def test_a_refusal_of_the_content_goes_to_content_policy_fallbacks_and_to_no_other_account(rig):
    assert rig.conversation().say().account == "plain" and rig.tried() == "a plain"


@pytest.mark.parametrize(
    ("fields", "calls"),
    [
        pytest.param({"num_retries": 0}, 1, marks=combo(a=Account()), id="request"),
        pytest.param({}, 2, marks=combo(a=Account(params={"num_retries": 1})), id="deployment"),
        pytest.param(
            {},
            2,
            marks=combo(
                a=Account(),
                config={
                    "router_settings": {"model_group_retry_policy": {"{combo}": {"InternalServerErrorRetries": 1}}}
                },
            ),
            id="policy",
        ),
    ],
)
def test_the_last_account_is_retried_as_often_as_the_operator_says(rig, fields, calls):
    rig.set("a", error=BROKEN)
    assert rig.conversation(**fields, **UNCACHED).say().status == 500 and len(rig.calls()) == calls


@combo(a=Account(params={"timeout": 0.3}, state={"fault": "hang"}), b=Account())
def test_the_operators_timeout_moves_a_request_on(rig):
    assert rig.conversation().say().account == "b" and rig.tried() == "a b"
    rig.set("a", fault=None)


@every_api
@combo(a=Account(state={"fault": "hang"}), b=Account())
def test_a_timeout_in_the_callers_header_ends_the_request_and_cools_nothing(rig):
    assert rig.conversation(headers={"x-litellm-timeout": "0.3"}).say().status == 408 and rig.tried() == "a"
    rig.set("a", fault=None)
    assert rig.conversation(session="next").say("Another job.").account == "a"


@every_api
@combo(a=Account(state={"used": 1}), plain=Account(group="plain"), config=falling(("", "-plain")), settings=NOTIFY)
def test_a_plain_fallback_reads_none_of_our_notices(rig):
    talk = rig.conversation(**UNCACHED).user("Hello.").assistant("[relay] This reply is from small.\n\nFACT-answer")
    assert talk.say().account == "plain" and "FACT-answer" in rig.last().text and "[relay]" not in rig.last().text
