"""Writes what the relay did to a request into its row of LiteLLM's spend log."""

from litellm_context_relay.core.records import Json
from litellm_context_relay.events.event import Headline
from litellm_context_relay.relay.turn import Turn


class SpendNote:
    """What a turn did, for LiteLLM's logging, which runs in a task of its own and may be early or late."""

    def __init__(self, turn: Turn, call_id: object) -> None:
        self._turn: Turn | None = turn
        self._call_id = call_id
        self._headline: Headline | None = None

    def end_turn(self) -> None:
        """Keeps the turn's headline, and lets go of the turn, which holds the whole history."""
        self._headline, self._turn = self._latest(), None

    def add_to_success(self, logged: Json) -> None:
        """`logged` is what LiteLLM gives its loggers. It may be that of another call, such as a guardrail's."""
        if logged.get("litellm_call_id") != self._call_id:
            return
        params, payload = logged.get("litellm_params") or {}, logged.get("standard_logging_object") or {}
        self._add_to(params.get("litellm_metadata") or params.get("metadata"))
        self._add_to(payload.get("metadata"))

    def add_to_failure(self, request: Json) -> None:
        """`request` is the proxy's own copy. It makes a failed request's row from `metadata`, on every API."""
        if request.get("metadata") is None:
            request["metadata"] = {}
        self._add_to(request["metadata"])

    def _latest(self) -> Headline | None:
        return self._turn.headline if self._turn else self._headline

    def _add_to(self, metadata: object) -> None:
        if (headline := self._latest()) and isinstance(metadata, dict):
            # A new dictionary, since the old one may be the key's or the team's own.
            others = metadata.get("spend_logs_metadata")
            metadata["spend_logs_metadata"] = (others if isinstance(others, dict) else {}) | _note_of(headline)


def _note_of(headline: Headline) -> Json:
    return {
        "context_relay": {
            "account": headline.account,
            "action": headline.action,
            "reason": headline.reason,
            "tokens_before": headline.tokens_before,
            "tokens_after": headline.tokens_after,
        }
    }
