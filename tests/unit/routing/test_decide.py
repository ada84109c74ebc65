import math
import random
from collections import Counter
from dataclasses import replace

import pytest

from litellm_context_relay.accounts.account import Account, Route
from litellm_context_relay.accounts.pool import Pool, Ranking
from litellm_context_relay.accounts.state import AccountState, Candidate, Cooldown, Limits, Reading
from litellm_context_relay.config.settings import ComboSettings
from litellm_context_relay.core.records import Fault, QuotaWindow
from litellm_context_relay.routing import decide as deciding
from litellm_context_relay.routing.chances import recheck
from litellm_context_relay.routing.facts import Demand, Tried
from litellm_context_relay.routing.verdicts import Block

NOW = 1_000_000.0
SETTINGS = ComboSettings()


def account(used=None, resets_in=3600, fault=None, failed_ago=0, learned=None, off=False, signed_in=True, **fields):
    def build(name, position):
        windows = (QuotaWindow("5h", used, NOW + resets_in),) if used is not None else ()
        at = NOW - failed_ago
        state = AccountState(
            Reading(started=at, at=at, windows=windows) if windows else None,
            Cooldown(started=at, at=at, fault=fault, until=NOW + resets_in) if fault else None,
            Limits(started=at, window=learned) if learned else None,
        )
        known = {"group": "c", "provider": "openai", "model": "m", "window_declared": "window" in fields} | fields
        return Candidate(Account(id=name, position=position, **known), state, off, signed_in)

    return build


def combo(*builders):
    return [build("ABCDEFGH"[position], position) for position, build in enumerate(builders)]


def pool_of(candidates):
    routes = [Route(each.account, signed_in=each.signed_in) for each in candidates]
    states = {route.name: each.state for route, each in zip(routes, candidates, strict=True)}
    return Pool(Ranking(routes), states, frozenset(each.account.id for each in candidates if each.disabled))


def decide(candidates, demand, settings, now):
    return deciding.decide(pool_of(candidates), demand, settings, now)


OK, OUT = account(), account(used=1)
MOVED = {"home": "B", "since": NOW - 601}
CASES = {
    "position decides": ([OK, OK], {}, "A"),
    "order beats position": ([account(order=2), account(order=1)], {}, "B"),
    "an unset order comes last": ([OK, account(order=9)], {}, "B"),
    "94% still serves": ([account(used=0.94), OK], {}, "A"),
    "95% yields to unknown use": ([account(used=0.95), OK], {"home": "A"}, "B"),
    "a last resort beats nothing": ([account(used=0.99), OUT], {}, "A"),
    "a session does not hop between last resorts": ([account(used=0.96), account(used=0.99)], MOVED, "B"),
    "a minute's bucket starts no move": ([account(used=0.99, resets_in=90), OK], {}, "A"),
    "a full minute's bucket makes a last resort": ([account(used=1, resets_in=30), OK], {}, "B"),
    "and locks nothing out": ([account(used=1, resets_in=30), OUT], {}, "A"),
    "a window that has reset is forgotten": ([account(used=1, resets_in=-1), OK], {}, "A"),
    "a server error makes a last resort": ([account(fault=Fault.SERVER), OK], {}, "B"),
    "a server error locks nothing out": ([account(fault=Fault.SERVER), OUT], {}, "A"),
    "disabled and signed-out accounts are skipped": ([account(off=True), account(signed_in=False), OK], {}, "C"),
    "a known lack is skipped": ([account(lacks=frozenset({"images"})), OK], {"needs": frozenset({"images"})}, "B"),
    "where all lack it the provider decides": ([account(lacks=frozenset({"tools"}))], {"needs": {"tools"}}, "A"),
    "a lack is not tried while the able one is out": ([account(lacks={"tools"}), OUT], {"needs": {"tools"}}, None),
    "another call type is skipped": ([account(mode="embedding"), OK], {"modes": frozenset({"chat"})}, "B"),
    "a moved session stays": ([OK, OK], {"home": "B", "since": NOW - 599}, "B"),
    "it returns after return_after": ([OK, OK], MOVED, "A"),
    "but not inside a tool loop": ([OK, OK], MOVED | {"at_user_turn": False}, "B"),
    "nor to an account in the handoff band": ([account(used=0.85), OK], MOVED, "B"),
    "nor to one that is too small": ([account(window=1000), OK], MOVED | {"tokens": 900}, "B"),
    "nor to a peer that shares by weight": ([account(weight=1), account(weight=1)], MOVED, "B"),
    "no margin where a session starts": ([account(window=1000), OK], {"tokens": 1000}, "A"),
    "no margin where it is": ([OK, account(window=1000)], {"tokens": 1000, "home": "B", "since": NOW}, "B"),
    "a move fits with its margin": ([OUT, account(window=1200), OK], {"tokens": 999, "home": "A"}, "B"),
    "a move misses its margin": ([OUT, account(window=1200), OK], {"tokens": 1001, "home": "A"}, "C"),
    "another provider needs more": ([OUT, account(window=1200, provider="x"), OK], {"tokens": 901, "home": "A"}, "C"),
    "a handoff counts towards the fit": (
        [account(window=1000), OK],
        {"tokens": 900, "handoff_tokens": {"A": 101}},
        "B",
    ),
    "a learned window counts": ([account(window=9000, learned=1000), OK], {"tokens": 2000}, "B"),
    "a last resort that fits beats compacting": ([account(used=0.99), account(window=10)], {"tokens": 99}, "A"),
    "what is too small is compacted for": ([OUT, account(window=10)], {"tokens": 99}, "compact B"),
    "a catalogue's window is tried first": (
        [account(window=10), account(window=10, window_declared=False)],
        {"tokens": 99},
        "B",
    ),
    "an operator's choice wins": ([OK, account(used=0.97)], {"preferred": "B", "home": "A"}, "B"),
    "even if it must be compacted for": ([OK, account(window=10)], {"preferred": "B", "tokens": 99}, "compact B"),
    "but only while it can serve": ([OK, OUT], {"preferred": "B"}, "A"),
    "a chain stays while its owner can serve": ([OK, account(used=0.97)], MOVED | {"chain_owner": "B"}, "B"),
    "a pinned request waits for its owner": ([OUT, OK], {"chain_owner": "A", "pinned": "why"}, None),
    "the retry of a broken stream goes elsewhere": ([OK, OK], {"home": "A", "avoid": "A"}, "B"),
    "no account is tried twice": ([OK, OK], {"tried": {"A": Tried(Fault.SERVER)}}, "B"),
    "unless its wait is over": ([OK, OUT], {"tried": {"A": Tried(Fault.RATE_LIMIT, NOW - 1)}}, "A"),
}


@pytest.mark.parametrize(("accounts", "demand", "expected"), CASES.values(), ids=CASES)
def test_the_pick(accounts, demand, expected):
    decision = decide(combo(*accounts), Demand(**demand), SETTINGS, NOW)
    assert (decision.pick and ("compact " * decision.compact + decision.pick.id)) == expected


@pytest.mark.parametrize(
    ("tokens", "other", "expected"), [(4999, OK, "A"), (5000, OK, "B"), (5000, OUT, "A"), (9001, OUT, "compact A")]
)
def test_a_size_that_was_refused_is_avoided_but_never_compacted_for(tokens, other, expected):
    first, second = combo(account(window=9000), other)
    first = replace(first, state=AccountState(limits=Limits(started=NOW, refused=5000)))
    decision = decide([first, second], Demand(tokens=tokens), SETTINGS, NOW)
    assert "compact " * decision.compact + decision.pick.id == expected


def test_with_return_after_never_a_session_stays():
    settings = SETTINGS.model_copy(update={"return_after": math.inf})
    assert decide(combo(OK, OK), Demand(home="B"), settings, NOW).pick.id == "B"


@pytest.mark.parametrize(
    ("accounts", "demand", "expected"),
    [
        ([account(0.3, 9000), account(0.3, 900), OK], {}, "B"),
        ([OK, account(0.3, 9000)], {}, "B"),
        ([OK, OK], {}, "A"),
        ([account(0.3, 9000, order=1), account(0.3, 900, order=2)], {}, "A"),
        ([account(0.3, 9000), account(0.96, 900)], {}, "A"),
        ([account(0.3, 900), account(0.3, 9000)], MOVED, "B"),
    ],
)
def test_soonest_reset_picks_among_accounts_of_one_order_and_moves_no_session(accounts, demand, expected):
    assert decide(combo(*accounts), Demand(**demand), ComboSettings(prefer="soonest_reset"), NOW).pick.id == expected


def test_weights_share_new_sessions_in_proportion():
    candidates = combo(account(weight=0), account(weight=1), account(weight=3), account(weight=9, order=math.inf))
    candidates[:3] = [replace(c, account=replace(c.account, order=1)) for c in candidates[:3]]
    picks = Counter(decide(candidates, Demand(roll=n / 100), SETTINGS, NOW).pick.id for n in range(100))
    assert picks == {"B": 25, "C": 75}


@pytest.mark.parametrize(
    ("failed_ago", "demand", "tried"),
    [(899, {}, False), (900, {}, True), (900, {"home": "B", "since": NOW}, False), (900, MOVED, True)],
)
def test_a_cooling_account_is_rechecked_by_a_request_that_would_prefer_it(failed_ago, demand, tried):
    candidates, demand = combo(account(used=1, fault=Fault.SPENT, failed_ago=failed_ago), OK), Demand(**demand)
    hopeful = recheck(decide(candidates, demand, SETTINGS, NOW))
    assert (hopeful.pick.id if hopeful else None) == ("A" if tried else None)


def any_combo(rng):
    return combo(
        *(
            account(
                used=rng.choice([None, 0.1, 0.9, 0.97, 1]),
                resets_in=rng.choice([30, 900, 3600]),
                fault=rng.choice([None, None, None, Fault.SPENT, Fault.SERVER, Fault.RATE_LIMIT]),
                off=rng.random() < 0.1,
                window=rng.choice([100, 10_000]),
                weight=rng.choice([None, 0, 2]),
                order=rng.choice([1, 2, math.inf]),
            )
            for _ in range(rng.randint(1, 6))
        )
    )


def any_demand(rng):
    home, since = rng.choice([None, "A", "B", "C"]), rng.choice([0, NOW])
    return Demand(tokens=rng.choice([10, 500]), home=home, since=since, roll=rng.random())


@pytest.mark.parametrize("seed", range(20))
def test_judging_only_the_accounts_that_could_win_gives_the_pick_of_judging_all(seed, monkeypatch):
    rng = random.Random(seed)
    settings = ComboSettings(prefer=rng.choice(["order", "soonest_reset"]))
    cases = [(any_combo(rng), any_demand(rng)) for _ in range(100)]
    picks = [decide(*case, settings, NOW).pick for case in cases]
    monkeypatch.setattr(deciding, "_contenders", list)
    assert picks == [decide(*case, settings, NOW).pick for case in cases]


def test_failing_over_through_a_wide_combo_judges_each_account_about_once(monkeypatch):
    judged, judge = [], deciding.judge
    monkeypatch.setattr(deciding, "judge", lambda *facts: judged.append(facts) or judge(*facts))
    pool, demand = pool_of([account(weight=1)(f"a{n}", n) for n in range(200)]), Demand()
    decision = deciding.decide(pool, demand, SETTINGS, NOW)
    while decision.pick:
        demand = replace(demand, tried={**demand.tried, decision.pick.id: Tried(Fault.SERVER)})
        decision = deciding.decide(pool, demand, SETTINGS, NOW, decision)
    assert len(demand.tried) == 200 and len(judged) <= 400


@pytest.mark.parametrize("seed", range(20))
def test_every_account_gets_a_reason_and_one_that_can_serve_is_never_left_unused(seed):
    rng = random.Random(seed)
    for _ in range(100):
        candidates, demand = any_combo(rng), any_demand(rng)
        decision = decide(candidates, demand, SETTINGS, NOW)
        assert sorted(v.id for v in decision.verdicts if v.reason) == [c.account.id for c in candidates]
        assert all(v.retry_at > NOW for v in decision.verdicts if v.block is Block.OUT)
        blocks = {v.block for v in decision.verdicts}
        expected = [None] if None in blocks else [Block.SIZE] if Block.SIZE in blocks else []
        assert ([decision.pick.block] if decision.pick else []) == expected
        assert decision.compact == (expected == [Block.SIZE])
