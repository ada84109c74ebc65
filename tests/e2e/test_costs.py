"""The report's tokens and cost against the provider's own log, quotas in dollars, and LiteLLM's own budgets."""

from collections import Counter
from datetime import UTC, datetime, timedelta

import pytest

from tests.support.conversation import openai_client, prose
from tests.support.recalling import NEEDLE, OWN_CALL, WINDOW, long_loop, recalling
from tests.support.rig import (
    ALICE,
    APIS,
    Account,
    combo,
    eventually,
    every_api,
    provider_error,
    streamed,
    streamed_or_not,
    two_proxies,
)

RATES = {"a": (3e-6, 3e-7, 15e-6), "b": (1e-6, 5e-7, 2e-6)}
"""For each account: the price of an input token, of a cached one, and of an output token."""
BRIDGES = [("chat", "messages"), ("chat", "bridge"), ("responses", "messages"), ("messages", "responses")]
every_route = pytest.mark.parametrize(("api", "upstream"), [*zip(APIS, APIS, strict=True), *BRIDGES])


def priced(name, **fields):
    prices = zip(
        ("input_cost_per_token", "cache_read_input_token_cost", "output_cost_per_token"), RATES[name], strict=True
    )
    return Account(params=dict(prices), **fields)


def report_of(rig, requests):
    return eventually(lambda: (found := rig.admin(f"report?combo={rig.name}").json())["requests"] == requests and found)


def logged(rig):
    """By account, what the provider says that it read and wrote, and what that costs. Summary calls are included."""
    sums = {}
    for call in (call for call in rig.log() if call.output_tokens):
        usual, cached, output = RATES[call.account]
        cost = (call.tokens - call.cached_tokens) * usual + call.cached_tokens * cached + call.output_tokens * output
        sums.setdefault(rig.id(call.account), Counter()).update(
            input_tokens=call.tokens, output_tokens=call.output_tokens, cost=cost
        )
    return sums


def assert_agrees(rig, report, within=1e-6):
    """`within` is the share by which a figure may differ, where a call has reported no usage."""
    expected, (caller,) = logged(rig), report["callers"]
    figures = ("input_tokens", "output_tokens", "cost")
    assert {row["account"] for row in caller["accounts"]} == expected.keys()
    total = sum(expected.values(), Counter())
    for row, sums in [(report, total), (caller, total), *((r, expected[r["account"]]) for r in caller["accounts"])]:
        assert {name: row[name] for name in figures} == pytest.approx(dict(sums), rel=within)
    assert report["cached_tokens"] == sum(call.cached_tokens for call in rig.log())


def plain_turns(rig):
    talk = rig.conversation()
    assert [talk.say(prose(500)).account, talk.say().account] == ["a", "a"]
    return 2


def two_recalls_with_a_move_between(rig):
    rig.script("a", recalling(then={"used": 1}))
    rig.script("b", recalling())
    assert long_loop(rig.conversation(), f"Make the suite of {rig.name} pass.").send().account == "b"
    assert rig.tried().endswith("a a b b") and NEEDLE in rig.last().text
    return 1


@every_route
@streamed_or_not
@combo(a=priced("a", window=WINDOW, state={"cached": 0.8}), b=priced("b", window=WINDOW, state={"cached": 0.1}))
def test_the_report_agrees_with_the_providers_log(rig, upstream):
    """Each scene makes some requests and says how many. The report has to agree after every one of them."""
    requests = 0
    for scene in (plain_turns, two_recalls_with_a_move_between):
        requests += scene(rig)
        assert_agrees(rig, report_of(rig, requests))


@every_api
@streamed_or_not
@combo(a=priced("a", state={"reports_usage": False}))
def test_where_a_provider_reports_no_usage_our_own_count_stands_in(rig):
    rig.script("a", {"text": prose(200), "tool_calls": [OWN_CALL | {"arguments": {"path": prose(300)}}]})
    assert rig.conversation().user("Read it.").tool_call("c", "x").tool_result("c", prose(2000)).send().finished
    assert_agrees(rig, report_of(rig, 1), within=0.05)


@every_api
@streamed_or_not
@combo(a=priced("a", state={"error": provider_error(500, "The server had an error.")}), b=priced("b"))
def test_a_call_that_was_refused_costs_nothing(rig):
    assert rig.conversation().say(prose(500)).account == "b"
    assert_agrees(rig, report_of(rig, 1))


@every_api
@streamed
@combo(a=priced("a", state={"fault": "early"}), b=priced("b", state={"fault": "late"}), settings={"resume": False})
def test_a_stream_that_broke_was_read_all_the_same(rig):
    assert not rig.conversation().say(prose(2000)).finished and rig.tried() == "a b"
    report = report_of(rig, 1)
    assert report["input_tokens"] == pytest.approx(sum(call.tokens for call in rig.log()), rel=0.01)
    assert 0 < report["output_tokens"] < rig.last().output_tokens


@every_route
@streamed
@combo(a=priced("a"), b=priced("b", state={"cached": 0.5}))
def test_both_parts_of_a_resumed_stream_are_counted(rig, upstream):
    answer = prose(400, seed=1)
    rig.script("a", {"text": answer, "fault": "cut"})
    rig.script("b", {"text": answer[len(answer) // 2 - 60 :]})
    assert rig.conversation().say(prose(2000)).text == answer and rig.tried() == "a b"
    report, (broken, rest) = report_of(rig, 1), rig.calls()
    rows = {row["account"]: row for row in report["callers"][0]["accounts"]}
    assert rows[rig.id("b")] == pytest.approx({"account": rig.id("b"), "requests": 1, **logged(rig)[rig.id("b")]})
    assert rows[rig.id("a")]["input_tokens"] == pytest.approx(broken.tokens, rel=0.01)
    assert rows[rig.id("a")]["output_tokens"] == pytest.approx(broken.output_tokens / 2, rel=0.05)  # it sent half
    assert report["cold_tokens"] == rest.tokens - rest.cached_tokens


@combo(a=priced("a", model="openai/text-embedding-3-small"))
def test_embeddings_are_counted(rig):
    openai_client(rig.url(), ALICE).embeddings.create(model=rig.name, input=prose(300), encoding_format="float")
    assert report_of(rig, 1)["cost"] == pytest.approx(rig.last().tokens * RATES["a"][0]) != 0


@combo(a=priced("a", state={"cached": 0.5}), b=priced("b"))
def test_a_summary_is_counted_for_the_end_user_and_a_move_is_cold(rig):
    talk = rig.with_handoff(user="customer-7")
    rig.set("a", used=1)
    assert [talk.say().account, talk.say().account] == ["b", "b"]
    report = report_of(rig, 3)
    assert_agrees(rig, report)
    assert report["callers"][0]["end_user"] == "customer-7" and 0 < report["summary_cost"] < report["cost"]
    assert report["cold_tokens"] == rig.calls("b")[0].tokens


@two_proxies
@combo(a=priced("a", info={"context_relay": {"quota": {"dollars": "$1", "resets": 540}}}, state={"cached": 0.8}))
def test_a_quota_in_dollars_counts_what_the_calls_cost_until_its_reset(rig):
    plain_turns(rig)
    (account,) = rig.admin(f"status?combo={rig.name}", proxy=1).json()["combos"][0]["accounts"]
    (window,) = (each for each in account["quota_windows"] if each["name"] == "declared dollars")
    assert window["used"] == pytest.approx(logged(rig)[rig.id("a")]["cost"])
    assert window["resets_at"].endswith("T09:00:00Z")


@combo(a=Account(params={"max_budget": 1e-9, "budget_duration": "1d"}), b=Account())
def test_an_account_that_litellms_budget_has_taken_out_shows_as_out(rig):
    def status():
        return rig.admin(f"status?combo={rig.name}").json()["combos"][0]

    talk = rig.conversation()
    assert status()["serving"] == [rig.id("a")] and talk.say().account == "a"
    out = eventually(lambda: (now := status())["serving"] == [rig.id("b")] and now)["accounts"][0]
    assert out["state"] == "cooling_down" and out["reason"].startswith("over its budget in LiteLLM, back in ")
    assert timedelta(hours=23) < datetime.fromisoformat(out["resets_at"]) - datetime.now(UTC) < timedelta(days=1)
    reply = talk.say()
    assert reply.account == "b"
    assert reply.headers["x-context-relay-reason"] == f"{rig.id('a')}: over its budget in LiteLLM"
