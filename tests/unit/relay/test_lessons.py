"""One request teaches only what it proves, and limits bind."""

import asyncio
import base64

import pytest

from litellm_context_relay.config.account import AccountSettings, DeclaredQuota
from litellm_context_relay.core.records import Fault
from litellm_context_relay.relay import failover, turn
from litellm_context_relay.store import sealing
from tests.support.store import call, scan_all

pytestmark = pytest.mark.anyio


def quota(unit, limit):
    return AccountSettings(quota=(DeclaredQuota(unit, limit, 3600),))


async def first_choice(pool, session, rounds=10):
    pool.tried()
    await pool.chat(session=session).grow(rounds).say()
    return pool.tried()[0]


async def test_an_overflow_without_a_number_binds_others_once_three_sessions_agree(make_pool):
    pool = make_pool(a={"window": 400_000}, b={})
    pool["a"].real_window, pool["a"].states_window = 5000, False
    assert [await first_choice(pool, session) for session in "11234"] == list("abaab")
    assert await first_choice(pool, "small", rounds=1) == "a"
    pool["a"].real_window = None
    await pool.pass_time(901)
    assert [await first_choice(pool, session) for session in "56"] == list("aa")


async def test_a_larger_success_between_odd_overflows_leaves_no_window(make_pool):
    pool = make_pool(a={"window": 400_000}, b={})
    for session in "1234":
        pool["a"].fail(Fault.OVERFLOW)
        assert [await first_choice(pool, session, 1), await first_choice(pool, f"large{session}")] == list("aa")


async def test_low_usage_binds_its_own_session_and_others_once_three_agree(make_pool):
    pool = make_pool(a={"window": 400_000})
    pool["a"].reports = 4000
    chats = [pool.chat(session=session).grow(20) for session in "1234"]
    assert ["compacted" in (await chat.say()).actions for chat in (chats[0], *chats)] == [0, 1, 0, 0, 1]


def with_pdf(pages):
    text = f"%PDF-1.4\n1 0 obj\n<< /Type /Pages /Count {pages} /Kids [] >>\nendobj"
    data = "data:application/pdf;base64," + base64.b64encode(text.encode()).decode()
    return [{"type": "text", "text": "Read this."}, {"type": "file", "file": {"file_data": data}}]


@pytest.mark.parametrize("reports", [None, 0])
async def test_a_guess_at_a_file_neither_removes_nor_refuses_it(make_pool, reports):
    pool = make_pool(a={"window": 20_000})
    pool["a"].file_tokens, pool["a"].reports = 5000, reports
    chat = pool.chat()
    assert [(await chat.say(text)).actions for text in (with_pdf(500), "And?", "So?")] == [set()] * 3
    assert all("application/pdf" in call.text for call in pool.calls)


async def test_the_providers_refusal_decides_that_an_older_file_goes(make_pool):
    pool = make_pool(a={"window": 20_000})
    pool["a"].real_window = 20_000
    chat = pool.chat()
    chat.messages += [{"role": "user", "content": with_pdf(500)}, {"role": "assistant", "content": "Read."}]
    assert (await chat.say()).account == "a"
    assert ["application/pdf" in call.text for call in pool.calls] == [True, False]


async def test_a_request_that_is_refused_with_our_handoff_is_sent_once_more_without(make_pool):
    pool = make_pool(a={}, b={}, c={})
    chat, pool["a"].used = pool.chat(), 0.9
    await chat.say()
    pool["a"].fail(Fault.SPENT)
    pool["b"].fail(Fault.UNEXPLAINED)
    assert (await chat.say()).account == "b"
    assert ["<context_handoff>" in call.text for call in pool.calls if call.account == "b"] == [True, False]


async def test_a_refused_call_is_given_back_to_a_declared_quota(make_pool):
    pool = make_pool(a={"settings": quota("requests", 2)}, settings={"handoff_providers": []})
    pool["a"].fail(Fault.REQUEST, times=3)
    assert [(await pool.chat().say()).account for _ in range(6)] == [None, None, None, "a", "a", None]


async def test_a_held_request_waits_twice_as_long_after_each_refusal(make_pool, monkeypatch):
    pool = make_pool(a={})

    async def sleep(seconds):
        pool.now += seconds
        pool["a"].failures.clear()
        pool["a"].fail(Fault.RATE_LIMIT, retry_at=pool.now + 1)

    monkeypatch.setattr(failover, "sleep", sleep)
    await sleep(0)
    result = await pool.chat().say()
    assert pool.tried() == "a a a a a" and result.error.retry_at - pool.now < 2


async def test_a_request_summarises_its_history_once_however_often_it_is_refused(make_pool):
    paid = []
    for refusals in (0, 3):
        pool = make_pool(a={"window": 8000}, settings={"history_ttl": 0})
        pool["a"].fail(Fault.OVERFLOW, times=refusals)
        assert (await pool.chat().grow(30).say()).account == "a"
        paid.append(len(pool.summaries))
    assert paid[0] == paid[1] > 0


@pytest.mark.parametrize(("unit", "limit"), [("requests", 10), ("tokens", 40_000)])
async def test_a_summary_that_needs_over_half_of_a_declared_quota_is_not_begun(make_pool, unit, limit):
    pool = make_pool(a={"window": 8000, "settings": quota(unit, limit)})
    assert "continued" in (await pool.chat().grow(40).say()).actions and not pool.summaries


async def everything(pool):
    redis, read = pool.workers[0].redis, {"hash": "HGETALL", "string": "GET"}
    keys = await scan_all(redis, "*")
    return str([await call(redis, name, key) for key in keys if (name := read.get(await call(redis, "TYPE", key)))])


@pytest.mark.parametrize("secret", ["sk-master", None])
async def test_a_redacted_requests_text_is_encrypted_or_not_stored(make_pool, monkeypatch, secret):
    monkeypatch.setattr(sealing, "_cipher", None)
    sealing.use_secret(secret)
    pool = make_pool(a={}, b={"window": 8000}, settings={"handoff_delivery": "keep"})
    chat, pool["a"].used = pool.chat(request={"redacted": True}), 0.9
    await chat.grow(20).say("It is FACT-hush.")
    stored = await everything(pool)
    assert ('"fromAccount":"a"' in stored) == bool(secret)
    pool["a"].fail(Fault.SPENT)
    for _ in range(2):
        assert (await chat.say()).actions - {"switched"} == {"compacted", *["handoff"] * bool(secret)}
    stored += await everything(pool)
    assert not any(word in stored for word in ("FACT-hush", "NOTES-mark", "Step 3"))


@pytest.mark.parametrize("under_way", ["summary", "turn"])
async def test_work_that_is_under_way_stores_nothing_after_a_forget(make_pool, under_way):
    pool, gate = make_pool(a={}, b={"window": 8000}), asyncio.Event()
    pool["a"].used, pool.summary_gate, pool["a"].gate = 0.9, gate, gate if under_way == "turn" else None
    turn = asyncio.create_task(pool.chat(session="gone").grow(20).say("FACT-gone"))
    while not (pool.summaries if under_way == "summary" else pool.calls):
        await asyncio.sleep(0)
    await pool.workers[0].forgetting.forget("gone", [], pool.now + 0.001)
    gate.set()
    await turn
    await pool.idle()
    assert "gone" not in await everything(pool) and not await scan_all(pool.workers[0].redis, "*gone*")


@pytest.mark.parametrize(("used", "waits"), [(0.3, True), (0.9, False)])
async def test_an_ordinary_turn_is_learned_from_only_after_its_last_byte(make_pool, monkeypatch, used, waits):
    pool, steps, learn, close = make_pool(a={}), [], turn.learn, turn.Turn.close
    chat = pool.chat().grow(1)
    await chat.say()
    pool["a"].used = used
    monkeypatch.setattr(turn, "learn", lambda *facts: steps.append("learn") or learn(*facts))
    monkeypatch.setattr(turn.Turn, "close", lambda self: steps.append("last byte") or close(self))
    await chat.say()
    assert steps == (["last byte", "learn"] if waits else ["learn", "last byte"])


async def test_text_that_was_encrypted_under_another_secret_reads_as_missing(make_pool, monkeypatch):
    monkeypatch.setattr(sealing, "_cipher", None)
    sealing.use_secret("sk-old")
    pool = make_pool(a={}, b={})
    chat, pool["a"].used = pool.chat(request={"redacted": True}), 0.9
    await chat.say()
    assert '"fromAccount":"a"' in await everything(pool)
    sealing.use_secret("sk-new")
    pool["a"].fail(Fault.SPENT)
    assert (await chat.say()).actions == {"switched"}


async def test_a_burst_stops_at_a_declared_limit_and_the_rest_go_to_the_next_account(make_pool):
    pool = make_pool(a={"settings": quota("requests", 3)}, b={})
    results = await asyncio.gather(*(pool.chat(session=f"s{n}").say() for n in range(10)))
    assert sorted(result.account for result in results) == sorted(pool.tried().split()) == list("aaabbbbbbb")


async def test_a_compaction_keeps_the_newest_file_although_our_guess_at_it_would_not_fit(make_pool):
    pool = make_pool(a={"window": 20_000})
    pool["a"].file_tokens = 1000
    assert (await pool.chat().grow(30).say(with_pdf(500))).actions == {"compacted"}
    assert ["application/pdf" in call.text for call in pool.calls] == [True]


async def test_a_summary_gives_way_to_a_turn_that_finds_its_account_full(make_pool):
    pool = make_pool(a={}, b={})
    pool["a"].used, pool.summary_gate = 0.9, asyncio.Event()
    first = asyncio.create_task(pool.chat(session="first").say())
    while not pool.summaries:
        await asyncio.sleep(0)
    pool["a"].used = 0.1
    pool["a"].fail(Fault.LOCAL_LIMIT)
    second = asyncio.create_task(pool.chat(session="second").say())
    while len(pool.calls) < 3:
        await asyncio.sleep(0)
    pool.summary_gate.set()
    await asyncio.gather(first, second)
    assert pool.tried() == "a a a" and len(pool.summaries) == 2 and '"fromAccount":"a"' in await everything(pool)
