"""Damaged requests and replies, through everything that reads or edits one."""

import copy
import random

import pytest

from litellm_context_relay import wire
from litellm_context_relay.accounts.account import Account
from litellm_context_relay.core.errors import UnreadableRequest
from litellm_context_relay.core.tokens import load_tokens
from litellm_context_relay.replay.cleaning import clean
from litellm_context_relay.replay.owned import files_of
from litellm_context_relay.wire.content import MEDIA_KINDS, TEXT_FIELDS
from tests.support.histories import APIS, history
from tests.unit.wire.test_replies import STREAMS

KINDS = [*MEDIA_KINDS, *TEXT_FIELDS, "tool_use", "tool_result", "reasoning", "item_reference", "shell_call_output"]
KINDS += ["mcp_approval_request", "agent_message", "encrypted_content", "custom", "tool", "function", "system"]
ODD = [None, True, -1, 1.5, 10**30, "", "\ud800", "encitem_é", "litellm_enc:!;", [], {}, [None], [[]], [{}], {"id": []}]
FIELDS = ["type", "id", "role", "content", "output", "source", "function_call", "thinking", "provider_specific_fields"]
FIELDS += ["reasoning_details", "tool_calls", "container", "reasoning_effort", "reasoning", "error", "usage", "audio"]


def places(value):
    for key in range(len(value)) if isinstance(value, list) else list(value):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


def damaged(rng, value):
    value = copy.deepcopy(value)
    for _ in range(rng.randint(1, 4)):
        holder, key = rng.choice(list(places(value)))
        if isinstance(holder, dict) and rng.random() < 0.4:
            key = rng.choice(FIELDS)
        holder[key] = (
            rng.choice(KINDS) if key in ("type", "role") and rng.random() < 0.7 else copy.deepcopy(rng.choice(ODD))
        )
    return value


def use_everything(api, body):
    conv = wire.read(api, body)
    assert conv.total(load_tokens()) >= 0 and all(conv.lead < cut < len(conv.items) for cut in conv.cuts())
    _ = conv.prefix(len(conv.items)), conv.system_digest, conv.last_typed, conv.needs, conv.output_limit
    _ = conv.in_tool_loop, conv.marks_cache, conv.signed_thinking, files_of(conv)
    wire.lower_output_limit(wire.add_system_text(conv, "Notes."), 500)
    parts = {call.id: "x" for item in conv.items for call in item.calls}
    raws = [wire.rewrite_item(api, i, text="x", results=parts, drop_media=True) for i in conv.items]
    conv.with_items(list(map(wire.without_cache_marks, raws)))
    clean(conv, {}, Account("a", "coder", "mistral", "claude"), "v", thorough=True)


@pytest.mark.parametrize("api", APIS)
def test_a_damaged_request_is_usable_or_unreadable_and_never_changed(api):
    rng, unreadable = random.Random(api), 0
    for seed in range(500):
        body = damaged(rng, history(api, seed, turns=2, words=2, result_words=2))
        before = copy.deepcopy(body)
        try:
            use_everything(api, body)
        except UnreadableRequest:
            unreadable += 1
        assert body == before
    assert 0 < unreadable < 300


@pytest.mark.parametrize("api", APIS)
def test_a_damaged_reply_never_raises(api):
    rng = random.Random(api)
    for _ in range(600):
        reader = wire.reply_reader(api)
        for event in damaged(rng, [event for part in STREAMS[api] for event in part]):
            reader.feed(event)
            wire.reply_reader(api).whole(event)
        assert not (reader.reply.finished and reader.reply.error)
