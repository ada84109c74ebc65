import json
import math

import pytest
from pydantic import BaseModel, Field

from litellm_context_relay.store.codec import decode, encode


class Note(BaseModel):
    text: str = Field(alias="theText")
    until: float = 0
    more: dict[str, object] = {}


def test_a_record_is_ascii_json_with_a_version():
    raw = encode(Note(theText="é"))
    assert raw.isascii()
    assert json.loads(raw) == {"v": 1, "theText": "é", "until": 0, "more": {}}


@pytest.mark.parametrize(
    "fields", [{"theText": "half \ud83d"}, {"until": math.inf}, {"more": {"a": ["\ud83d"]}}, {"more": {"\ud83d": 1}}]
)
def test_odd_values_come_back_unchanged(fields):
    note = Note(**{"theText": ""} | fields)
    assert decode(Note, encode(note)) == note


@pytest.mark.parametrize(
    "raw",
    [None, 3, "", "{", "[]", "[" * 9999, '{"theText":"a"}', '{"v":2,"theText":"a"}', '{"v":1,"theText":3}'],
    ids=lambda raw: repr(raw)[:24],
)
def test_a_missing_corrupt_or_newer_value_is_none(raw):
    assert decode(Note, raw) is None
