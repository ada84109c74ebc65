"""Text that was made from some messages goes only to a request that continues them."""

import copy
import random
import re

import pytest

from litellm_context_relay.core.records import Fault
from tests.support.fake_upstream import SYSTEM

pytestmark = pytest.mark.anyio

PASSAGES = f"<sources>{'A passage that was retrieved. ' * 20}</sources>\n"


def facts(text):
    return set(re.findall(r"FACT-\w+", text))


async def ready_to_move(pool, last="It is FACT-two.", **options):
    """Two turns on account a, and a handoff of both. The next turn finds a spent."""
    chat = pool.chat(**options)
    await chat.say("Help me with my budget. FACT-one")
    pool["a"].used = 0.9
    await chat.say(last)
    pool["a"].fail(Fault.SPENT)
    return chat


def go_on(chat):
    pass


def edit(chat):
    chat.messages[3] = {"role": "user", "content": "It is less."}


def slide(chat):
    del chat.messages[1:3]


def clear(chat):
    del chat.messages[1:]


def insert_before_the_newest(chat):
    chat.messages[1:3] = [{"role": "user", "content": "Hello."}, {"role": "assistant", "content": "Hi."}]


@pytest.mark.parametrize(
    ("change", "with_id", "without_id"),
    [
        (go_on, True, True),
        (edit, False, False),
        (slide, True, False),
        (clear, False, False),
        (insert_before_the_newest, False, False),
    ],
)
@pytest.mark.parametrize("options", [{}, {"session": None}, {"session": None, "prompt_cache_key": "shared"}])
async def test_only_a_request_that_continues_the_messages_gets_the_handoff(
    make_pool, change, with_id, without_id, options
):
    pool = make_pool(a={}, b={})
    chat = await ready_to_move(pool, **options)
    change(chat)
    result = await chat.say()
    assert result.account == "b" and ("handoff" in result.actions) == (without_id if options else with_id)


async def test_a_regeneration_gets_none_and_leaves_it_for_the_next_turn(make_pool):
    pool = make_pool(a={}, b={})
    chat = await ready_to_move(pool)
    del chat.messages[-2:]
    assert "handoff" not in (await chat.say("It is FACT-two.")).actions
    assert "handoff" in (await chat.say()).actions


@pytest.mark.parametrize("session", ["main", None])
@pytest.mark.parametrize("sent", [PASSAGES + "{}", "{}\n" + PASSAGES, PASSAGES + "<query>{}</query> Cite them."])
async def test_a_question_that_comes_back_without_its_passages_is_the_same_message(make_pool, session, sent):
    pool = make_pool(a={}, b={})
    chat = await ready_to_move(pool, sent.format("What is due in May?"), session=session)
    chat.messages[3] = {"role": "user", "content": "What is due in May?"}
    assert "handoff" in (await chat.say()).actions


@pytest.mark.parametrize("session", ["main", None])
async def test_a_long_paste_that_the_user_edited_away_is_not_taken_for_passages(make_pool, session):
    pool = make_pool(a={}, b={})
    chat = await ready_to_move(pool, f"{PASSAGES} FACT-two What is due in May?", session=session)
    del chat.messages[-2:]
    await chat.say("What is due in May?")
    await chat.say()
    assert not any("FACT-two" in call.text for call in pool.calls if call.account == "b")


async def test_kept_text_is_checked_on_every_turn(make_pool):
    pool = make_pool(a={}, b={}, settings={"handoff_delivery": "keep"})
    chat = await ready_to_move(pool)
    await chat.say()
    whole = copy.deepcopy(chat.messages)
    edit(chat)
    assert "handoff" not in (await chat.say()).actions
    chat.messages = whole
    assert "handoff" in (await chat.say()).actions


async def test_kept_text_follows_a_sliding_window_past_its_own_messages(make_pool):
    pool = make_pool(a={}, b={})
    chat = await ready_to_move(pool)
    for n in range(5):
        slide(chat)
        assert "handoff" in (await chat.say(f"Question {n}.")).actions


async def test_a_stale_handoff_is_overwritten_but_not_on_every_turn(make_pool):
    pool = make_pool(a={}, b={})
    chat = await ready_to_move(pool)
    pool["a"].failures.clear()
    edit(chat)
    await chat.say()
    assert len(pool.summaries) == 2 and "FACT-two" not in pool.summaries[1].text
    for n in range(10):
        chat.messages[1] = {"role": "user", "content": f"It is now {n} o'clock."}
        await chat.say()
    assert len(pool.summaries) == 4


@pytest.mark.parametrize(("earlier_turns", "delivered"), [(1, False), (2, True)])
async def test_a_client_that_never_sends_a_history_is_known_after_two_turns(make_pool, earlier_turns, delivered):
    pool = make_pool(a={}, b={})
    pool["a"].used = 0.9
    for n in range(earlier_turns):
        await pool.chat().say(f"Step {n}.")
    await pool.chat(system="Write a title.").say("A title, please.")
    pool["a"].fail(Fault.SPENT)
    assert ("handoff" in (await pool.chat().say()).actions) == delivered


@pytest.mark.parametrize("title_comes_first", [False, True])
async def test_a_side_call_or_a_first_turn_without_an_id_costs_no_summary(make_pool, title_comes_first):
    pool = make_pool(a={})
    chats = [pool.chat(), pool.chat(system="Write a title.")]
    for chat in reversed(chats) if title_comes_first else chats:
        pool["a"].used = 0.9 if chat.messages[0]["content"] == SYSTEM or not title_comes_first else 0
        await chat.say(f"For {chat.messages[0]['content']}")
    await pool.chat(session=None).say("Classify this.")
    assert len(pool.summaries) == 1 and SYSTEM in pool.summaries[0].text


async def test_people_who_open_with_the_same_words_have_sessions_of_their_own(make_pool):
    pool = make_pool(a={})
    chats, sessions = [pool.chat(session=None, user=user) for user in (None, None, "ann")], []
    for n, chat in enumerate(chats):
        pool["a"].answer = f"Greeting {n}."
        sessions.append((await chat.say("Hi.")).event.session)
    assert [(await chat.say()).event.session for chat in chats] == sessions and len(set(sessions)) == 3


@pytest.mark.parametrize("seed", range(12))
async def test_many_end_users_on_one_key_never_get_text_that_is_not_theirs(make_pool, seed):
    """Every message has a fact of its own, and the summary model repeats all facts that it reads."""
    rng = random.Random(seed)
    pool = make_pool(a={}, b={}, c={"window": 3000}, settings={"handoff_delivery": rng.choice(["auto", "keep"])})
    ids = [{}, {"session": "other"}, {"session": None}, {"session": None, "prompt_cache_key": "bot"}]
    chats = [pool.chat(**rng.choice(ids), user=rng.choice([None, "ann", f"user{n}"])) for n in range(8)]
    slid_out = {chat: set() for chat in chats}
    for chat in chats:  # so that no session passes for one that never sends a history
        await chat.say("Hello.")
        await chat.say(f"Mine is FACT-{id(chat)}.")
    carried = 0
    for step in range(120):
        chat, action, text = rng.choice(chats), rng.random(), f"FACT-{step} " + "word " * rng.choice([1, 300])
        turns = len(chat.messages) // 2
        if action < 0.1:
            del chat.messages[1:]
            slid_out[chat] = set()
        elif action < 0.3 and turns:  # an edit, or with the same text a regeneration
            at = 2 * rng.randrange(turns) + 1
            text = rng.choice([text, chat.messages[at]["content"]])
            del chat.messages[at:]
        elif action < 0.4 and turns > 1:
            slid_out[chat] |= facts(str(chat.messages[1:3]))
            slide(chat)
        for name in "ab":
            pool[name].used, pool[name].answer = rng.choice([0.9, 0.9, 0.5]), f"Done. FACT-answer{step}"
            pool[name].failures.clear()
            pool[name].fail(Fault.SPENT, times=rng.random() < 0.25, retry_at=pool.now + 100)
        allowed = facts(str(chat.messages) + text) | slid_out[chat]
        pool.calls.clear(), pool.summaries.clear()
        carried += "handoff" in (await chat.say(text)).actions
        assert all(facts(call.text) <= allowed for call in pool.calls + pool.summaries), step
        await pool.pass_time(101)
    assert carried


async def test_a_session_stays_on_its_account_when_its_system_text_changes(make_pool):
    pool = make_pool(a={}, b={})
    chat = pool.chat()
    pool["a"].fail(Fault.UNSUPPORTED)
    assert (await chat.say()).account == "b"
    chat.messages[0] = {"role": "system", "content": "You are a careful programmer, and it is Tuesday."}
    assert (await chat.say()).account == "b"
    assert (await pool.chat(system="Write a title.").say()).account == "a"


@pytest.mark.parametrize("sends_history", [False, True])
async def test_the_last_answer_is_summarised_only_for_a_client_that_never_sends_it_back(make_pool, sends_history):
    pool = make_pool(a={})
    chat = pool.chat()
    for used, answer in [(0.1, "One."), (0.1, "Two."), (0.9, "It is FACT-last.")]:
        pool["a"].used, pool["a"].answer = used, answer
        await (chat if sends_history else pool.chat()).say()
    assert ["FACT-last" in call.text for call in pool.summaries] == [not sends_history]
