"""What each family of models refuses in a history that another model wrote. The model's name decides, on any host."""

import re
from itertools import pairwise

from litellm_context_relay.core.records import Json
from litellm_context_relay.demo.simulator.errors import ProviderError

THINKS_ALOUD = re.compile(r"deepseek(?!-chat)|kimi", re.IGNORECASE)
GEMINI_3 = re.compile(r"gemini-3", re.IGNORECASE)
MISTRAL = re.compile(r"(mi|dev|code|magi|mini)stral", re.IGNORECASE)
LOCAL_TEMPLATE = re.compile(r"qwen|llama", re.IGNORECASE)
NEWER_CLAUDE = re.compile(r"claude-[a-z]+-(4[-.][6-9]|[5-9])\b", re.IGNORECASE)


def is_of(family: re.Pattern[str], body: Json) -> bool:
    return bool(family.search(str(body.get("model"))))


def check(body: Json) -> None:
    """Raises ProviderError if the model of this Chat Completions or Messages request would refuse its history."""
    messages = body["messages"]
    roles = [message["role"] for message in messages]
    steps = _steps_of_the_open_loop(messages)
    thinks = is_of(THINKS_ALOUD, body) and (body.get("thinking") or {}).get("type") != "disabled"
    if thinks and not all(step.get("reasoning_content") for step in steps):
        raise ProviderError(400, "The `reasoning_content` in the thinking mode must be passed back to the API.")
    if is_of(GEMINI_3, body) and not all(_is_signed(step["tool_calls"][0]) for step in steps):
        raise ProviderError(400, "Function call is missing a thought_signature in functionCall parts.")
    if is_of(MISTRAL, body):
        for call in (call for message in messages for call in message.get("tool_calls") or []):
            if not re.fullmatch(r"[a-zA-Z0-9]{9}", call["id"]):
                raise ProviderError(
                    400, f"Tool call id was {call['id']} but must be a-z, A-Z, 0-9, with a length of 9."
                )
        if ("tool", "user") in pairwise(roles):
            raise ProviderError(400, "Unexpected role 'user' after role 'tool'")
    if is_of(LOCAL_TEMPLATE, body) and {"system", "developer"} & set(roles[1:]):
        raise ProviderError(400, "System message must be at the beginning.")
    if is_of(NEWER_CLAUDE, body) and roles[-1] == "assistant":
        rule = "The conversation must end with a user message."
        raise ProviderError(400, f"This model does not support assistant message prefill. {rule}")


def _steps_of_the_open_loop(messages: list[Json]) -> list[Json]:
    """The assistant's tool-calling messages since the user last spoke."""
    start = max((index for index, message in enumerate(messages) if message["role"] == "user"), default=0)
    return [message for message in messages[start:] if message.get("tool_calls")]


def _is_signed(call: Json) -> bool:
    return bool((call.get("extra_content") or {}).get("google", {}).get("thought_signature"))
