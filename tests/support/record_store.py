"""Dumps every kind of stored record from a real run: `python -m tests.support.record_store tests/store/format_1`.

A kind that has its file already is left alone, since the point of a fixture is that it stays as it was written.
"""

import json
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from litellm_context_relay.demo.simulator.control import Control, start_simulator
from tests.support.deployment import kinds, stored
from tests.support.fleet import Combo, Fleet
from tests.support.rig import Account, ProxySetup, Rig, eventually

QUOTA = {"context_relay": {"quota": {"requests": 1000, "window": "5h"}}}
ACCOUNTS = {"a": Account(info=QUOTA), "b": Account(window=None), "c": Account(window=3000)}
REASONING = {"reasoning": {"effort": "low"}, "include": ["reasoning.encrypted_content"]}


def story(rig):
    """Yields whenever there is something in Redis that will soon be gone."""
    rig.conversation(session=None, api="chat").say("Name this project.")
    rig.conversation(session="upload").say([{"type": "input_file", "file_id": "file-report"}])
    rig.set("a", used=0.9, summary_fault="rubbish")
    rig.conversation(session="unlucky", api="chat").say("Fix the parser.")
    eventually(lambda: rig.redis_keys("backoff"))
    rig.set("a", summary_fault="hang")
    talk = rig.conversation(chained=True, prompt_cache_key="main", **REASONING)
    talk.user("Rename the loader in src/config.py. We decided to keep the old name as an alias. Größe: 5 €.")
    talk.assistant("Understood.").work(8, said=300, read=150)
    talk.say("The tests are next.")
    eventually(lambda: rig.redis_keys("lock"))
    yield
    rig.set("a", summary_fault=None)
    eventually(rig.handoffs)
    yield
    rig.set("a", used=1)
    rig.set("b", window=2000)
    assert talk.say().actions == {"switched", "handoff", "replayed", "compacted"}
    rig.admin("use", {"combo": rig.name, "account": rig.id("c"), "session": "main"}).raise_for_status()
    rig.admin("use", {"combo": rig.name, "account": rig.id("c")}).raise_for_status()
    rig.admin("disable", {"account": rig.id("b")}).raise_for_status()
    rig.admin("mode", {"mode": "observe", "combo": rig.name}).raise_for_status()
    rig.redis.hset("context_relay:orders", "disabled:removed", 1)
    eventually(lambda: kinds(stored(rig.redis)) >= {"history", "orphans", "report"}, 40)
    yield


def record():
    spec, found = Combo("coder", ACCOUNTS, "responses", {}, {}, {}), {}
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        control = Control(stack.enter_context(start_simulator(folder)).wait().url)
        fleet = Fleet(ProxySetup(), [spec], control.url, folder)
        stack.callback(fleet.stop)
        fleet.proxies[0].wait()
        rig = Rig(spec, fleet, control, "responses", False)
        for _ in story(rig):
            now = {key: {"type": rig.redis.type(key), "value": value} for key, value in stored(rig.redis).items()}
            found |= {key: entry for key, entry in now.items() if entry["type"] != "none"}  # else it has just gone
    return dict(sorted(found.items()))


if __name__ == "__main__":
    dump = record()
    for kind in sorted(kinds(dump)):
        if not (path := Path(sys.argv[1], f"{kind}.json")).exists():
            path.write_text(json.dumps({key: dump[key] for key in dump if kinds([key]) == {kind}}, indent=1) + "\n")
            print(f"Wrote {path}")
