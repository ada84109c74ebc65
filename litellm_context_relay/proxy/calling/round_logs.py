"""LiteLLM's logging and billing for a reply of several rounds. One logging object serves for one successful call."""

import copy
import uuid
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import litellm
from litellm.litellm_core_utils.internal_call_metadata import without_budget_reservation
from litellm.proxy import common_request_processing as processing

from litellm_context_relay.core.records import Json
from litellm_context_relay.proxy.calling.attempt import hidden_params
from litellm_context_relay.proxy.routers.calls import RouterCall
from litellm_context_relay.relay.ports import Served
from litellm_context_relay.wire.joining.joiner import changed

_LOGGER = "litellm_logging_obj"
_RECOVERED_USAGE = "combined_usage_object"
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

    def __init__(self, call: RouterCall, tags: Sequence[str] = ()) -> None:
        """`tags` are the request's own, without those of a deployment."""
        self._call, self._tags = call, tags
        self._first: Any = call.kwargs.get(_LOGGER)
        self._newest = self._first
        self._shown: list[object] = []
        self._broken_first: litellm.ModelResponse | None = None
        self.fields: Json = {}
        """What the current call's attempts must send in place of the request's own. Nothing in the first."""

    def begin_call(self) -> None:
        """Makes the next call one of its own, for the same caller and under the same logging rules."""
        call, first = self._call, self._first
        if first is None:
            return
        call_id = str(uuid.uuid4())
        # The reservation is the first round's: a second call would release it, and go unbilled itself.
        metadata = without_budget_reservation(call.metadata) | {"tags": list(self._tags)}
        metadata.pop(_GUARDRAIL_RESULTS, None)
        metadata |= {"litellm_call_id": call_id} if "litellm_call_id" in metadata else {}
        fields = {"litellm_call_id": call_id, "litellm_trace_id": first.litellm_trace_id}
        fields[call.metadata_field] = metadata
        kwargs = {name: value for name, value in call.kwargs.items() if name not in (_LOGGER, "original_function")}
        self._newest, _ = litellm.utils.function_setup(
            call.name, litellm.utils.Rules(), datetime.now(), **kwargs | fields
        )
        for name in _CALLERS_CALLBACKS:
            setattr(self._newest, name, copy.copy(getattr(first, name)))
        if self.is_guarded:  # guardrails mask or block the joined reply, and the logs hold the rounds' own
            first.standard_callback_dynamic_params["turn_off_message_logging"] = True
        self._newest.standard_callback_dynamic_params.update(first.standard_callback_dynamic_params)
        self.fields = fields | {_LOGGER: self._newest}
        call.kwargs.update(self.fields)  # the operator's fallbacks are called with these

    async def note_broken(self, served: Served) -> None:
        """Bills a stream that broke. The proxy bills the first call itself if the client gets its error."""
        if self._newest is None or served.failure is None:
            return
        reply, model = served.reply, self._newest.model
        text = "".join(reply.text)
        usage = self._newest.model_call_details.get(_RECOVERED_USAGE)
        if usage is None:
            read, written = reply.input_tokens or served.estimate, litellm.token_counter(model, text=text)
            usage = litellm.Usage(prompt_tokens=read, completion_tokens=written, total_tokens=read + written)
        partial = litellm.ModelResponse(model=model, choices=[{"message": {"content": text}}], usage=usage)
        if self._newest is self._first:
            self._broken_first = partial
        else:
            await _log_success(self._newest, partial)

    async def bill_broken_first(self) -> None:
        partial, self._broken_first = self._broken_first, None
        if partial:
            await _log_success(self._first, partial)

    async def end_reply(self) -> None:
        """The reply is whole. Some guardrails see a chat stream only now, in the first call's log."""
        first = self._first
        if self._broken_first and self.is_guarded:
            first._deferred_stream_complete_args, self._broken_first = (self._broken_first, False), None
        await self.bill_broken_first()
        kept = getattr(first, "_deferred_stream_complete_args", None)
        if self._newest is not first and self._shown and kept and isinstance(kept[0], litellm.ModelResponse):
            kept[0].choices = litellm.stream_chunk_builder(self._shown).choices

    def release_first(self) -> None:
        """With a post-call guardrail, a whole first round is logged only once the reply has passed it, or here."""
        processing.ProxyBaseLLMRequestProcessing._flush_deferred_async_logging(self._first, exception_raised=False)

    async def bill_abandoned(self, stream: object) -> None:
        """What the proxy does for the first round when its client leaves."""
        await processing._bill_partial_streamed_spend_on_disconnect({_LOGGER: self._newest}, stream)

    def with_total_cost(self, joined: Any, responses: list[object]) -> object:
        """The proxy reads its cost header from the response."""
        costs = [hidden_params(each).get("response_cost") or 0 for each in responses]
        if any(costs[:-1]):
            return changed(joined, _hidden_params=hidden_params(joined) | {"response_cost": sum(costs)})
        return joined

    def note_shown(self, chunk: object) -> None:
        if self._call.api == "chat" and self.is_guarded:
            self._shown.append(chunk)

    @property
    def is_guarded(self) -> bool:
        return any(getattr(self._first, name, None) for name in ("defer_async_logging", "_on_deferred_stream_complete"))


async def _log_success(logger: Any, response: object) -> None:
    await logger.dispatch_success_handlers(
        response, cache_hit=False, start_time=None, end_time=None, prefer_async_handlers=True
    )
