"""LiteLLM's logging and billing for a reply of several rounds. One logging object serves for one successful call."""

import copy
import uuid
from datetime import datetime
from typing import Any

import litellm
from litellm.litellm_core_utils.internal_call_metadata import without_budget_reservation
from litellm.proxy import common_request_processing as processing

from litellm_context_relay.core.records import Json
from litellm_context_relay.proxy.routers.calls import ComboCall
from litellm_context_relay.wire.joining.joiner import changed
from litellm_context_relay.wire.reader import peek

_LOGGER = "litellm_logging_obj"
_CALLERS_CALLBACKS = (
    "dynamic_input_callbacks",
    "dynamic_success_callbacks",
    "dynamic_async_success_callbacks",
    "dynamic_failure_callbacks",
    "dynamic_async_failure_callbacks",
)
_GUARDRAIL_RESULTS = "standard_logging_guardrail_information"
"""These hold what the guardrails cost, which is billed with the first round."""


class RoundLogs:
    """The first round uses the request's own logging object, and each later one gets a new one."""

    def __init__(self, call: ComboCall) -> None:
        self._call, self._first = call, call.kwargs.get(_LOGGER)
        self._tags = list(call.metadata.get("tags") or ())  # before an attempt adds its deployment's
        self._newest = self._first
        self._shown: list[object] = []

    def for_next_round(self) -> Json:
        """The fields that make a call one of its own, for the same caller and under the same logging rules."""
        call, first = self._call, self._first
        if first is None:
            return {}
        call_id = str(uuid.uuid4())
        # The reservation is the first round's: a second call would release it, and go unbilled itself.
        metadata = without_budget_reservation(call.metadata) | {"tags": list(self._tags)}
        metadata.pop(_GUARDRAIL_RESULTS, None)
        metadata |= {"litellm_call_id": call_id} if "litellm_call_id" in metadata else {}
        fields = {"litellm_call_id": call_id, "litellm_trace_id": first.litellm_trace_id}
        fields[call.router_call.metadata_field] = metadata
        kwargs = {name: value for name, value in call.kwargs.items() if name not in (_LOGGER, "original_function")}
        self._newest, _ = litellm.utils.function_setup(
            call.name, litellm.utils.Rules(), datetime.now(), **kwargs | fields
        )
        for name in _CALLERS_CALLBACKS:
            setattr(self._newest, name, copy.copy(getattr(first, name)))
        if self._is_guarded:  # guardrails mask or block the joined reply, and the logs hold the rounds' own
            first.standard_callback_dynamic_params["turn_off_message_logging"] = True
        self._newest.standard_callback_dynamic_params.update(first.standard_callback_dynamic_params)
        return fields | {_LOGGER: self._newest}

    def release_first(self) -> None:
        """With a post-call guardrail, a whole first round is logged only once the reply has passed it, or here."""
        processing.ProxyBaseLLMRequestProcessing._flush_deferred_async_logging(self._first, exception_raised=False)

    async def bill_abandoned(self, stream: object) -> None:
        """What the proxy does for the first round when its client leaves."""
        await processing._bill_partial_streamed_spend_on_disconnect({_LOGGER: self._newest}, stream)

    def with_total_cost(self, joined: Any, responses: list[object]) -> object:
        """The proxy reads its cost header from the response."""
        costs = [_hidden_params(each).get("response_cost") or 0 for each in responses]
        if any(costs[:-1]):
            return changed(joined, _hidden_params=_hidden_params(joined) | {"response_cost": sum(costs)})
        return joined

    def note_shown(self, chunk: object) -> None:
        if self._call.api == "chat" and self._is_guarded:
            self._shown.append(chunk)

    def show_guardrails_all_rounds(self) -> None:
        """Some guardrails see a chat stream only afterwards, in the response that is kept for the first round's log."""
        kept = getattr(self._first, "_deferred_stream_complete_args", None)
        if self._newest is not self._first and self._shown and kept and isinstance(kept[0], litellm.ModelResponse):
            kept[0].choices = litellm.stream_chunk_builder(self._shown).choices

    @property
    def _is_guarded(self) -> bool:
        return any(getattr(self._first, name, None) for name in ("defer_async_logging", "_on_deferred_stream_complete"))


def _hidden_params(response: object) -> Json:
    found = peek(response, "_hidden_params") or getattr(response, "_hidden_params", None)
    return found if isinstance(found, dict) else {}
