"""Being wrong is safe: second opinions, guessed cooldowns, and estimates or catalogues that are mistaken."""

from dataclasses import replace

import pytest

from litellm_context_relay.core.records import Fault
from litellm_context_relay.relay.ports import AllOut, AttemptFailed, TooLong
from tests.support.conversation import picture, text_part

pytestmark = pytest.mark.anyio

GPT, CLAUDE, GEMINI = {"model": "openai/gpt"}, {"model": "anthropic/claude"}, {"model": "gemini/gemini"}
BLIND = {"lacks": frozenset({"images"}), "declared_lacks": frozenset({"images"})}


def refusing(pool, names, times=1):
    for name in names:
        pool[name].fail(Fault.UNEXPLAINED, times, message=f"WORDS-of-{name}")


def with_old_picture(pool, **options):
    chat = pool.chat(**options)
    chat.messages += [
        {"role": "user", "content": [text_part("chat", "Match this."), picture("chat", 1, 64)]},
        {"role": "assistant", "content": "It matches."},
    ]
    return chat


async def test_after_two_refusals_other_models_come_first_and_no_model_is_asked_three_times(make_pool):
    pool = make_pool(a=GPT, b=GPT, c=GPT, d=CLAUDE, e=CLAUDE, f=GEMINI)
    refusing(pool, "abcdef")
    result = await pool.chat().say()
    assert pool.tried() == "a b d f e" and str(result.error.error) == "a's own error"
    assert [(each.account, each.message) for each in result.event.failed][:2] == [
        ("a", "WORDS-of-a"),
        ("b", "WORDS-of-b"),
    ]
    assert (await pool.chat(session="other").say()).account == "a"


async def test_only_an_unexplained_refusal_uses_up_an_opinion(make_pool):
    pool = make_pool(a=GPT, b=GPT, c=GPT, d=GPT)
    refusing(pool, "a")
    pool["b"].fail(Fault.SERVER)
    pool["c"].fail(Fault.SPENT)
    chat = pool.chat()
    assert [(await chat.say()).account for _ in range(2)] == ["d", "d"] and pool.tried() == "a b c d d"


async def test_an_account_that_refuses_three_sessions_which_others_serve_steps_back(make_pool):
    pool = make_pool(a={}, b={})
    refusing(pool, "a", times=4)
    for name in "vwxyz":
        assert (await pool.chat(session=name).say()).account == "b"
    assert pool.tried() == "a b a b a b b b"
    for wait, tried in [(301, "a b"), (301, "b"), (301, "a")]:  # the second pause is twice as long
        pool.now += wait
        await pool.chat(session=str(pool.now)).say()
        assert pool.tried() == tried


async def test_a_success_in_between_starts_that_count_again(make_pool):
    pool = make_pool(a={}, b={})
    for n in range(6):
        refusing(pool, "a", times=n % 3 != 2)
        await pool.chat(session=str(n)).say()
    assert pool.tried() == "a b a b a a b a b a"


@pytest.mark.parametrize("options", [{"settings": {"history_ttl": 0}}, {"request": {"redacted": True}}])
async def test_the_providers_words_are_not_kept_where_text_may_not_be(make_pool, options):
    pool = make_pool(a={}, b={}, settings=options.get("settings"))
    refusing(pool, "a")
    event = (await pool.chat(request=options.get("request")).say()).event
    assert [each.account for each in event.failed] == ["a"] and "WORDS" not in event.model_dump_json()


async def test_a_429_about_the_request_tries_one_more_account_and_cools_none(make_pool):
    pool = make_pool(a={}, b={}, c={})
    for name in "abc":
        pool[name].fail(Fault.THROTTLED_REQUEST)
    assert isinstance((await pool.chat().say()).error, AttemptFailed) and pool.tried() == "a b"
    assert (await pool.chat().say()).account == "a"


async def test_a_guessed_cooldown_is_tried_after_a_pause_that_doubles_and_keeps_its_end(make_pool):
    pool = make_pool(a={})
    pool["a"].fail(Fault.AUTH, times=3)
    chat = pool.chat()
    ends = {(await chat.say()).error.retry_at}
    for wait, tried in [(0, "a"), (4, ""), (2, "a"), (9, ""), (2, "a"), (19, "")]:
        await pool.pass_time(wait)
        ends.add((await chat.say()).error.retry_at)
        assert pool.tried() == tried
    await pool.pass_time(2)
    assert (await chat.say()).account == "a" and len(ends) == 1


async def test_an_account_whose_provider_said_until_when_is_not_tried(make_pool):
    pool = make_pool(a={})
    pool["a"].fail(Fault.SPENT, retry_at=pool.now + 300)
    await pool.chat().say()
    await pool.pass_time(100)
    assert isinstance((await pool.chat().say()).error, AllOut) and pool.tried() == "a"


async def test_a_new_credential_ends_the_old_ones_cooldown(make_pool):
    pool = make_pool(a={}, b={})
    pool["a"].route = replace(pool["a"].route, fingerprint="old")
    pool["a"].fail(Fault.AUTH)
    assert (await pool.chat().say()).account == "b"
    pool["a"].route = replace(pool["a"].route, fingerprint="new")
    assert (await pool.chat(session="new").say()).account == "a"


@pytest.mark.parametrize(
    ("words", "real", "tried", "served"), [(2500, 3000, "a", True), (2500, 2000, "a", False), (4500, 9000, "", False)]
)
async def test_a_message_is_tried_once_before_it_is_refused_unless_it_is_twice_the_window(
    make_pool, words, real, tried, served
):
    pool = make_pool(a={"window": 2000}, b={"window": 2000})
    pool["a"].real_window = pool["b"].real_window = real
    result = await pool.chat().say("word " * words)
    assert pool.tried() == tried and (result.error is None if served else isinstance(result.error, TooLong))


async def test_an_unknown_error_past_a_catalogues_window_is_taken_for_an_overflow(make_pool):
    pool = make_pool(a={"window": 8000, "window_declared": False})
    refusing(pool, "a")
    assert "compacted" in (await pool.chat().grow(12).say()).actions and pool.tried() == "a a"


async def test_an_account_that_is_thought_to_lack_something_is_tried_before_a_refusal(make_pool):
    pool = make_pool(a={}, b={"lacks": frozenset({"tools"})})
    pool["a"].fail(Fault.SPENT)
    tools = [{"type": "function", "function": {"name": "run", "parameters": {}}}]
    assert (await pool.chat(tools=tools).say()).account == "b"
    refusing(pool, "b")
    error = (await pool.chat(tools=tools).say()).error
    assert isinstance(error, AllOut) and str(error).startswith("This request does not suit b")


async def test_old_pictures_are_left_out_only_when_no_account_takes_them(make_pool):
    pool = make_pool(a=BLIND, b={})
    chat = with_old_picture(pool)
    assert (await chat.say()).account == "b" and "image_url" in pool.calls[-1].text
    pool["b"].fail(Fault.SPENT)
    result = await chat.say()
    assert result.account == "a" and "adapted" in result.actions and "image_url" not in pool.calls[-1].text


async def test_a_lack_that_only_the_catalogue_knows_is_tried_first(make_pool):
    pool = make_pool(a={"lacks": frozenset({"images"})})
    assert not (await with_old_picture(pool).say()).actions
    refusing(pool, "a")
    assert (await with_old_picture(pool, session="other").say()).actions == {"adapted"}


@pytest.mark.parametrize("fault", [Fault.PICTURES, Fault.TOO_MANY_BYTES])
async def test_what_an_account_refused_is_remembered_for_that_session_alone(make_pool, fault):
    pool = make_pool(a={})
    chat = with_old_picture(pool)
    pool["a"].fail(fault)
    assert [(await chat.say()).actions for _ in range(2)] == [{"adapted"}] * 2 and pool.tried() == "a a a"
    assert not (await with_old_picture(pool, session="other").say()).actions


async def test_a_402_for_one_output_limit_lowers_no_other_requests(make_pool):
    pool = make_pool(a={})
    pool["a"].fail(Fault.OUTPUT_LIMIT, status=402, max_output=900)
    for session in "xy":
        await pool.chat(session=session, max_tokens=3000).say()
    assert [call.body["max_tokens"] for call in pool.calls] == [3000, 900, 3000]


async def test_a_server_that_cuts_prompts_in_silence_is_found_out(make_pool):
    pool = make_pool(a={}, b={})
    pool["a"].reports = 4096
    chat = pool.chat().grow(20)
    assert [(await chat.say()).account for _ in range(2)] == ["a", "b"]


@pytest.mark.parametrize("reports", [0, 300])
async def test_usage_that_is_absent_or_leaves_out_cached_tokens_teaches_nothing(make_pool, reports):
    pool = make_pool(a={}, b={})
    chat = pool.chat().grow(20)
    await chat.say()
    pool["a"].reports = reports
    assert [(await chat.grow(10).say()).account for _ in range(3)] == ["a"] * 3


async def test_a_wrongly_learned_cut_refuses_nothing_and_is_unlearned(make_pool):
    pool = make_pool(a={})
    pool["a"].reports = 1500
    await pool.chat().grow(20).say()
    pool["a"].reports = None
    assert (await pool.chat(session="long").say("word " * 9000)).account == "a"
    assert not (await pool.chat(session="third").grow(20).say()).actions
