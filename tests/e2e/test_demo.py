"""`context-relay demo`, run as a user runs it."""

import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import httpx

from litellm_context_relay.demo import story
from tests.support.conversation import Conversation


def test_the_demo_plays_both_acts_serves_a_client_when_kept_and_clears_up(tmp_path):
    command = [Path(sys.executable).with_name("context-relay"), "demo", "--keep"]
    env = {"HOME": str(tmp_path), "TMPDIR": str(tmp_path), "LANG": "C.UTF-8"}
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, encoding="utf-8") as demo:
        try:
            shown = ""
            while "/context-relay/ui" not in shown:
                line = demo.stdout.readline()
                assert line, shown
                shown += line
            facts = dict(re.findall(r"^  (proxy|key|model|page) +(\S+)$", shown, re.MULTILINE))
            reply = Conversation(facts["proxy"], facts["key"], facts["model"], "messages", stream=True).say()
            page = httpx.get(facts["page"], trust_env=False, timeout=90)
            admin = {"headers": {"authorization": f"Bearer {facts['key']}"}, "trust_env": False, "timeout": 90}
            waiting = httpx.get(f"{facts['proxy']}/context-relay/handoffs", **admin).json()["handoffs"]
        finally:
            demo.send_signal(signal.SIGTERM)
        assert demo.wait() == 0
    assert "simulated" in shown and "<context_handoff>" in shown
    assert re.search(r"personal .* switched, handoff\n", shown) and re.search(r"local .* switched, compacted\n", shown)
    quoted = re.search(r"```text\n(.*?)```", (Path(__file__).parents[2] / "README.md").read_text(), re.DOTALL)[1]
    turns = [re.findall(r"^ \d .*\S", text, re.MULTILINE) for text in (quoted, shown)]
    assert turns[0] == turns[1] != []
    assert reply.account == "work" and page.status_code == 200
    assert [(handoff["sessionId"], handoff["fromAccount"]) for handoff in waiting] == [("review", "personal")]
    progress = waiting[0]["taskProgress"]
    assert progress and any(progress in f"{step.ask} {step.answer}" for step in story.SECOND_SESSION)
    with socket.socket() as probe:
        assert probe.connect_ex(("127.0.0.1", httpx.URL(facts["proxy"]).port)) != 0
    assert not list(tmp_path.iterdir())
