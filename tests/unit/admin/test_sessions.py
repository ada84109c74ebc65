"""The list of sessions, `me`, the filters of `events` and the report, from events."""

import asyncio
import re

import pytest

from litellm_context_relay.admin.lookup import InvalidRequest, NotFound, parse_time
from litellm_context_relay.admin.orders import ForgetOrder, OrderService, UseOrder
from litellm_context_relay.admin.reports import Reports
from litellm_context_relay.admin.sessions import Sessions
from litellm_context_relay.admin.standing import StandingOrders
from litellm_context_relay.admin.usage import usage_report
from litellm_context_relay.cli import layouts
from litellm_context_relay.cli.terminal import plain
from litellm_context_relay.events import listing, store
from litellm_context_relay.events.event import CallUsage
from litellm_context_relay.events.listing import EventFilter
from tests.support.store import scan_all

pytestmark = pytest.mark.anyio

SPENT = {"account": "a", "fault": "spent quota", "status": 429, "message": "You have none left."}
MOVE = {"account": "b", "previous": "a", "actions": ["switched"], "failed": [SPENT]}


@pytest.fixture
async def pool(make_pool):
    pool = make_pool(a={}, b={})
    pool.combos["other"] = pool.combos["combo"]
    return pool


async def listed(pool, search=None, combo=None, limit=50, cursor=None):
    return await Sessions(pool.workers[1], pool.combos).page(limit, cursor, combo, search)


async def events(pool, **wanted):
    return (await Reports(pool.workers[1], pool.combos).events(EventFilter(**wanted), 200)).events


async def explain(pool, **wanted):
    return await Reports(pool.workers[1], pool.combos).explain(EventFilter(session="main", **wanted))


async def test_sessions_come_newest_first_in_pages_and_are_found_by_id_or_sender(pool):
    await pool.report(session="billing", key_alias="Ann's laptop", team="t-1", team_alias="Payments")
    await pool.report(session="search", caller="bob", user="bob@example.com")
    await pool.report(session="billing", combo="other", caller="bob")
    await pool.report(session="billing", key_alias="Ann's laptop", team="t-1", team_alias="Payments", **MOVE)

    first = await listed(pool, limit=2)
    rows = first.sessions + (await listed(pool, limit=2, cursor=first.next)).sessions
    assert [(row.session, row.combo, row.account) for row in rows] == [
        ("billing", "combo", "b"),
        ("billing", "other", "a"),
        ("search", "combo", "a"),
    ]
    for search, count in {
        "BILL": 2,
        "laptop": 1,
        "payments": 1,
        "example.com": 1,
        "nobody": 0,
        "": 3,
        "other": 1,
    }.items():
        assert len((await listed(pool, search)).sessions) == count, search
    assert len((await listed(pool, combo="other")).sessions) == 1


async def test_sessions_are_found_by_the_account_that_they_are_on_now(pool):
    await pool.report(session="one", account="work")
    await pool.report(session="two", account="work")
    await pool.report(session="one", account="spare")
    assert [row.session for row in (await listed(pool, "work")).sessions] == ["two"]
    assert [row.session for row in (await listed(pool, "spare")).sessions] == ["one"]


async def test_end_users_who_share_a_key_and_an_id_are_each_found(pool):
    for end_user, account in [("ida", "a"), (None, "c"), ("joe", "b")]:
        await pool.report(end_user=end_user, account=account, user="owner", first_turn=True)
    assert [(row.end_user, row.account) for row in (await listed(pool, "ida")).sessions] == [("ida", "a")]
    assert len((await listed(pool)).sessions) == len(await events(pool, user="owner")) == 3
    for wanted in ({"user": "ida"}, {"end_user": "ida"}):
        assert [event.account for event in await events(pool, **wanted)] == ["a"]
    assert [(await explain(pool, end_user=name)).account for name in ("ida", "", None)] == ["a", "c", "b"]
    assert (await Sessions(pool.workers[1], pool.combos).own("ann", "main")).account == "b"


@pytest.mark.parametrize("role", ["side_call", "sub_agent"])
async def test_a_side_call_or_sub_agent_does_not_stand_for_its_conversation(pool, role):
    await pool.report(**MOVE)
    await pool.report(first_turn=True, **{role: True})
    decision = await explain(pool)
    (row,) = (await listed(pool)).sessions
    assert decision.account == row.account == (await Sessions(pool.workers[1], pool.combos).own("ann", None)).account
    assert decision.account == "b" and [(e.account, getattr(e, role)) for e in decision.related] == [("a", True)]
    printed = plain(layouts.explain(decision.model_dump(mode="json")))
    assert re.search(r"Also: (side call|sub-agent) served by a", printed)


async def test_a_move_outlasts_the_list_of_events_which_says_what_may_be_gone(pool, monkeypatch):
    for module in (store, listing):
        monkeypatch.setattr(module, "KEPT_EVENTS", 10)
    reports = Reports(pool.workers[1], pool.combos)
    await pool.report(**MOVE)
    await pool.report(account="b")
    assert (await reports.events(EventFilter(session="main"), 50)).complete_since is None
    for _ in range(10):
        await pool.report(session="other", **MOVE)
    page = await reports.events(EventFilter(session="main"), 50)
    assert not page.events and page.complete_since.timestamp() == pytest.approx(pool.now - 9)
    assert "may be gone" in plain(layouts.events(page.model_dump(mode="json")))
    assert [(event.previous, event.account) for event in (await explain(pool)).related] == [("a", "b")]


USES = {("combo", "ann"), ("combo", "bob"), ("other", "ann")}


@pytest.mark.parametrize(("combo", "caller"), [*sorted(USES), ("combo", None), (None, "ann")])
async def test_one_use_of_an_id_is_explained_and_forgotten_alone(pool, combo, caller):
    for each_combo, each_caller in sorted(USES):
        await pool.report(combo=each_combo, caller=each_caller, **MOVE)
        await pool.orders.use(UseOrder(combo=each_combo, account="b", session="main"))
    decision = await explain(pool, combo=combo, caller=caller)
    assert combo in (None, decision.combo) and caller in (None, decision.caller)

    await pool.orders.forget(ForgetOrder(session="main", combo=combo, caller=caller))
    left = {use for use in USES if combo not in (None, use[0]) or caller not in (None, use[1])}
    assert {(row.combo, row.caller) for row in (await listed(pool)).sessions} == left
    assert {(e.combo, e.caller) for e in await events(pool, session="main") if e.kind == "turn"} == left
    assert set((await explain(pool)).preferred) == {each_combo for each_combo, _ in left}
    for again in (
        explain(pool, combo=combo, caller=caller),
        pool.orders.forget(ForgetOrder(session="main", caller="x")),
    ):
        with pytest.raises(NotFound, match="no such combo, caller or end user"):
            await again


async def test_forgetting_one_caller_undoes_only_that_callers_turn_under_way(pool):
    turns = []
    for caller in ("ann", "bob"):
        chat = pool.chat(caller=caller)
        await chat.say()
        gate = pool["a"].gate = asyncio.Event()
        turns.append((gate, asyncio.create_task(chat.say())))
        while pool["a"].gate:
            await asyncio.sleep(0.001)
    pool.now += 1
    await pool.orders.forget(ForgetOrder(session="main", combo="combo", caller="ann"))
    for gate, turn in turns:
        gate.set()
        await turn
    assert [row.caller for row in (await listed(pool)).sessions] == ["bob"]
    assert [key.rpartition(":")[2] for key in await scan_all(pool.workers[0].redis, "*:session:*")] == ["bob"]


async def test_the_list_keeps_the_newest_sessions_and_no_one_shot_request(pool, monkeypatch):
    monkeypatch.setattr(store, "KEPT_SESSIONS", 3)
    for n in range(5):
        await pool.report(session=f"s{n}", first_turn=True)
        await pool.report(session=f"~{n:016}", first_turn=True)
    assert [row.session for row in (await listed(pool)).sessions] == ["s4", "s3", "s2"]


async def test_a_sessions_orders_are_listed_for_each_combo_after_its_decision_has_gone(pool):
    orders = OrderService(pool.workers[0], pool.combos)
    await pool.report(session="billing")
    await orders.use(UseOrder(combo="combo", account="b", session="billing"))
    await orders.use(UseOrder(combo="other", account="a", session="billing"))
    assert "has been seen yet" in (await orders.use(UseOrder(combo="combo", account="a", session="later"))).message
    pool.now += 2 * store.DECISION_LIFE

    expected = {("billing", "combo", "b"), ("billing", "other", "a"), ("later", "combo", "a")}
    assert {(row.session, row.combo, row.preferred) for row in (await listed(pool)).sessions} == expected
    standing = await StandingOrders(pool.workers[1], pool.combos).listing()
    assert {(order.session, order.combo, order.account) for order in standing.orders} == expected
    undone = await orders.use(UseOrder(combo="combo", account=None, session="later"))
    assert "until 10m after its move (return_after)" in undone.message and len((await listed(pool)).sessions) == 2


async def test_me_tells_each_caller_of_their_own_main_conversation_only(pool):
    sessions = Sessions(pool.workers[1], pool.combos)
    verdicts = [{"id": "a", "eligible": False, "reason": "spent", "retry_at": pool.now + 7200}]
    await pool.report(session="older")
    await pool.report(account="b", accounts=verdicts, window=32_000, tokens_before=96_000, tokens_after=20_000)
    await pool.report(sub_agent=True)
    await pool.report(caller="bob")

    for session in ("main", None):
        own = await sessions.own("ann", session)
        assert (own.account, own.window, own.tokens_before, own.waiting_for.account) == ("b", 32_000, 96_000, "a")
    assert (await sessions.own("bob", "main")).account == "a"
    for caller, session in [("eve", "main"), ("eve", None), (None, "main"), ("bob", "older")]:
        with pytest.raises(NotFound):
            await sessions.own(caller, session)
    await pool.report(combo="other")
    assert [(await sessions.own("ann", "main", combo)).combo for combo in ("combo", "unknown")] == ["combo", "other"]
    pool.now += 7201
    assert (await sessions.own("ann", "main", "combo")).waiting_for is None


async def test_no_number_of_one_shot_requests_pushes_a_move_out(pool, monkeypatch):
    monkeypatch.setattr(store, "KEPT_EVENTS", 5)
    await pool.report(**MOVE)
    for n in range(10):
        await pool.report(session=f"once-{n}", first_turn=True, call_id=f"call-{n}")
        await pool.report(session=None, first_turn=True)
    (move,) = await events(pool)
    assert move.failed[0].message == "You have none left."
    assert [event.session for event in await events(pool, call_id="call-9")] == ["once-9"]


async def test_events_are_filtered_by_sender_and_time(pool):
    await pool.report(call_id="one" * 100, key_alias="laptop", user="ann", team="t-1", team_alias="Payments", **MOVE)
    between = pool.now + 0.5
    await pool.report(call_id="two", key_alias="laptop-2", user="bob", reason='"user":"ann"', **MOVE)
    first_only = [{"call_id": "one" * 100}, {"key_alias": "laptop"}, {"user": "ann"}, {"until": between}]
    for wanted in [*first_only, {"team": "t-1"}, {"team": "Payments"}]:
        assert [event.user for event in await events(pool, **wanted)] == ["ann"], wanted
    assert [event.user for event in await events(pool, since=between)] == ["bob"]


async def test_forget_leaves_no_key_or_entry_that_names_the_session(pool):
    await pool.report(session="private", first_turn=True)
    await pool.report(session="private", caller="bob", **MOVE)
    await pool.report(session="private-2")
    await pool.orders.use(UseOrder(combo="combo", account="b", session="private"))
    await pool.orders.forget(ForgetOrder(session="private"))
    assert [row.session for row in (await listed(pool)).sessions] == ["private-2"]
    assert not await scan_all(pool.workers[0].redis, "*{private}*")
    with pytest.raises(NotFound):
        await events(pool, session="private")


async def test_the_report_counts_what_was_done_and_for_whom(pool):
    await pool.report(caller="bob")
    pool.now += 3 * 3600
    await pool.report(first_turn=True, calls=[CallUsage("b", 100, 5)], key_alias="laptop", **MOVE)
    await pool.report(rung="mask", tokens_before=900, tokens_after=300, recalls=2, key_alias="laptop", **MOVE)
    await pool.report(calls=[CallUsage("a", 10)], key_alias="laptop")
    await pool.report(kind="error", account=None, failed=[SPENT], caller="bob")
    await pool.report(kind="handoff", caller=None)
    await pool.report(kind="summary_call", calls=[CallUsage("a", 9, 0, 250_000_000)], caller=None)
    await pool.report(combo="other")

    report = await usage_report(pool.workers[0], pool.combos, "combo", pool.now - 3600)
    counts = {"requests": 4, "errors": 1, "errors_absorbed": 2, "moves": 1, "handoffs": 1, "compactions": 1}
    counts |= {"recalls": 2, "tokens_saved": 600, "summary_calls": 1, "summary_cost": 0.25}
    assert report.model_dump(include=set(counts)) == counts
    ann, bob = report.callers
    assert (ann.key_alias, ann.requests, ann.input_tokens, bob.requests) == ("laptop", 3, 110, 1)
    assert [(used.account, used.requests, used.input_tokens) for used in ann.accounts] == [("b", 2, 100), ("a", 1, 10)]
    assert (await usage_report(pool.workers[1], pool.combos, None, None)).requests == 6


async def test_in_observe_mode_what_would_have_been_counts_once_on_all_workers(pool):
    for worker in (0, 1, 0, 1):
        await pool.report(worker, observed=True, would_use="b", would=["handoff"])
        await pool.tick()
    spare = [{"id": "b", "eligible": True, "reason": "ready"}]
    await pool.report(kind="error", observed=True, would_use="a", accounts=spare, failed=[SPENT])
    report = await usage_report(pool.workers[0], pool.combos, None, None)
    assert (report.observed_requests, report.moves, report.handoffs, report.errors_absorbed) == (5, 1, 1, 1)


@pytest.mark.parametrize(
    "text", ["2027-01-15T08:00:00Z", "2027-01-15T10:00:00 02:00", "2027-01-15 08:00", "1800000000", "2h", " 7200 "]
)
def test_a_time_is_read_as_people_type_it(text):
    assert parse_time("since", text, 1_800_007_200) == 1_800_000_000


@pytest.mark.parametrize("text", ["yesterday", "2027-13-45", "-5", "nan"])
def test_anything_else_is_refused_with_an_example(text):
    with pytest.raises(InvalidRequest, match="since must be a time such as"):
        parse_time("since", text, 0)
