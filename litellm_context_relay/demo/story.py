"""The demo's accounts, and the coding job that its user and its simulated model play out."""

import random
from dataclasses import dataclass

from litellm_context_relay.core.records import Json
from litellm_context_relay.demo.simulator.control import key_for

COMBO = "coder"
NAME_FOR_CODEX = f"gpt-5.5-{COMBO}"
SYSTEM = "You are a coding assistant working in the user's repository."
RULE = "Never change the public API."
FUNCTIONS_PER_FILE = 100
READ_FILE: Json = {
    "type": "function",
    "function": {"name": "read_file", "parameters": {"type": "object", "properties": {"path": {"type": "string"}}}},
}


@dataclass(frozen=True)
class DemoAccount:
    """An account of the combo, and how the simulator starts it."""

    id: str
    model: str
    window: int
    state: Json

    def deployment(self, simulator_url: str) -> Json:
        base = simulator_url if self.model.startswith("anthropic/") else f"{simulator_url}/v1"
        return {
            "model_name": COMBO,
            "litellm_params": {"model": self.model, "api_base": base, "api_key": key_for(self.id)},
            "model_info": {"id": self.id, "max_input_tokens": self.window},
        }


WORK = DemoAccount("work", "openai/gpt-5.1", 272_000, {"quota": 400_000, "used": 0.745, "resets_in": 8100})
PERSONAL = DemoAccount(
    "personal", "anthropic/claude-sonnet-4-5", 200_000, {"quota": 400_000, "used": 0.2, "resets_in": 12_000}
)
LOCAL = DemoAccount("local", "hosted_vllm/qwen3-coder", 16_000, {"dialect": "silent"})
ACCOUNTS = (WORK, PERSONAL, LOCAL)


@dataclass(frozen=True)
class Scene:
    """One user turn: the user asks, and the model reads one file and answers."""

    ask: str
    path: str
    answer: str

    def replies(self) -> list[Json]:
        return [{"tool_calls": [{"name": "read_file", "arguments": {"path": self.path}}]}, {"text": self.answer}]


FIRST_ACT = (
    Scene(f"Add retries to the uploader. {RULE}", "src/upload.py", "I decided to retry inside the send method."),
    Scene("Back off between tries.", "src/backoff.py", "I decided on five tries, doubling from 200 ms."),
    Scene("Retry only network errors.", "src/errors.py", "Retries are done, and the tests are next."),
    Scene("Now write the tests.", "tests/test_upload.py", "Four tests pass."),
    Scene("Cover timeouts too.", "src/timeouts.py", "A timeout now counts as a network error."),
)
SECOND_ACT = (Scene("Log each retry.", "src/logs.py", "Each retry logs its number and its delay."),)
SECOND_SESSION = (
    Scene("Review the uploader. Never rename a public method.", "src/upload.py", "The retry loop is sound."),
    Scene("Check the delays.", "src/backoff.py", "I decided that the delay needs a cap."),
    Scene("Check the error list.", "src/errors.py", "The review is done, and the cap is next."),
)


def file_text(path: str) -> str:
    """Made-up source code, the same on every run."""
    pick = random.Random(path).choice
    verbs = ("open", "read", "check", "send", "close", "split", "merge", "queue", "verify", "resume")
    nouns = ("chunk", "part", "header", "session", "buffer", "digest", "offset", "stream", "ticket", "batch")
    functions = []
    for _ in range(FUNCTIONS_PER_FILE):
        verb, noun, other = pick(verbs), pick(nouns), pick(verbs)
        functions.append(
            f"def {verb}_{noun}(client, {noun}, timeout=30):\n"
            f"    if {noun} is None or client.closed:\n"
            f'        raise ValueError("cannot {verb} the {noun}")\n'
            f"    result = client.{other}({noun}, timeout=timeout)\n"
            f"    client.sent += len(result.data)\n"
            f"    return result\n"
        )
    return f"# {path}\n\n" + "\n\n".join(functions)
