"""Beside guardrails that mask or block, whether the request or the deployment brings them."""

import json

import pytest

from tests.support.deployment import ESTABLISHED, UNCACHED, stored
from tests.support.rig import HANDOFF, Account, combo, eventually, every_api, on, proxy, streamed, streamed_or_not

pytestmark = proxy(ESTABLISHED)

STAGES = ["pre", "during", "post"]


def guarded(names, **b):
    """A `fields` parameter that holds what a request must add to come under these guardrails."""
    params = {"guardrails": names}
    on_models = combo(a=Account(params=params), b=Account(params=params, **b), c=Account(window=1000))
    return pytest.mark.parametrize(
        "fields",
        [
            pytest.param(
                params | UNCACHED, marks=combo(a=Account(), b=Account(**b), c=Account(window=1000)), id="request"
            ),
            pytest.param(UNCACHED, marks=on_models, id="model"),
        ],
    )


def everything_sent_and_stored(rig):
    return json.dumps([[call.body for call in rig.log()], stored(rig.redis)])


@every_api
@guarded(["secret"], window=4000)
def test_masked_text_reaches_no_summary_and_is_never_stored(rig, fields):
    talk = rig.conversation(**fields)
    talk.user("My card is SECRET-4111.").assistant("Noted.").work(6)
    rig.set("a", used=0.9)
    assert talk.say("Charge SECRET-4111.").account == "a"
    (handoff,) = eventually(rig.handoffs)
    assert "MASKED-secret" in handoff["summary"] and "SECRET-" not in everything_sent_and_stored(rig)
    rig.set("a", used=1)
    assert talk.say().actions == {"switched", "handoff", "compacted"}
    assert "MASKED-secret" in rig.last().text and "SECRET-" not in everything_sent_and_stored(rig)


@on("responses")
@guarded(["secret"])
def test_a_response_chain_is_stored_and_replayed_masked(rig, fields):
    talk = rig.conversation(chained=True, **fields)
    assert [talk.say("My card is SECRET-4222.").account, talk.say().account] == ["a", "a"]
    rig.set("a", used=1)
    assert "replayed" in talk.say().actions
    assert "MASKED-secret" in rig.last().text and "SECRET-" not in everything_sent_and_stored(rig)


def say_blocked(rig, talk, account, stage):
    if stage == "post":
        rig.script(account, {"text": "Here it is, as you asked: BLOCK-post", "when": "Say it."})
    reply = talk.say("Say it." if stage == "post" else f"BLOCK-{stage}")
    assert not reply.finished and f"Blocked by {stage}" in reply.error


@every_api
@streamed_or_not
@guarded(STAGES)
def test_a_blocked_turn_leaves_the_handoff_and_moves_nobody_on(rig, fields):
    talk = rig.with_handoff(**fields)
    rig.set("a", used=1)
    for stage in STAGES:
        say_blocked(rig, talk, "b", stage)
        assert rig.handoffs(), stage
    assert talk.say().account == "b" and rig.last().text.count(HANDOFF) == 1 and not rig.calls("c")
    eventually(lambda: not rig.handoffs())


@every_api
@streamed
def test_a_blocked_turn_starts_no_handoff(rig):
    rig.set("a", used=0.9)
    for stage in STAGES:
        say_blocked(rig, rig.conversation(session=stage, guardrails=STAGES), "a", stage)
    rig.with_handoff()  # by now, the earlier ones have had their time
    assert [handoff["sessionId"] for handoff in rig.handoffs()] == ["main"] and len(rig.summaries()) == 1


@combo(
    a=Account(params={"guardrails": ["secret"]}),
    first=Account(group="first", state={"used": 1}),
    cheap=Account(group="cheap"),
    settings={"handoff_model": "{combo}-cheap"},
    config={"router_settings": {"fallbacks": [{"{combo}-first": ["{combo}"]}]}},
)
def test_a_guardrail_of_a_fallback_combo_masks_its_summaries_too(rig):
    rig.set("a", used=0.9)
    assert rig.conversation(model=f"{rig.name}-first", num_retries=0).say("Charge SECRET-4333.").account == "a"
    eventually(rig.handoffs)
    seen = {call.account: "SECRET-" in call.text for call in rig.log()}
    assert seen == {"first": True, "a": False, "cheap": False}


@combo(
    a=Account(window=4000, params={"guardrails": ["secret"]}),
    first=Account(group="first", state={"used": 1}),
    config={"router_settings": {"fallbacks": [{"{combo}-first": ["{combo}"]}]}},
)
def test_a_fallback_combo_stores_no_history_that_its_guardrail_has_yet_to_mask(rig):
    talk = rig.conversation(model=f"{rig.name}-first", num_retries=0)
    talk.say("Charge SECRET-4333.")
    replies = [talk.say(f"Part {n}. " + "Read on. " * 400) for n in range(4)]
    assert "compacted" in replies[-1].actions and "SECRET-" not in rig.last().text
    assert not list(rig.redis.scan_iter(f"context_relay:compaction:*{rig.name}*"))
