"""A small coding client on the official OpenAI SDK. It knows nothing of the relay but its reply headers."""

import json
from dataclasses import dataclass
from typing import Any

import openai

from litellm_context_relay.demo import story

TIMEOUT = 180
"""Seconds for any one step. On a busy machine, the first use of a route can take many."""


@dataclass(frozen=True)
class RelayHeaders:
    """The `x-context-relay-*` headers of one reply."""

    account: str
    actions: frozenset[str]
    reason: str


class CodingClient:
    """Keeps a history, and answers the model's `read_file` calls."""

    def __init__(self, proxy_url: str, key: str, session: str = "demo") -> None:
        self._sdk = openai.OpenAI(
            base_url=f"{proxy_url}/v1",
            api_key=key,
            max_retries=0,
            timeout=TIMEOUT,
            default_headers={"x-session-id": session},
            http_client=openai.DefaultHttpxClient(trust_env=False),
        )
        self._messages: list[Any] = [{"role": "system", "content": story.SYSTEM}]
        self._tools: list[Any] = [story.READ_FILE]

    def ask(self, text: str) -> list[RelayHeaders]:
        """One user turn, with the tool calls that it leads to."""
        self._messages.append({"role": "user", "content": text})
        replies = []
        while self._messages[-1]["role"] != "assistant":
            raw = self._sdk.chat.completions.with_raw_response.create(
                model=story.COMBO, messages=self._messages, tools=self._tools
            )
            account, action, reason = (raw.headers[f"x-context-relay-{n}"] for n in ("account", "action", "reason"))
            replies.append(RelayHeaders(account, frozenset(action.replace(" ", "").split(",")) - {"none"}, reason))
            message = (
                raw.parse().choices[0].message.model_dump(include={"role", "content", "tool_calls"}, exclude_none=True)
            )
            self._messages.append(message)
            for call in message.get("tool_calls", []):
                content = story.file_text(json.loads(call["function"]["arguments"])["path"])
                self._messages.append({"role": "tool", "tool_call_id": call["id"], "content": content})
        return replies
