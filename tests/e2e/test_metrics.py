"""The relay's metrics, on LiteLLM's own /metrics in multiprocess mode."""

import time

from tests.support.operating import BEHIND_A_GATEWAY, samples
from tests.support.rig import Account, combo, eventually, proxy

pytestmark = proxy(BEHIND_A_GATEWAY)


def total(found, name, **labels):
    return sum(s.value for s in found if s.name == f"context_relay_{name}" and labels.items() <= s.labels.items())


@combo(a=Account(), b=Account(window=12_000))
def test_a_move_with_a_handoff_and_a_compaction_is_counted(rig):
    talk = rig.conversation(session="a-session-name")
    talk.work(20)
    rig.set("a", used=0.9)
    talk.say()
    eventually(lambda: rig.handoffs() and total(samples(rig), "compactions_total", combo=rig.name))
    eventually(lambda: total(samples(rig), "quota_used_ratio", account=rig.id("a")) == 0.9)
    rig.set("a", used=1)
    assert talk.say().account == "b"

    eventually(lambda: total(samples(rig), "account_state", account=rig.id("a"), state="cooling_down"))
    everything = samples(rig)
    found, a, b = [s for s in everything if s.labels.get("combo") == rig.name], rig.id("a"), rig.id("b")
    assert total(found, "quota_used_ratio", account=a) == 1
    assert total(found, "accounts_ready") == total(found, "errors_absorbed_total", account=a) == 1
    assert total(found, "account_reset_timestamp_seconds", account=a) > time.time()
    assert total(found, "requests_total", outcome="served") == 2
    assert total(found, "moves_total", from_account=a, to_account=b) == 1
    assert total(found, "handoffs_total", outcome="written") == total(found, "handoffs_total", outcome="carried") == 1
    assert total(found, "compactions_total") == 1 and total(found, "tokens_saved_total") > 8000
    assert total(found, "summary_calls_total") == len(rig.summaries())
    assert total(found, "cost_dollars_total") > total(found, "summary_cost_dollars_total") > 0
    assert total(found, "input_tokens_total") == sum(call.tokens for call in rig.log() if call.status == 200)
    assert total(found, "cold_tokens_total", account=b) == rig.last().tokens
    assert total(everything, "overhead_seconds_count") >= 2 and "a-session-name" not in str(everything)


def test_a_request_served_without_redis_is_counted(rig):
    rig.conversation().say()
    own = ("context_relay_degraded_requests_total", {"combo": rig.name})
    assert eventually(lambda: [s.value for s in samples(rig) if (s.name, s.labels) == own]) == [0]
    with rig.redis_server.frozen():
        assert "degraded" in rig.conversation().say().actions
    eventually(lambda: rig.admin("status").json()["store"]["healthy"])
    assert total(samples(rig), "degraded_requests_total", combo=rig.name) == 1
