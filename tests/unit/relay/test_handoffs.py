"""When a handoff is written, who gets it, and for how long."""

import asyncio
import json

import pytest

from litellm_context_relay.core.records import ANONYMOUS, Fault
from tests.support.fake_upstream import NOTES, SYSTEM

pytestmark = pytest.mark.anyio

HANDOFF = "<context_handoff>"


def carried(pool):
    """How often each call since the last look carried a handoff."""
    counts = [call.text.count(HANDOFF) for call in pool.calls]
    pool.calls.clear()
    return counts


async def about_to_move(pool, **options):
    """A chat whose handoff is stored, and whose next turn will find account a spent."""
    chat, pool["a"].used = pool.chat(**options), 0.9
    assert (await chat.say("Rename the loader.")).account == "a"
    pool["a"].fail(Fault.SPENT)
    pool.calls.clear()
    return chat


@pytest.mark.parametrize(
    ("used", "resets_in", "settings", "written"),
    [
        (0.849, 3600, {}, 0),
        (0.85, 3600, {}, 1),
        (0.949, 3600, {}, 1),
        (0.95, 3600, {}, 0),
        (0.9, 60, {}, 0),
        (0.6, 3600, {"handoff_threshold": 0.6}, 1),
        (0.9, 3600, {"handoff_providers": "OpenAI"}, 1),
        (0.9, 3600, {"handoff_providers": "anthropic"}, 0),
        (0.9, 3600, {"handoff_providers": []}, 0),
    ],
)
async def test_one_is_written_inside_the_band_however_many_turns_follow(make_pool, used, resets_in, settings, written):
    pool = make_pool(a={}, settings=settings)
    pool["a"].used, pool["a"].resets_in = used, resets_in
    chat = pool.chat()
    for _ in range(3):
        await chat.say()
    assert len(pool.summaries) == written and carried(pool) == [0, 0, 0]


@pytest.mark.parametrize("options", [{"request": {"verbatim": True}}, {"caller": ANONYMOUS}])
async def test_none_is_written_where_no_text_may_be_stored(make_pool, options):
    pool = make_pool(a={}, b={})
    chat = await about_to_move(pool, **options)
    assert (await chat.say()).account == "b" and not pool.summaries and carried(pool) == [0, 0]


async def test_it_goes_once_into_each_attempt_after_the_switch_and_is_then_gone(make_pool):
    pool = make_pool(a={}, b={}, c={})
    chat = await about_to_move(pool)
    pool["b"].fail(Fault.SERVER)
    assert (await chat.say()).actions == {"switched", "handoff"}
    system = pool.calls[-1].body["messages"][0]["content"]
    assert system.startswith(SYSTEM) and NOTES["summary"] in system and carried(pool) == [0, 1, 1]
    assert not (await chat.say()).actions and carried(pool) == [0]


@pytest.mark.parametrize(
    ("delivery", "fields", "later"),
    [("auto", {}, 0), ("auto", {"prompt_cache_key": "k"}, 1), ("keep", {}, 1), ("once", {"prompt_cache_key": "k"}, 0)],
)
async def test_it_stays_where_removing_it_would_do_harm(make_pool, delivery, fields, later):
    pool = make_pool(a={}, b={}, settings={"handoff_delivery": delivery})
    chat = await about_to_move(pool, **fields)
    for _ in range(3):
        await chat.say()
    assert carried(pool) == [0, 1, later, later]


async def test_it_stays_where_the_provider_caches_unasked(make_pool):
    pool = make_pool(a={}, b={})
    pool["a"].cached_tokens = 10
    chat = await about_to_move(pool)
    for _ in range(3):
        await chat.say()
    assert carried(pool) == [0, 1, 1, 1]


@pytest.mark.parametrize("trouble", ["refused", "not delivered", "cached"])
async def test_a_reply_that_does_not_arrive_leaves_it_for_the_next(make_pool, trouble):
    pool = make_pool(a={}, b={})
    chat = await about_to_move(pool)
    pool["b"].fail(Fault.REQUEST, times=trouble == "refused")
    chat.cached = trouble == "cached"
    await chat.say(delivered=trouble != "not delivered")
    chat.cached = False
    await chat.say()
    await chat.say()
    assert carried(pool) == [0, 1, 1, 0]


@pytest.mark.parametrize("other", [{"caller": "bob"}, {"session": "other"}, {"system": "Write a title."}])
async def test_nobody_else_receives_or_consumes_it(make_pool, other):
    pool = make_pool(a={}, b={})
    chat = await about_to_move(pool)
    await pool.chat(**other).say("Something unrelated.")
    await chat.say()
    assert carried(pool) == [0, 0, 1]


async def test_an_expired_one_is_not_delivered(make_pool):
    pool = make_pool(a={}, b={}, settings={"handoff_ttl": "10m"})
    chat = await about_to_move(pool)
    pool.now += 601
    assert (await chat.say()).account == "b" and carried(pool) == [0, 0]


@pytest.mark.parametrize("answer", ["I cannot help with that.", json.dumps(NOTES | {"summary": ""})])
async def test_a_failed_summary_cools_nothing_and_is_tried_again_after_a_pause(make_pool, answer):
    pool = make_pool(a={}, b={})
    pool["a"].used, pool["a"].summary = 0.9, answer
    chat = pool.chat()
    await chat.say()
    failed, pool["a"].summary = len(pool.summaries), json.dumps(NOTES)
    assert (await chat.say()).account == "a" and len(pool.summaries) == failed
    pool.now += 6
    await chat.say()
    pool["a"].fail(Fault.SPENT)
    assert "handoff" in (await chat.say()).actions and len(pool.summaries) == failed + 1


async def test_a_session_gets_a_new_one_on_each_account_that_runs_low(make_pool):
    pool = make_pool(a={}, b={}, c={})
    chat, pool["b"].used = await about_to_move(pool), 0.9
    await chat.say()
    pool["b"].fail(Fault.SPENT)
    assert (await chat.say()).account == "c" and carried(pool) == [0, 1, 0, 1]
    assert [call.account for call in pool.summaries] == ["a", "b"] and NOTES["summary"] in pool.summaries[1].text


async def test_the_next_accounts_compaction_is_made_before_the_switch(make_pool):
    pool = make_pool(a={}, b={"window": 8000})
    chat, pool["a"].used = pool.chat().grow(20), 0.9
    await chat.say()
    pool["a"].fail(Fault.SPENT)
    made = len(pool.summaries)
    assert (await chat.say()).actions == {"switched", "handoff", "compacted"}
    assert {call.account for call in pool.summaries} == {"a"} and len(pool.summaries) == made


async def test_a_slow_turn_neither_undoes_a_move_nor_erases_the_kept_handoff(make_pool):
    pool = make_pool(a={}, b={}, settings={"handoff_delivery": "keep"})
    chat = await about_to_move(pool)
    spent, pool["a"].failures = pool["a"].failures, []
    gate = pool["a"].gate = asyncio.Event()
    chat.messages.append({"role": "user", "content": "Go on."})
    slow = asyncio.create_task(chat.send())
    while not pool.calls:
        await asyncio.sleep(0)
    pool["a"].failures, pool.now = spent, pool.now + 1
    assert (await chat.send()).actions == {"switched", "handoff"}
    gate.set()
    assert (await slow).account == "a"
    after = await chat.say()
    assert (after.account, after.actions) == ("b", {"handoff"})
