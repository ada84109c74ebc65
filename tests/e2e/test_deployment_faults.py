"""An error in the plugin's own code fails no request, and the operator hears of it."""

import pytest

from tests.support.deployment import ESTABLISHED, UNCACHED
from tests.support.operating import samples
from tests.support.rig import Account, combo, eventually, proxy

pytestmark = proxy(ESTABLISHED)


def degraded_requests(rig):
    return sum(sample.value for sample in samples(rig, "degraded_requests_total"))


def internal_errors(rig):
    events = rig.admin("events?limit=200").raise_for_status().json()["events"]
    return [event for event in events if event["kind"] == "internal_error"]


@combo(off=Account(params={"weight": 1000}), a=Account(params={"weight": 1}))
@pytest.mark.parametrize(
    ("function", "knows_combo"), [("relayed_combo", False), ("may_bring_credential", True), ("read", True)]
)
def test_the_request_is_served_once_and_the_error_is_logged_listed_and_counted(rig, function, knows_combo):
    rig.admin("disable", {"account": rig.id("off")}).raise_for_status()
    counted, listed, printed = degraded_requests(rig), internal_errors(rig), len(rig.output())
    reply = rig.conversation(user=f"BREAK-{function}", **UNCACHED).say()
    assert reply.finished and rig.tried() == "a"
    assert not knows_combo or reply.actions == {"degraded"}
    (event,) = eventually(lambda: [event for event in internal_errors(rig) if event not in listed])
    assert event["reason"].startswith("Mistake") and event["combo"] == (rig.name if knows_combo else None)
    assert degraded_requests(rig) == counted + 1
    log = rig.output()[printed:]
    assert "Mistake in the relay" in log and "operator_code.py" in log and "secret-text" not in log
