"""The differential test must call a loss a loss, and excuse one only on evidence."""

from types import SimpleNamespace

import pytest

from benchmarks.differential.cases import Case, Step
from benchmarks.differential.playing import Result
from benchmarks.differential.troubles import KNOWN, NONE
from benchmarks.differential.verdicts import Verdict, judge
from tests.support.conversation import Reply
from tests.support.fleet import Account

TROUBLES = {trouble.name: trouble for trouble in KNOWN}


def calls(story):
    return [SimpleNamespace(account=call[0], status=int(call[1:]), tokens=1000) for call in story.split()]


@pytest.mark.parametrize(
    ("ours", "given", "verdict"),
    [
        ("a400", {}, Verdict.LOST),
        ("a400", {"a": "content filter"}, Verdict.POLICY),
        ("a400 b400", {}, Verdict.THIRD_ACCOUNT),
        ("a400 b400", {"model": "another"}, Verdict.LOST),
        ("a400 b500", {}, Verdict.LOST),
        ("a400 b400 c400", {}, Verdict.LOST),
        ("a500", {"window": 499}, Verdict.TWICE_THE_WINDOW),
        ("a500", {"window": 500}, Verdict.LOST),
        ("a500", {"c": "spent until a reset", "before": "c429"}, Verdict.STATED_END),
        ("a500", {"c": "spent until a reset"}, Verdict.LOST),
        ("a500", {"c": "bad key", "before": "c401"}, Verdict.FRESH_COOLDOWN),
    ],
)
def test_a_turn_that_only_stock_served_on_account_c(ours, given, verdict):
    accounts = {"a": Account(), "b": Account(), "c": Account(given.get("window"), given.get("model"))}
    step = Step({name: TROUBLES.get(given.get(name), NONE) for name in accounts}, "text", web_search=False)
    case = Case(0, "chat", False, accounts, frozenset(), (step, step))
    stock = Result(Reply(200, finished=True, text="Answered by c."), calls("c200"))
    assert judge(case, stock, Result(Reply(400), calls(ours)), [calls(given.get("before", ""))]) is verdict
