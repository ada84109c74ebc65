"""Writes what the relay did to a request into its row of LiteLLM's spend log."""

from litellm_context_relay.core.records import Json
from litellm_context_relay.proxy import state
from litellm_context_relay.proxy.http.exchange import HttpExchange
from litellm_context_relay.wire.values import mapping

_NOTED = ("account", "action", "reason", "tokens_before", "tokens_after")


def note_success(logged: Json) -> None:
    """`logged` is what LiteLLM gives its loggers. It may be that of another call, such as a guardrail's."""
    http = state.request().http
    if http and http.call_id == logged.get("litellm_call_id") and (note := _note(http)):
        params, payload = logged.get("litellm_params") or {}, logged.get("standard_logging_object") or {}
        _add(note, params.get("litellm_metadata") or params.get("metadata"))
        _add(note, payload.get("metadata"))


def note_failure(request: Json) -> None:
    """`request` is the proxy's own copy. It makes a failed request's row from `metadata`, on every API."""
    http = state.request().http
    if http and (note := _note(http)):
        if request.get("metadata") is None:
            request["metadata"] = {}
        _add(note, request["metadata"])


def _note(http: HttpExchange) -> Json | None:
    """None for a request that had no turn."""
    line = http.latest_headline() if http.call_id is not None else None
    return {name: getattr(line, name) for name in _NOTED} if line else None


def _add(note: Json, metadata: object) -> None:
    if isinstance(metadata, dict):
        # A new dictionary, since the old one may be the key's or the team's own.
        metadata["spend_logs_metadata"] = mapping(metadata.get("spend_logs_metadata")) | {"context_relay": note}
