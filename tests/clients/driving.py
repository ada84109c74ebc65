"""Runs a real client on its recipe, and scripts the simulated model that it talks to."""

import os
import signal
import subprocess
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import pytest

from tests.clients.recipes import recipe
from tests.support.conversation import prose
from tests.support.rig import ALICE, ProxySetup

HUNG_AFTER = 300
"""Seconds after which a client counts as hung."""
ONLY_COMBOS = ProxySetup(for_each_combo={"router_settings": {"model_group_alias": {"gpt-5.5-{combo}": "{combo}"}}})
TASK = "Rename the config loader. FACT-task"
SMALL_WINDOW = 24_000
LAST_LINE = "the end"


@dataclass(frozen=True)
class Client:
    heading: str
    """Of its recipe."""
    program: str
    api: str
    shell: Callable[[str], dict] | None = None
    """The tool call that makes it run a command, if it has tools."""
    resume: tuple = ("--continue",)
    options: tuple = ()
    env: dict = field(default_factory=dict)
    """With `options`, only what an unattended, offline run needs beyond the recipe."""
    model: str | None = None
    """The name that it asks for, if not the recipe's."""
    editing: tuple = ()
    """The options that let it change files and search the web."""


def tool(name, command_field, **more):
    return lambda command: {"name": name, "arguments": {command_field: command, **more}}


CODEX_OFF = (
    "check_for_update_on_startup",
    "analytics.enabled",
    "feedback.enabled",
    "features.plugins",
    "features.apps",
)
OPENCODE_OFF = ("AUTOUPDATE", "MODELS_FETCH", "DEFAULT_PLUGINS", "LSP_DOWNLOAD")
CODEX = Client(
    "Codex",
    "codex",
    "responses",
    tool("exec_command", "cmd"),
    resume=("resume", "--last"),
    options=("--skip-git-repo-check", *(f"--config={name}=false" for name in CODEX_OFF)),
    editing=("--sandbox=workspace-write",),
)
CLIENTS = {
    "codex": CODEX,
    "codex-built-in": replace(CODEX, heading="Codex with its built-in provider"),
    "claude": Client(
        "Claude Code",
        "claude",
        "messages",
        tool("Bash", "command"),
        options=("--permission-mode=default", "--allowedTools=Bash(cat:*)"),
        editing=("--allowedTools=Edit,WebSearch",),
        env={"CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1"},
    ),
    "opencode": Client(
        "opencode",
        "opencode",
        "chat",
        tool("bash", "command", description="Read a file"),
        env={f"OPENCODE_DISABLE_{name}": "1" for name in OPENCODE_OFF} | {"npm_config_offline": "true"},
    ),
    "pi": Client("pi", "pi", "chat", tool("bash", "command"), env={"PI_OFFLINE": "1"}),
    "openai-sdk": Client("OpenAI SDK", "python", "chat"),
    "anthropic-sdk": Client("Anthropic SDK", "python", "messages"),
    "vercel-sdk": Client("Vercel AI SDK", "ai", "chat"),
}


def using(*names):
    """Runs a test with each client, on accounts that speak the client's own API unless the test says otherwise."""
    return pytest.mark.parametrize(("client", "api"), [(CLIENTS[name], CLIENTS[name].api) for name in names], ids=names)


every_client = using("codex", "claude", "opencode", "pi")


@dataclass(frozen=True)
class Outcome:
    status: int
    printed: str
    log: str


class Agent:
    """One client in a project folder, with an empty environment and a home of its own."""

    def __init__(self, client, programs, rig, folder):
        self.client, self._rig, self._folder = client, rig, folder
        self._recipe = recipe(client.heading, rig.url(), rig.name, client.model)
        self.project, home = folder / "project", folder / "home"
        for path in (self.project, home):
            path.mkdir()
        for name, text in self._recipe.files.items():
            (home / name).parent.mkdir(parents=True, exist_ok=True)
            (home / name).write_text(text)
        if client.program == "ai":  # a library, which Node.js looks for beside the script
            (home / "node_modules").symlink_to(programs.parent)
        self._env = {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}", "HOME": str(home), "RELAY_KEY": ALICE}
        # Whatever a client still wants from the internet goes to the simulator, which refuses it.
        self._env |= {"HTTPS_PROXY": rig.control.url, "NO_PROXY": "127.0.0.1", **client.env}

    def reads(self, number, tokens=20, **then):
        """A scripted reply that has the client read a file. Only a real tool call can send `content(number)` back."""
        name = f"part_{number}.txt"
        (self.project / name).write_text(f"{content(number)} {prose(tokens, number)}\n")
        call = self.client.shell(f"cat {name}")
        return {"text": f"Reading {name}.", "tool_calls": [call], "needs_tools": True, "then": then}

    def reads_too_much(self, **then):
        """Reads files 0 to 14, which outgrow SMALL_WINDOW. They are many because Codex cuts each output at 10 kB."""
        return [*(self.reads(number, 1700) for number in range(14)), self.reads(14, 1700, **then)]

    def reads_notes(self):
        """A scripted reply that has the client read the file to which `adds_line` adds, as it must before an edit."""
        notes = self.project / "notes.txt"
        notes.write_text(f"{LAST_LINE}\n")
        read = {"name": "Read", "arguments": {"file_path": str(notes)}}
        call = read if self.client.program == "claude" else self.client.shell(f"cat {notes.name}")
        return {"tool_calls": [call], "needs_tools": True}

    def adds_line(self, line, **then):
        """A scripted reply in which Codex or Claude Code adds a line to the notes, with its own editing tool."""
        if self.client.program == "codex":
            patch = f"*** Begin Patch\n*** Update File: notes.txt\n@@\n+{line}\n {LAST_LINE}\n*** End Patch\n"
            call = {"name": "apply_patch", "arguments": patch}
        else:
            change = {"old_string": LAST_LINE, "new_string": f"{line}\n{LAST_LINE}"}
            call = {"name": "Edit", "arguments": {"file_path": str(self.project / "notes.txt"), **change}}
        return {"tool_calls": [call], "offers": call["name"], "then": then}

    def notes(self):
        """The lines that have been added."""
        return (self.project / "notes.txt").read_text().splitlines()[:-1]

    def session_files(self):
        """The conversations that Codex or Claude Code has saved."""
        return "".join(path.read_text() for path in (self._folder / "home").rglob("*.jsonl"))

    def run(self, prompt, *replies, resume=False, options=()):
        """One user turn, in which the model gives `replies` and then names its account."""
        self._rig.script(self._rig.accounts, *replies)
        arguments = [*self.client.options, *options, *(self.client.resume if resume else ()), prompt]
        printed, log = self._folder / "stdout", self._folder / "stderr"
        with printed.open("w") as stdout, log.open("w") as stderr:
            process = subprocess.Popen(
                ["/bin/sh", "-c", self._recipe.script, "sh", *arguments],
                cwd=self.project,
                env=self._env,
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
            )
        try:
            status = process.wait(HUNG_AFTER)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            print(printed.read_text()[-2000:], log.read_text()[-3000:], self.story(), sep="\n")  # shown on a failure
        return Outcome(status, printed.read_text(), log.read_text())

    def finishes(self, prompt, *replies, on, **how):
        """Runs a turn, and checks that the client succeeded and showed the answer of account `on`."""
        outcome = self.run(prompt, *replies, **how)
        assert outcome.status == 0 and f"Answered by {self._rig.id(on)}." in outcome.printed
        assert not self._rig.refusals()
        return outcome

    def turns(self, account=None):
        """The calls of the main conversation. A client's title call offers no tools."""
        return [
            call for call in self._rig.calls(account) if call.body.get("tools") or "additional_tools" in kinds(call)
        ]

    def story(self):
        """The account and status of each turn, as "a200 a429 b200"."""
        return " ".join(f"{call.account}{call.status}" for call in self.turns())


def content(number):
    return f"CONTENT-{number:02}"


def holds_once(call, *numbers):
    """Whether each file's content is there just once, outside the system text, where a handoff may name it again."""
    history = call.text.removeprefix(call.system)
    return all(history.count(f"{content(number)} ") == 1 for number in numbers)


def kinds(call):
    """The types of a Responses call's items."""
    return [item.get("type") for item in call.body.get("input", ())]
