"""What providers refuse in a history that another one wrote."""

import re
from typing import Protocol

from litellm_context_relay.core.records import Api

PLAIN_CALL_ID = re.compile(r"[A-Za-z0-9_-]{1,40}")
"""What every provider but Mistral takes."""

_OPENAI_CHAT = re.compile(r".{1,40}", re.DOTALL)
_OPENAI_RESPONSES = re.compile(r".{1,64}", re.DOTALL)
_ANTHROPIC = re.compile(r"[A-Za-z0-9_-]+")
_BEDROCK = re.compile(r"[A-Za-z0-9_.:-]{1,64}")
_CLAUDE_ON_BEDROCK = re.compile(r"[A-Za-z0-9_-]{1,64}")
_MISTRAL = re.compile(r"[A-Za-z0-9]{9}")

_CHAT_ONLY = frozenset({"cerebras", "deepseek", "gemini", "groq", "mistral", "ollama", "ollama_chat", "vertex_ai"})


class Target(Protocol):
    """The parts of an account that decide its dialect. `Account` itself lies in a higher layer."""

    @property
    def provider(self) -> str: ...
    @property
    def model(self) -> str: ...
    @property
    def mode(self) -> str | None: ...


def is_claude(account: Target) -> bool:
    return account.provider == "anthropic" or "claude" in account.model.lower()


def reads_compactions(account: Target) -> bool:
    """False where LiteLLM is known to turn a Responses request into a chat one, which has no place for the item."""
    return account.provider not in _CHAT_ONLY and not is_claude(account)


def keeps_responses(account: Target) -> bool:
    """False where a `previous_response_id` is known to find nothing at the provider that answered."""
    return reads_compactions(account) and account.provider != "chatgpt"


def call_id_rule(account: Target, api: Api) -> re.Pattern[str] | None:
    """The tool-call ids that the account takes; None if it is not known to refuse any."""
    if account.provider in ("mistral", "codestral"):
        return _MISTRAL
    if account.provider.startswith("bedrock"):
        return _CLAUDE_ON_BEDROCK if is_claude(account) else _BEDROCK
    if account.provider in ("openai", "azure", "chatgpt"):
        responses = api == "responses" or account.provider == "chatgpt" or account.mode == "responses"
        return _OPENAI_RESPONSES if responses else _OPENAI_CHAT
    return _ANTHROPIC if is_claude(account) else None
