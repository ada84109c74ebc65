"""Starts servers, such as a LiteLLM proxy, as child processes: on loopback, with only the environment given."""

import contextlib
import os
import random
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

import yaml

from litellm_context_relay.core.records import Json

HOST = "127.0.0.1"
PORTS = (15_000, 32_000)
"""Below the ports that systems give to outgoing connections, one of which could take ours during a slow start."""
KEEP_CONNECTIONS = ("--keepalive_timeout", "3600")
"""By default the proxy and httpx both drop a connection after 5 idle seconds, and a request sent just then is reset."""
OFFLINE = {
    "LITELLM_LOCAL_MODEL_COST_MAP": "True",
    "LITELLM_LOCAL_ANTHROPIC_BETA_HEADERS": "True",
    "LITELLM_MODE": "PRODUCTION",  # Otherwise LiteLLM looks for a .env file, which could hand it real keys.
}


class StartError(Exception):
    """A server did not come up. The message ends with its output."""


def free_port() -> int:
    while True:
        port = random.SystemRandom().randrange(*PORTS)
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind((HOST, port))
            return port


class Server:
    """A child process that is to listen on `port`. It starts at once, and never outlives this process."""

    def __init__(
        self,
        name: str,
        command: Sequence[str],
        port: int,
        folder: Path,
        env: Mapping[str, str] | None = None,
        cwd: Path | None = None,
    ) -> None:
        self.name = name
        self.port = port
        self.url = f"http://{HOST}:{port}"
        self.log = folder / f"{name}-{port}.log"
        bare = {"PATH": os.environ.get("PATH", os.defpath), "HOME": str(folder), "LANG": "C.UTF-8"}
        with self.log.open("ab") as output:
            self.process = subprocess.Popen(
                command,
                cwd=cwd or folder,
                env={**bare, "PYTHONUNBUFFERED": "1", **(env or {})},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        # Our end of the pipe closes however we die, even by SIGKILL, and the guard then ends the server.
        guard = ["/bin/sh", "-c", f"read _; kill -s KILL -- -{self.process.pid}"]
        self._guard = subprocess.Popen(guard, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, start_new_session=True)

    def wait(self, seconds: float = 180) -> Self:
        """Returns once the port is open."""
        deadline = time.monotonic() + seconds
        while self.process.poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if probe.connect_ex((HOST, self.port)) == 0:
                    return self
            time.sleep(0.05)
        raise StartError(f"The {self.name} did not start. Its output ends:\n{self.output()[-3000:]}")

    def output(self) -> str:
        return self.log.read_text(errors="replace")

    def stop(self) -> None:
        if self._guard.returncode is not None:
            return
        self._guard.kill()
        self._guard.communicate()
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()


def start_proxy(
    folder: Path, config: Json, *options: str, env: Mapping[str, str] | None = None, cwd: Path | None = None
) -> Server:
    """Runs the stock `litellm --config` on `config`, which is written to `folder`."""
    port = free_port()
    path = folder / f"config-{port}.yaml"
    path.write_text(yaml.safe_dump(config, sort_keys=False))
    script = Path(sys.executable).with_name("litellm")
    program = str(script) if script.exists() else "litellm"
    command = [program, "--config", str(path), "--host", HOST, "--port", str(port), *KEEP_CONNECTIONS, *options]
    return Server("proxy", command, port, folder, {**OFFLINE, **(env or {})}, cwd)
