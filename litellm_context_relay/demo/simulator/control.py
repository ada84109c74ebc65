"""Starts the simulator, and sets its controls."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import httpx

from litellm_context_relay.core.processes import Server, free_port
from litellm_context_relay.core.records import Json
from litellm_context_relay.demo.simulator.provider import Call


def start_simulator(folder: Path) -> Server:
    port = free_port()
    command = [sys.executable, "-m", "litellm_context_relay.demo.simulator", str(port)]
    return Server("simulator", command, port, folder)


def key_for(account: str) -> str:
    return f"sk-sim-{account}"


class Control:
    """Changes a running simulator's accounts, and reads its log."""

    def __init__(self, url: str) -> None:
        self.url = url
        self._http = httpx.Client(base_url=f"{url}/control", trust_env=False, timeout=60)

    def set(self, account: str, **fields: Any) -> None:
        """Changes the named fields of `settings.SimulatorSettings`."""
        self._send("POST", "/accounts", json={account: fields})

    def script(self, accounts: Sequence[str], replies: Sequence[Json]) -> None:
        """Gives the accounts one queue of `settings.ScriptedReply`, in place of any that they had."""
        self._send("POST", "/script", json={"accounts": list(accounts), "replies": list(replies)})

    def accounts(self) -> dict[str, Json]:
        return dict(self._send("GET", "/accounts"))

    def calls(self, prefix: str = "", after: int = 0) -> list[Call]:
        return [Call(**fields) for fields in self._send("GET", "/calls", params={"prefix": prefix, "after": after})]

    def close(self) -> None:
        self._http.close()

    def _send(self, method: str, path: str, **options: Any) -> Any:
        response = self._http.request(method, path, **options)
        if response.is_error:
            raise ValueError(f"The simulator refused {path}: {response.text}")
        return response.json()
