"""The command by itself. `python -m tests.unit.cli.test_command` writes docs/command.md."""

import json
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
from click.testing import CliRunner

from litellm_context_relay.cli import main

REFERENCE = Path(__file__).parents[3] / "docs" / "command.md"
OPENING = """# The command

The output of `--help` for each command. [operations.md](operations.md) says when to use which. The exit status is 0 on
success, 1 when the proxy cannot be reached or refuses, and 2 for a mistake in the arguments.

To write this page again, run `.venv/bin/python -m tests.unit.cli.test_command`.
"""


def run(*arguments):
    env = dict.fromkeys(["LITELLM_PROXY_URL", "LITELLM_PROXY_API_KEY"]) | {"no_proxy": "*"}
    return CliRunner(env=env).invoke(main, arguments, terminal_width=100, catch_exceptions=False)


def reference():
    pages = {"context-relay": run("--help")} | {name: run(name, "--help") for name in main.commands}
    return OPENING + "".join(f"\n## {name}\n\n```text\n{page.output}```\n" for name, page in pages.items())


@pytest.fixture
def server():
    """Not a LiteLLM proxy: it gives its `replies` in turn, and notes what it was `asked`."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, body = http.replies.pop(0)
            http.asked.append(self.path)
            self.send_response(status)
            self.send_header("location", "/moved")
            self.end_headers()
            self.wfile.write(body.encode())

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        http.url, http.replies, http.asked = f"http://127.0.0.1:{http.server_port}", [], []
        threading.Thread(target=http.serve_forever, args=[0.01], daemon=True).start()
        yield http
        http.shutdown()


def test_the_reference_is_up_to_date():
    assert REFERENCE.read_text() == reference(), "run: python -m tests.unit.cli.test_command"


def test_starting_loads_nothing_heavy():
    script = "import sys, litellm_context_relay.cli; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert not loaded & {"litellm", "pydantic", "httpx", "rich", "redis", "tiktoken", "yaml", "asyncio"}


@pytest.mark.parametrize(
    "url", ["", "file:///nowhere", "http://127.0.0.1:port", "http://[", "http://me:pw@127.0.0.1:1"]
)
def test_an_unusable_url_is_refused_without_being_repeated(url):
    done = run("status", "--url", url)
    assert done.exit_code == 1 and "must look like" in done.stderr and "pw" not in done.stderr


def test_a_key_that_cannot_be_a_header_is_refused_without_being_repeated(server):
    done = run("status", "--url", server.url, "--key", "sk-one\ntwo")
    assert done.exit_code == 1 and "sk-one" not in done.stderr and not server.asked


@pytest.mark.parametrize("arguments", [["coder"], ["coder", "work", "--undo"]])
def test_use_needs_either_an_account_or_undo(server, arguments):
    assert run("use", *arguments, "--url", server.url).exit_code == 2


@pytest.mark.parametrize(
    ("status", "body", "explanation"),
    [
        (200, "<html>Welcome</html>", "is not a LiteLLM proxy"),
        (200, "[]", "is not a LiteLLM proxy"),
        (302, "", "redirects elsewhere"),
        (502, "<html>Bad gateway</html>", "HTTP 502"),
        (503, '{"detail": "Redis is down.\\n\\u001b[2J"}', "Redis is down."),
    ],
)
def test_an_odd_answer_is_explained_in_one_line(server, status, body, explanation):
    server.replies = [(status, body)]
    done = run("status", "--url", server.url, "--key", "sk-dummy")
    assert done.exit_code == 1 and explanation in done.stderr and done.stderr.removesuffix("\n").isprintable()
    assert server.asked == ["/context-relay/status"]


def test_a_listing_goes_on_past_an_empty_page_and_stops_at_its_limit(server):
    pages = [([], "7"), ([1, 2], "9"), ([3], "11")]
    server.replies = [(200, json.dumps({"now": "", "handoffs": found, "next": cursor})) for found, cursor in pages]
    done = run("handoffs", "--url", server.url, "--limit", "3", "--json")
    assert json.loads(done.stdout)["handoffs"] == [1, 2, 3] and server.asked[-1].endswith("?limit=1&cursor=9")


if __name__ == "__main__":
    REFERENCE.write_text(reference())
