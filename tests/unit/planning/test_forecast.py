import random

import pytest

from litellm_context_relay.core.records import QuotaWindow
from litellm_context_relay.planning.forecast import Forecast, combo_forecast, first_to_run_out, forecast
from litellm_context_relay.planning.history import Point, window_label

NOW = 1_000_000


def outlook(readings, resets_in=600, limit=1):
    """`readings` are {minutes ago: percent used}, and `resets_in` is in minutes."""
    points = [Point(at=NOW - 60 * ago, windows={"5h": used / 100}) for ago, used in readings.items()]
    return forecast(QuotaWindow("5h", points[-1].used, resets_in and NOW + 60 * resets_in), points, limit, NOW)


def minutes_until(time):
    return None if time is None else round((time - NOW) / 60)


STEADY = {30: 10, 20: 20, 10: 30, 0: 40}
CASES = {
    # name: readings, options, percent an hour, minutes left
    "steady": (STEADY, {}, 60, 60),
    "steady, and it resets first": (STEADY, {"resets_in": 59}, 60, None),
    "steady, and it never resets": (STEADY, {"resets_in": None}, 60, 60),
    "steady, up to a reserve": (STEADY, {"limit": 0.8}, 60, 40),
    "steady, with readings far apart": ({80: 10, 40: 30, 0: 50}, {}, 30, 100),
    "bursts count with the pauses between them": ({30: 10, 29: 25, 15: 25, 14: 40, 0: 40}, {}, 60, 60),
    "a burst after a quiet morning is not watered down": ({110: 5, 100: 5, 2: 6, 1: 8, 0: 10}, {}, 120, 45),
    "a burst is forgotten after half an hour": ({50: 10, 45: 60, 20: 61, 10: 62, 0: 63}, {}, 6, 370),
    "a pause slows the rate": ({20: 10, 15: 20, 10: 30}, {}, 60, 70),
    "idle, and still polled": ({20: 40, 10: 40, 0: 40}, {}, 0, None),
    "idle since an hour": ({80: 10, 70: 50, 60: 90}, {}, 0, None),
    "only what came after a reset counts": ({30: 70, 25: 95, 20: 0, 10: 5, 0: 10}, {}, 30, 180),
    "just reset": ({30: 70, 20: 80, 10: 90, 0: 1}, {}, None, None),
    "a reset from a low share": ({30: 2, 20: 3, 10: 4, 0: 0}, {}, None, None),
    "a late reply is no reset": ({30: 10, 20: 21, 19: 20, 0: 40}, {}, 60, 60),
    "a rolling window that frees quota": ({20: 50, 10: 48, 0: 46}, {}, 0, None),
    "two readings": ({10: 10, 0: 20}, {}, None, None),
    "three readings within nine seconds": ({0.15: 10, 0.1: 20, 0: 30}, {}, None, None),
    "three readings over twelve seconds": ({0.2: 10, 0.1: 11, 0: 12}, {}, 600, 9),
    "spent already": ({20: 80, 10: 90, 0: 100}, {}, 60, None),
}


@pytest.mark.parametrize(("readings", "options", "burn", "minutes"), CASES.values(), ids=CASES)
def test_an_accounts_forecast(readings, options, burn, minutes):
    found = outlook(readings, **options)
    assert found.burn_per_hour == (None if burn is None else pytest.approx(burn / 100))
    assert minutes_until(found.runs_out_at) == minutes


def test_the_window_that_runs_out_first_governs_though_another_is_fuller():
    points = [Point(at=NOW - 600 * n, windows={"5h": 0.4 - n / 10, "week": 0.7 - n / 100}) for n in (2, 1, 0)]
    windows = [QuotaWindow("week", 0.7, NOW + 500_000), QuotaWindow("5h", 0.4, NOW + 10_000)]
    assert minutes_until(first_to_run_out(forecast(one, points, 1, NOW) for one in windows).runs_out_at) == 60


def test_any_readings_give_a_time_between_now_and_the_reset_or_none():
    rng = random.Random(1)
    for _ in range(500):
        ages = sorted((rng.uniform(-1, 120) for _ in range(rng.randint(1, 12))), reverse=True)
        found = outlook({ago: rng.choice([0, 100, rng.uniform(0, 120)]) for ago in ages})
        assert (found.burn_per_hour or 0) >= 0
        assert found.runs_out_at is None or NOW < found.runs_out_at < found.resets_at


BURNING, IDLE = Forecast(0.5, NOW + 36_000, 1.0), Forecast(0.25, NOW + 36_000)
COMBOS = {
    # name: usable accounts a and b, when x is back, the outlook, and the minutes left or the reason
    "one account": ([BURNING], None, "runs_out", 30),
    "an idle account takes over at the same rate": ([BURNING, IDLE], None, "runs_out", 45),
    "two that share the load": ([BURNING, BURNING], None, "runs_out", 30),
    "one is unknown": ([BURNING, None], None, "unknown", "no quota reading for b"),
    "no rate is known": ([IDLE, IDLE], None, "unknown", "too few recent readings"),
    "nothing is used": ([Forecast(0.5, None, 0), IDLE], None, "lasts", "not rising"),
    "a spent one is back in time": ([BURNING], NOW + 1200, "lasts", "x gets new quota"),
    "a spent one is back too late": ([BURNING], NOW + 2400, "runs_out", 30),
    "one resets in time": ([BURNING, Forecast(0.25, NOW + 2400)], None, "lasts", "b gets new quota"),
    "it is out only for its last minute": ([Forecast(0.001, NOW + 60, 1.0)], None, "lasts", "a gets new quota"),
    "one goes on for money": ([BURNING, Forecast(0, NOW + 36_000)], None, "unknown", "b serves past its quota"),
    "all are out": ([], NOW + 1200, "out", "no account"),
}


@pytest.mark.parametrize(("usable", "back_at", "kind", "detail"), COMBOS.values(), ids=COMBOS)
def test_a_combos_forecast(usable, back_at, kind, detail):
    found, reason, end = combo_forecast(dict(zip("ab", usable, strict=False)), {"x": back_at} if back_at else {}, NOW)
    assert found == kind
    assert minutes_until(end) == detail if kind == "runs_out" else end is None and detail in reason


@pytest.mark.parametrize(
    ("name", "label"), [("primary 18000s", "5h (primary)"), ("7d 604800s", "7d"), ("key limit", "key limit")]
)
def test_a_window_is_labelled_by_its_length(name, label):
    assert window_label(name) == label
