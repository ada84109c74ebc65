import re
import subprocess
import sys
from pathlib import Path

from prometheus_client import CollectorRegistry, multiprocess

from litellm_context_relay.events.metrics import MOST_NAMES

WORKER = """
from litellm_context_relay.events.metrics import start_at_zero, watch
from litellm_context_relay.events.reporter import Reporter
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.events.store import EventStore
from litellm_context_relay.store.keys import Keys
from litellm_context_relay.events.event import Event

reporter = Reporter(EventStore(Keys("test")))
watch(reporter)

def turn(**fields):
    reporter.report(Batch(), Event(at=0, kind="turn", combo="coder", **fields))
"""


def worker(folder, work, before=""):
    """Each in a process of its own, since a registry is global."""
    env = {"PROMETHEUS_MULTIPROC_DIR": str(folder)}
    return subprocess.check_output([sys.executable, "-c", before + WORKER + work], env=env, text=True)


def gathered(folder):
    registry = CollectorRegistry()
    multiprocess.MultiProcessCollector(registry, str(folder))
    return registry


def test_workers_counts_add_up_and_a_new_sessions_failover_is_no_move(tmp_path):
    worker(tmp_path, "turn(account='work', previous='old', actions=['switched'])")
    worker(tmp_path, "turn(account='work', previous='old', actions=['switched'], first_turn=True)")
    value, work = gathered(tmp_path).get_sample_value, {"combo": "coder", "account": "work"}
    assert value("context_relay_requests_total", work | {"outcome": "served"}) == 2
    assert value("context_relay_moves_total", {"combo": "coder", "from_account": "old", "to_account": "work"}) == 1


def test_every_series_that_a_first_event_raises_was_there_at_zero(tmp_path):
    def series():
        samples = (sample for family in gathered(tmp_path).collect() for sample in family.samples)
        return {(s.name, *sorted(s.labels.items())): s.value for s in samples if s.name.endswith("_total")}

    worker(tmp_path, "start_at_zero({'coder': ['old', 'work']})")
    before = series()
    worker(tmp_path, "turn(account='work', previous='old', actions=['switched', 'degraded', 'handoff'], rung='mask')")
    assert set(before.values()) == {0} and series().keys() == before.keys() and sum(series().values()) == 5


def test_endless_account_names_make_a_bounded_number_of_series(tmp_path):
    worker(tmp_path, f"for n in range({2 * MOST_NAMES}): turn(account=str(n))")
    (requests,) = (family for family in gathered(tmp_path).collect() if family.name == "context_relay_requests")
    assert len(requests.samples) <= MOST_NAMES and sum(sample.value for sample in requests.samples) == 2 * MOST_NAMES


def test_without_prometheus_client_nothing_listens(tmp_path):
    absent = "import sys; sys.modules['prometheus_client'] = None"
    assert worker(tmp_path, "turn(); print(reporter.listeners)", before=absent) == "[]\n"


def test_the_docs_list_every_metric_and_the_sample_rules_name_no_other(tmp_path):
    gauges = "from litellm_context_relay.admin.gauges import load_gauges; load_gauges(); "
    exposed = worker(tmp_path, gauges + "import prometheus_client; print(prometheus_client.generate_latest().decode())")
    doc = (Path(__file__).parents[3] / "docs" / "operations.md").read_text()
    documented = re.findall(r"^\| `(context_relay_\w+)`", doc, re.MULTILINE)
    assert documented and set(documented) == set(re.findall(r"# TYPE (context_relay_\w+)(?<!_created) ", exposed))
    rules = re.findall(r"context_relay_\w+", (Path(__file__).parents[3] / "deploy" / "alerts.yaml").read_text())
    assert rules and set(rules) <= set(documented)
