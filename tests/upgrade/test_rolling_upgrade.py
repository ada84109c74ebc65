"""A worker of the previous release and one of this release share a Redis, and each carries on the other's work.

`make test-upgrade` builds the previous release from git. PREVIOUS_VENV names its environment.
"""

import importlib.util
import os
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from litellm_context_relay.core.processes import HOST, KEEP_CONNECTIONS, OFFLINE, Server, free_port
from tests.support.conversation import prose
from tests.support.rig import Account, ProxySetup, combo, eventually, every_api, on, proxy

PACKAGE = "litellm_context_relay"
NEW, OLD = 0, 1
REASONING = {"reasoning": {"effort": "low"}, "include": ["reasoning.encrypted_content"]}

pytestmark = [
    pytest.mark.skipif("PREVIOUS_VENV" not in os.environ, reason="run `make test-upgrade`"),
    proxy(ProxySetup()),
]
both_ways = pytest.mark.parametrize(("first", "then"), [(OLD, NEW), (NEW, OLD)], ids=["old-to-new", "new-to-old"])


@pytest.fixture(scope="module")
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture(autouse=True)
def previous_release(rig, stack):
    """Joins the rig's proxy as proxy 1, on the same config."""
    fleet = rig.fleet
    assert rig.redis_server
    if len(fleet.proxies) == 1:
        port, config = free_port(), fleet.folder / "previous.yaml"
        config.write_text(yaml.safe_dump(fleet.config, sort_keys=False))
        program = Path(os.environ["PREVIOUS_VENV"], "bin", "litellm").absolute()
        command = [str(program), "--config", str(config), "--host", HOST, "--port", str(port), *KEEP_CONNECTIONS]
        fleet.proxies.append(stack.enter_context(Server("previous", command, port, fleet.folder, OFFLINE)).wait())


def test_the_second_worker_runs_other_code(rig):
    python = Path(rig.fleet.proxies[OLD].process.args[0]).with_name("python")
    find = f"import importlib.util as u; print(u.find_spec('{PACKAGE}').origin)"
    theirs = subprocess.check_output([python, "-I", "-c", find], text=True).strip()
    assert theirs != importlib.util.find_spec(PACKAGE).origin


@both_ways
@every_api
def test_a_handoff_is_delivered_and_deleted(rig, first, then):
    talk = rig.with_handoff(proxy=first)
    talk.url = rig.url(then)
    rig.set("a", used=1)
    assert talk.say().actions == {"switched", "handoff"} and "FACT-early" in rig.last().system
    eventually(lambda: not rig.handoffs())


@both_ways
def test_cooldowns_sessions_and_orders_hold(rig, first, then):
    rig.set("a", used=1)
    talk = rig.conversation(first, session=rig.name)
    assert talk.say().account == "b"
    talk.url = rig.url(then)
    assert not talk.say().actions and rig.tried() == "a b b"
    rig.admin("disable", {"account": rig.id("b")}, proxy=first).raise_for_status()
    assert talk.say().account == "c"
    assert rig.admin(f"explain?session={rig.name}", proxy=NEW).json()["account"] == rig.id("c")
    for worker in (NEW, OLD):
        moved, ordered, *_ = rig.admin(f"events?combo={rig.name}", proxy=worker).json()["events"]
        assert (moved["account"], ordered["account"]) == (rig.id("c"), rig.id("b"))
        assert "cooling_down" in rig.admin(f"status?combo={rig.name}", proxy=worker).text


@combo(a=Account(info={"context_relay": {"quota": {"requests": 4, "window": "24h"}}}), b=Account())
def test_both_count_against_one_declared_quota(rig):
    assert "".join(rig.conversation(n % 2, session=f"s{n}").say().account for n in range(6)) == "aaaabb"


@both_ways
@on("responses")
@pytest.mark.parametrize("chained", [True, False], ids=["chained", "resent"])
def test_a_history_that_both_added_to_moves_whole_and_is_forgotten(rig, first, then, chained):
    talk = rig.conversation(session=rig.name, chained=chained, **REASONING)
    for n, worker in enumerate([first, then, first, first]):
        talk.url = rig.url(worker)
        last = talk.say(f"FACT-{n} {prose(200)}")
    rig.set("a", used=1)
    moved = rig.conversation(then, session=rig.name, previous_response_id=last.id, **REASONING).say()
    assert moved.account == "b" and all(f"FACT-{n}" in rig.last().text for n in range(4)) and not rig.refusals()
    rig.admin("forget", {"session": rig.name}, proxy=then).raise_for_status()
    assert not rig.redis_keys("chain")


@both_ways
@on("responses")
def test_reasoning_that_one_saw_made_is_removed_by_the_other(rig, first, then):
    talk = rig.conversation(first, store=False, **REASONING)
    talk.say()
    talk.url = rig.url(then)
    rig.set("a", used=1)
    assert talk.say().account == "b" and rig.tried() == "a a b"


@both_ways
@every_api
@combo(a=Account(window=16_000))
def test_a_compaction_is_not_paid_for_again(rig, first, then):
    talk = rig.conversation(first)
    talk.work(30, said=600, read=200)
    assert "compacted" in talk.say().actions and (paid := len(rig.summaries()))
    talk.url = rig.url(then)
    assert "compacted" in talk.say().actions and len(rig.summaries()) == paid and "FACT-000" in rig.last().text
