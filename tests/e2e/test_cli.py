"""The installed command, in an empty environment, against a real proxy."""

import json
import os
import pty
import signal
import subprocess
from contextlib import suppress

import pytest

from litellm_context_relay.core.processes import free_port
from tests.support.operating import BEHIND_A_GATEWAY, COMMAND, ROOT, bare_environment, combo_status, run_command, states
from tests.support.rig import ADMIN, ALICE, BOB, Account, combo, proxy, two_proxies

pytestmark = two_proxies


@pytest.fixture
def env(rig, tmp_path):
    return bare_environment(tmp_path, LITELLM_PROXY_URL=rig.url(1), LITELLM_PROXY_API_KEY=ADMIN)


@pytest.fixture
def relay(env):
    def output(*arguments):
        done = run_command(*arguments, env=env)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    return output


def on_a_terminal(env, *arguments, until=None):
    """What the command draws. With `until`, it gets Ctrl-C once it has drawn that."""
    ours, theirs = pty.openpty()
    terminal = env | {"TERM": "xterm-256color", "COLUMNS": "140"}
    with subprocess.Popen([COMMAND, *arguments], env=terminal, stdin=subprocess.DEVNULL, stdout=theirs) as process:
        os.close(theirs)
        drawn = b""
        with suppress(OSError):  # how Linux ends a terminal's output
            while chunk := os.read(ours, 65536):
                drawn += chunk
                if until and until.encode() in drawn:
                    process.send_signal(signal.SIGINT)
                    until = None
    os.close(ours)
    assert process.returncode == 0
    return drawn.decode()


def test_status_is_plain_in_a_pipe_drawn_on_a_terminal_and_json_on_request(rig, env, relay):
    rig.set("a", used=1, resets_in=2 * 3600 + 14 * 60 + 50)
    rig.set("b", used=0.5)
    rig.conversation().say()

    plain = relay("status", "--combo", rig.name)
    assert f"new sessions go to {rig.id('b')}" in plain and plain.isascii() and "\x1b" not in plain
    a, b = (next(line for line in plain.splitlines() if line.startswith(rig.id(name))) for name in "ab")
    assert "cooling_down" in a and "resets in 2h 14m" in a and "50%" in b
    drawn = on_a_terminal(env, "status", "--combo", rig.name, "--watch", until="Store:")
    assert "━" in drawn and "\x1b[" in drawn and "50%" in drawn
    assert json.loads(relay("status", "--combo", rig.name, "--json"))["combos"][0]["serving"] == [rig.id("b")]


def test_a_watch_sees_a_change(rig, env):
    command = [COMMAND, "status", "--combo", rig.name, "--watch", "--json"]
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE) as watch:
        try:
            seen = (json.loads(line)["combos"][0]["accounts"][0]["state"] for line in watch.stdout)
            assert next(seen) == "ready"
            rig.admin("disable", {"account": rig.id("a")})
            assert "disabled" in seen
        finally:
            watch.kill()


def test_each_order_reaches_the_proxy(rig, relay):
    talk, a = rig.conversation(session=rig.name), rig.id("a")
    rig.set("a", used=1)
    talk.say()
    assert "spent quota" in relay("explain", rig.name)
    for name, state in [("reset", "ready"), ("disable", "disabled"), ("enable", "ready")]:
        assert relay(name, a).startswith("Done: ") and states(rig)[0] == state

    relay("use", rig.name, rig.id("c"), "--session", rig.name)
    assert talk.say().account == "c" and f"{rig.id('b')} -> {rig.id('c')}" in relay("events", "--session", rig.name)
    relay("use", rig.name, "--undo", "--session", rig.name)
    assert json.loads(relay("explain", rig.name, "--json"))["preferred"] == {}
    for name, mode in [("observe", "observe"), ("config", "on")]:
        relay("mode", name, "--combo", rig.name)
        assert combo_status(rig)["mode"] == mode
    assert json.loads(relay("forget", rig.name, "--json"))["deleted"] > 0


def test_one_row_of_sessions_is_explained_and_forgotten_by_its_caller(rig, relay):
    rig.conversation(session=rig.name, user=f"ida-{rig.name}").say()
    rig.set("a", used=1)
    rig.conversation(session=rig.name, key=BOB).say()
    (row,) = json.loads(relay("sessions", "--search", f"ida-{rig.name}", "--json"))["sessions"]
    only = ("--combo", rig.name, "--caller", row["caller"])
    assert f"ida-{rig.name} via" in relay("sessions", "--combo", rig.name)
    assert rig.id("a") in relay("events", "--user", f"ida-{rig.name}")
    assert f"served by {rig.id('a')}" in relay("explain", rig.name, *only).splitlines()[0]
    relay("forget", rig.name, *only)
    assert [left["account"] for left in rig.admin(f"sessions?combo={rig.name}").json()["sessions"]] == [rig.id("b")]


@combo(a=Account(window=8000))
def test_explain_says_how_an_account_that_is_too_small_came_to_serve(rig, relay):
    talk = rig.conversation(session=rig.name)
    talk.work(12)
    talk.say()
    verdict = relay("explain", rig.name).splitlines()[-1]
    assert "served, compacted" in verdict and "context too large for target model" in verdict


def test_a_users_text_cannot_drive_the_terminal(rig, env, relay):
    rig.with_handoff()
    (key,) = rig.redis_keys("handoff")
    summary = "one\x1b]0;title\x07\x1b[2J [blink]two[/blink]\ud83d\r\nthree"
    rig.redis.set(key, json.dumps(rig.handoffs()[0] | {"summary": summary}), keepttl=True)
    for shown in (relay("handoffs", "--combo", rig.name), on_a_terminal(env, "handoffs", "--combo", rig.name)):
        assert "Summary: one [blink]two[/blink]  three" in shown


def test_each_mistake_is_explained_in_one_line(rig, env):
    mistakes = {
        ("status", "--url", f"http://127.0.0.1:{free_port()}"): "Cannot reach",
        ("status", "--url", f"{rig.url()}/elsewhere"): "has no context relay",
        ("status", "--key", "sk-wrong"): "did not take the key",
        ("status", "--key", ALICE): "for proxy admins",
        ("status", "--key", ""): "No key was given",
        ("disable", rig.id("aa")): f"Did you mean '{rig.id('a')}'?",
    }
    for arguments, explanation in mistakes.items():
        done = run_command(*arguments, env=env)
        (line,) = done.stderr.splitlines()
        assert (done.returncode, done.stdout) == (1, "") and explanation in line and "sk-" not in line


@proxy(BEHIND_A_GATEWAY)
def test_the_url_may_have_a_root_path_and_a_clients_ending(rig, relay):
    assert rig.id("a") in relay("status", "--url", f"{rig.url().removeprefix('http://')}{ROOT}/v1/")
