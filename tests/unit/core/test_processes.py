import os
import socket
import subprocess
import sys

import pytest

from litellm_context_relay.core.processes import HOST, Server, StartError, free_port
from tests.support.rig import eventually

PARENT = """
import sys, time
from pathlib import Path
from litellm_context_relay.core.processes import Server

port = sys.argv[1]
server = Server("files", [sys.executable, "-m", "http.server", "-b", "127.0.0.1", port], int(port), Path.cwd()).wait()
print("up", flush=True)
time.sleep(60)
"""


def is_closed(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) != 0


def test_a_server_ends_when_its_parent_is_killed(tmp_path):
    port = free_port()
    with subprocess.Popen([sys.executable, "-c", PARENT, str(port)], cwd=tmp_path, stdout=subprocess.PIPE) as parent:
        assert parent.stdout.readline() == b"up\n" and not is_closed(port)
        parent.kill()
    assert eventually(lambda: is_closed(port))


def test_a_failed_start_shows_the_output_and_the_server_had_none_of_our_environment(tmp_path, monkeypatch):
    monkeypatch.setitem(os.environ, "OPENAI_API_KEY", "not-for-children")
    with Server("shell", ["env"], free_port(), tmp_path) as server, pytest.raises(StartError) as failure:
        server.wait()
    assert f"HOME={tmp_path}" in str(failure.value) and "not-for-children" not in str(failure.value)
