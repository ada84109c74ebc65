"""What each family of models refuses in a history that another model wrote. The model's name decides, on any host."""

import re
from collections.abc import Callable

from litellm_context_relay.core.records import Json
from litellm_context_relay.demo.simulator.errors import ProviderError

THINKS_ALOUD = re.compile(r"deepseek(?!-chat)|kimi", re.IGNORECASE)
GEMINI_3 = re.compile(r"gemini-3", re.IGNORECASE)
MISTRAL = re.compile(r"(mi|dev|code|magi|mini)stral", re.IGNORECASE)
LOCAL_TEMPLATE = re.compile(r"qwen|llama", re.IGNORECASE)
NEWER_CLAUDE = re.compile(r"claude-[a-z]+-(4[-.][6-9]|[5-9])\b", re.IGNORECASE)


def _steps_of_the_open_loop(messages: list[Json]) -> list[Json]:
    """The assistant's tool-calling messages since the user last spoke."""
    start = max((index for index, message in enumerate(messages) if message["role"] == "user"), default=0)
    return [message for message in messages[start:] if message.get("tool_calls")]


def _reasoning_comes_back(body: Json) -> str | None:
    thinks = (body.get("thinking") or {}).get("type") != "disabled"
    if thinks and not all(step.get("reasoning_content") for step in _steps_of_the_open_loop(body["messages"])):
        return "The `reasoning_content` in the thinking mode must be passed back to the API."
    return None


def _calls_are_signed(body: Json) -> str | None:
    for step in _steps_of_the_open_loop(body["messages"]):
        if not (step["tool_calls"][0].get("extra_content") or {}).get("google", {}).get("thought_signature"):
            return "Function call is missing a thought_signature in functionCall parts."
    return None


def _ids_have_nine_characters(body: Json) -> str | None:
    for call in (call for message in body["messages"] for call in message.get("tool_calls") or []):
        if not re.fullmatch(r"[a-zA-Z0-9]{9}", call["id"]):
            return f"Tool call id was {call['id']} but must be a-z, A-Z, 0-9, with a length of 9."
    return None


def _no_user_after_a_tool(body: Json) -> str | None:
    roles = " ".join(message["role"] for message in body["messages"])
    return "Unexpected role 'user' after role 'tool'" if "tool user" in roles else None


def _one_system_message(body: Json) -> str | None:
    late = any(message["role"] in ("system", "developer") for message in body["messages"][1:])
    return "System message must be at the beginning." if late else None


def _no_prefill(body: Json) -> str | None:
    if body["messages"][-1]["role"] == "assistant":
        return "This model does not support assistant message prefill. The conversation must end with a user message."
    return None


RULES: list[tuple[re.Pattern[str], Callable[[Json], str | None]]] = [
    (THINKS_ALOUD, _reasoning_comes_back),
    (GEMINI_3, _calls_are_signed),
    (MISTRAL, _ids_have_nine_characters),
    (MISTRAL, _no_user_after_a_tool),
    (LOCAL_TEMPLATE, _one_system_message),
    (NEWER_CLAUDE, _no_prefill),
]


def is_of(family: re.Pattern[str], body: Json) -> bool:
    return bool(family.search(str(body.get("model"))))


def check(body: Json) -> None:
    """Raises ProviderError if the model of this Chat Completions or Messages request would refuse its history."""
    for family, rule in RULES:
        if is_of(family, body) and (complaint := rule(body)):
            raise ProviderError(400, complaint)
