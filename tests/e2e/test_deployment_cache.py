"""Beside LiteLLM's response cache. A hit reaches no account, so it says nothing about one."""

import json
import re

from tests.support.deployment import ESTABLISHED, UNCACHED, payloads
from tests.support.operating import combo_status, states
from tests.support.rig import (
    BOB,
    HANDOFF,
    Account,
    combo,
    eventually,
    every_api,
    provider_error,
    proxy,
    streamed_or_not,
)

pytestmark = proxy(ESTABLISHED)


def cache_keys(rig):
    return {key for key in rig.redis.scan_iter(count=10_000) if re.fullmatch(r"([0-9a-f]{64}:?){1,2}", key)}


def ask_and_cache(rig, text, **options):
    before = cache_keys(rig)
    reply = rig.conversation(**options).say(text)
    eventually(lambda: cache_keys(rig) - before)
    return reply


def ask_from_cache(rig, text, **options):
    calls = len(rig.calls())
    reply = rig.conversation(**options).say(text)
    assert reply.finished and len(rig.calls()) == calls
    return reply


@every_api
@combo(a=Account(info={"context_relay": {"quota": {"requests": 10, "window": "5h"}}}, state={"dialect": "silent"}))
def test_a_hit_counts_towards_no_declared_quota(rig):
    ask_and_cache(rig, "What is a loader?")
    ask_from_cache(rig, "What is a loader?")
    assert combo_status(rig)["accounts"][0]["used"] == 0.1


@every_api
@streamed_or_not
@combo(a=Account(), b=Account(), settings={"handoff_delivery": "once"})
def test_a_hit_consumes_no_handoff(rig):
    talk = rig.with_handoff(**UNCACHED)
    (key,) = rig.redis_keys("handoff")
    record, history = rig.redis.get(key), list(talk.items)
    rig.set("a", used=1)
    talk.fields, before = {}, cache_keys(rig)
    assert "handoff" in talk.say().actions
    eventually(lambda: cache_keys(rig) - before and not rig.handoffs())
    rig.redis.set(key, record, ex=600)
    calls, talk.items = len(rig.calls()), history
    assert "handoff" in talk.say().actions and len(rig.calls()) == calls
    assert rig.handoffs()


@combo(a=Account(), b=Account(), settings={"recheck_after": "1s"})
def test_a_hit_ends_no_cooldown(rig):
    ask_and_cache(rig, "What is a loader?")
    rig.set("a", error=provider_error(401, "Incorrect API key provided.", code="invalid_api_key"))
    assert rig.conversation(session="other").say("Another job.").account == "b"

    def rechecked():
        reply = rig.conversation(session=None).say("What is a loader?")
        return reply.headers["x-context-relay-account"] == rig.id("a")

    eventually(rechecked)
    assert states(rig) == ["cooling_down", "ready"]


def test_a_hit_starts_no_handoff_and_undoes_no_quota_reading(rig):
    ask_and_cache(rig, "What is a loader?")
    rig.with_handoff(session="busy", **UNCACHED)
    ask_from_cache(rig, "What is a loader?")
    rig.with_handoff(session="later", **UNCACHED)
    assert states(rig)[0] == "warning" and len(rig.summaries()) == 2


@every_api
@combo(a=Account(), b=Account())
def test_a_reply_written_with_a_handoff_is_not_served_to_a_caller_without_one(rig):
    talk = rig.with_handoff(**UNCACHED)
    stranger, talk.fields, before = rig.conversation(key=BOB), {}, cache_keys(rig)
    stranger.items = list(talk.items)
    rig.set("a", used=1)
    rig.script("b", {"text": "You spoke of FACT-early.", "when": HANDOFF})
    assert "FACT-early" in talk.say("What did I say?").text
    eventually(lambda: cache_keys(rig) - before)
    assert "FACT-early" not in stranger.say("What did I say?").text


def test_a_summary_is_neither_read_from_the_cache_nor_written_to_it(rig):
    for session in ("first", "second"):
        rig.with_handoff(session=session, **UNCACHED)
    first, second = rig.summaries()
    assert first.body == second.body
    assert not any(payload["cache_hit"] for payload in payloads(rig, 4))
    assert not any("keyDecisions" in json.dumps(rig.redis.get(key)) for key in cache_keys(rig))
