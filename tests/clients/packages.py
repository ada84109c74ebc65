"""Installs the clients from npm into an ignored folder of the checkout, once for each version."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

CACHE = Path(__file__).parents[2] / ".clients_cache"
PINNED = {
    "codex": ("@openai/codex", "0.177.3"),
    "claude": ("@anthropic-ai/claude-code", "2.1.358"),
    "opencode": ("opencode-ai", "1.19.5"),
    "pi": ("@earendil-works/pi-coding-agent", "1.11.0"),
    "ai": ("ai", "7.1.5", "@ai-sdk/openai-compatible@3.0.103"),
}
"""Each program's package and version, and any other package that it needs."""


def installed(program):
    """The folder that holds `program`."""
    if program == "python":  # the project's own environment has both SDKs
        return Path(sys.executable).parent
    package, version, *others = PINNED[program]
    folder = CACHE / f"{program}-{version}"
    done = folder / "installed"
    if not done.exists():
        if not shutil.which("npm"):
            pytest.fail("These tests need Node.js 22.19 or newer, with npm.", pytrace=False)
        folder.mkdir(parents=True, exist_ok=True)
        options = ["--prefix", str(folder), "--no-package-lock", "--no-audit", "--no-fund"]
        subprocess.run(["npm", "install", *options, f"{package}@{version}", *others], check=True, cwd=folder)
        done.touch()
    return folder / "node_modules" / ".bin"
