"""Working in a small window: the answer's room, and a compaction that stays."""

import pytest

from litellm_context_relay.core.records import Fault

pytestmark = pytest.mark.anyio


@pytest.mark.parametrize(("asked", "least"), [(16_000, 4000), (1000, 1000)])
async def test_in_a_shared_window_the_history_gives_way_before_the_answer(make_pool, asked, least):
    pool = make_pool(a={"window": 32_000, "shared_window": True})
    chat, actions = pool.chat(max_tokens=asked).grow(24), set()
    for _ in range(10):
        result = await chat.grow(1).say()
        actions |= result.actions
        limit = pool.calls[-1].body["max_tokens"]
        assert least <= limit <= 32_000 - result.event.input_tokens
    assert actions == {"compacted"}


async def test_the_answers_room_is_no_reason_to_refuse(make_pool):
    pool = make_pool(a={"window": 8000, "shared_window": True})
    assert (await pool.chat(max_tokens=4000).say("word " * 7400)).account == "a"
    assert pool.calls[-1].body["max_tokens"] < 600


async def test_a_compaction_stays_although_the_history_would_fit_without_the_margin_for_a_move(make_pool):
    pool = make_pool(a={}, b={"window": 16_000})
    chat = pool.chat().grow(14)
    await chat.say()
    pool["a"].fail(Fault.SPENT)
    for _ in range(3):
        assert "compacted" in (await chat.say()).actions
    first, *later = [call.body["messages"] for call in pool.calls if call.account == "b"]
    assert [messages[: len(first) - 1] for messages in later] == [first[:-1]] * 2  # the last held its turn's passages


async def test_a_request_without_an_output_limit_gets_one_when_litellms_default_is_refused(make_pool):
    pool = make_pool(a={})
    pool["a"].fail(Fault.OUTPUT_LIMIT, limit=8000, size=3000, max_output=5000, shared_window=True)
    assert (await pool.chat().grow(3).say()).account == "a"
    first, second = (call.body.get("max_tokens") for call in pool.calls)
    assert first is None and 4000 < second <= 5000
