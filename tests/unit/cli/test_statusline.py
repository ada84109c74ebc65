import json
import socket
import subprocess

import pytest

from litellm_context_relay.cli.statusline import _key_for, line
from tests.support.operating import COMMAND, bare_environment

OWN = {
    "now": "2030-01-01T12:00:00Z",
    "label": "local",
    "model": "ollama/qwen3-coder",
    "window": 32_768,
    "used": None,
    "actions": [],
    "tokens_before": None,
    "tokens_after": None,
    "waiting_for": None,
}
WORK = {"label": "work", "back_at": "2030-01-01T14:00:00Z"}
NOWHERE = {"label": None, "model": None, "window": None}


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"used": 0.2}, "local · qwen3-coder · 32k"),
        ({"used": 0.9, "window": 1_047_576}, "local · qwen3-coder · 1M · 90% used"),
        (
            {"tokens_before": 96_400, "tokens_after": 20_000, "waiting_for": WORK},
            "local · qwen3-coder · 32k · shortened from 96k · work back in 2h",
        ),
        (NOWHERE | {"waiting_for": WORK}, "no account · work back in 2h"),
        (NOWHERE | {"actions": ["fallback"]}, "fallback"),
    ],
)
def test_the_line(fields, expected):
    assert line(OWN | fields) == expected


def test_claude_codes_key_goes_only_where_claude_code_sends_it(monkeypatch):
    for name in ("ANTHROPIC_BASE_URL", "ANTHROPIC_AUTH_TOKEN", "LITELLM_PROXY_API_KEY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("ANTHROPIC_API_KEY", "sk-dummy")
    assert _key_for("http://127.0.0.1:4000") == ""
    monkeypatch.setenv("ANTHROPIC_BASE_URL", "http://127.0.0.1:4000/")
    assert (_key_for("http://127.0.0.1:4000"), _key_for("http://127.0.0.1:4001")) == ("sk-dummy", "")


def test_it_is_quiet_when_the_proxy_never_answers_and_nobody_writes_to_its_input(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        command = [COMMAND, "statusline", "--url", f"127.0.0.1:{silent.getsockname()[1]}"]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with subprocess.Popen(command, env=bare_environment(tmp_path), **pipes) as process:
            assert (process.wait(60), process.stdout.read(), process.stderr.read()) == (0, b"", b"")
    told = subprocess.run(
        [*command, "-v"], env=bare_environment(tmp_path), input=json.dumps([]), capture_output=True, text=True
    )
    assert told.returncode == 1 and "Cannot reach" in told.stderr
