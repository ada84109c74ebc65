"""The step after each kind of failure, as a table."""

from dataclasses import replace

import pytest

from litellm_context_relay.accounts.account import Account, Route
from litellm_context_relay.adapting.reduction import Reduction
from litellm_context_relay.core.records import Failure, Fault
from litellm_context_relay.routing.facts import Demand, Tried
from litellm_context_relay.routing.failures import (
    MOST_CORRECTIONS,
    Failed,
    Remedies,
    SentSize,
    after_failure,
    after_no_fit,
)
from litellm_context_relay.routing.fit import Room
from litellm_context_relay.routing.state import FailoverState

A = Route(Account("A", "c", "openai", "m"))
START = FailoverState(Demand(tokens=1000))
SENT = SentSize(tokens=1000, counted=1000, output_limit=4000)
NO_REMEDY = Remedies()


def failed(fault, *, route=A, sent=SENT, cooling_until=None, remedies=NO_REMEDY, **stated):
    return Failed(route, Failure(fault, **stated), None, sent, cooling_until, remedies)


def kind(state):
    return "stop" if state.is_over else "move" if "A" in state.demand.tried else "retry"


# Each case: the failure, the step, and whether the caller would get this account's own error.
STEPS = {
    "spent quota moves on": (failed(Fault.SPENT, cooling_until=9), "move", False),
    "a rate limit moves on": (failed(Fault.RATE_LIMIT, cooling_until=9), "move", False),
    "a server error moves on": (failed(Fault.SERVER, cooling_until=9), "move", True),
    "a limit of the proxy moves on": (failed(Fault.LOCAL_LIMIT), "move", True),
    "a dead login moves on": (failed(Fault.SIGNED_OUT), "move", False),
    "an unsupported request moves on": (failed(Fault.UNSUPPORTED), "move", True),
    "a refusal of policy stops": (failed(Fault.REQUEST), "stop", True),
    "an overflow is corrected": (failed(Fault.OVERFLOW), "retry", False),
    "but not in a request that is never rewritten": (failed(Fault.OVERFLOW, sent=None), "move", True),
    "an output limit is lowered": (failed(Fault.OUTPUT_LIMIT), "retry", False),
    "unless neither side names one": (failed(Fault.OUTPUT_LIMIT, sent=SentSize(1000, 1000)), "move", True),
    "foreign state is stripped": (failed(Fault.FOREIGN_STATE, remedies=Remedies(strip_state=True)), "retry", False),
    "unless there is none left": (failed(Fault.FOREIGN_STATE), "move", True),
    "an unexplained refusal gets a second opinion": (failed(Fault.UNEXPLAINED), "move", True),
    "but first goes without our dialect": (
        failed(Fault.UNEXPLAINED, remedies=Remedies(drop_dialect=True)),
        "retry",
        False,
    ),
    "a throttled request tries another account": (failed(Fault.THROTTLED_REQUEST), "move", True),
    "a missing endpoint is bridged": (failed(Fault.NO_ENDPOINT, remedies=Remedies(bridge=True)), "retry", False),
    "unless there is no bridge": (failed(Fault.NO_ENDPOINT), "move", True),
    "pictures are left out": (failed(Fault.PICTURES, remedies=Remedies(reduction=Reduction(images=0))), "retry", False),
    "unless none may go": (failed(Fault.PICTURES), "move", True),
}


@pytest.mark.parametrize(("attempt", "expected", "own_error"), STEPS.values(), ids=STEPS)
def test_the_step(attempt, expected, own_error):
    step = after_failure(START, attempt)
    assert kind(step) == expected and (step.error_from == "A") == own_error


@pytest.mark.parametrize(
    ("attempt", "tokens", "ceiling"),
    [
        (failed(Fault.OVERFLOW), 1000, 850),
        (failed(Fault.OVERFLOW, limit=900), 1000, None),
        (failed(Fault.OVERFLOW, limit=1200, size=1300), 1300, None),
        (failed(Fault.OVERFLOW, limit=1200), 1000, 850),
        (failed(Fault.OVER_ALLOWANCE, limit=600), 1000, 600),
    ],
)
def test_after_an_overflow_the_same_request_no_longer_seems_to_fit(attempt, tokens, ceiling):
    demand = after_failure(START, attempt).demand
    assert (demand.tokens, demand.ceilings.get("A")) == (tokens, ceiling)


@pytest.mark.parametrize(("stated", "lowered"), [(3000, 3000), (None, 2000), (4000, 2000)])
def test_an_output_limit_falls_to_the_stated_one_or_by_half(stated, lowered):
    step = after_failure(START, failed(Fault.OUTPUT_LIMIT, max_output=stated))
    assert step.correction("A").output_limit == lowered


def test_corrections_run_out():
    steps = [after_failure(START, failed(Fault.OVERFLOW))]
    while kind(steps[-1]) == "retry":
        steps.append(after_failure(steps[-1], failed(Fault.OVERFLOW)))
    assert len(steps) == MOST_CORRECTIONS + 1 and kind(steps[-1]) == "move"


@pytest.mark.parametrize(
    ("fault", "status", "closed"), [(Fault.AUTH, 401, {"A", "same"}), (Fault.SPENT, 429, {"A", "other"})]
)
def test_a_callers_own_key_goes_to_no_account_that_cannot_want_it(fault, status, closed):
    own = replace(A, credential="k")
    routes = [
        own,
        *(Route(Account(n, "c", p, "m"), credential="k") for n, p in [("same", "openai"), ("other", "groq")]),
    ]
    assert after_failure(START, failed(fault, route=own, status=status), routes).demand.tried.keys() == closed


def test_the_margin_and_then_the_handoff_give_way_before_an_account_is_given_up():
    first = after_no_fit(FailoverState(Demand(handoff_tokens={"A": 50})), "A", Room(1000, 800, True))
    assert first.demand.no_margin == {"A"} and not first.correction("A").without_handoff
    second = after_no_fit(first, "A", Room(1000, 1000, True))
    assert second.correction("A").without_handoff
    third = after_no_fit(second, "A", Room(1000, 1000, True))
    assert kind(third) == "move" and third.demand.tried == {"A": Tried(Fault.OVERFLOW)}
