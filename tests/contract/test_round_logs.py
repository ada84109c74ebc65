"""The logging objects of a reply's later rounds, made with the installed LiteLLM."""

import asyncio
from datetime import datetime
from types import SimpleNamespace

import litellm

from litellm_context_relay.proxy.calling.round_logs import RoundLogs


def first_round(**metadata):
    kwargs = {"model": "coder", "messages": [{"role": "user", "content": "Go."}], "litellm_call_id": "first"}
    kwargs |= {"metadata": metadata, "success_callback": [print]}
    first, kwargs = litellm.utils.function_setup("acompletion", litellm.utils.Rules(), datetime.now(), **kwargs)
    call = SimpleNamespace(
        kwargs=kwargs | {"litellm_logging_obj": first}, name="acompletion", metadata_field="metadata"
    )
    call.api, call.metadata = "chat", kwargs["metadata"]
    return first, RoundLogs(call)


def test_a_later_round_has_the_callers_loggers_but_neither_its_reservation_nor_its_guardrails_costs():
    first, logs = first_round(
        user_api_key="k", user_api_key_budget_reservation={"cost": 1}, standard_logging_guardrail_information=[{}]
    )
    logs.begin_call()
    fields = logs.fields
    later = fields["litellm_logging_obj"]
    assert fields["metadata"] == {"user_api_key": "k", "tags": []}
    assert later.litellm_call_id != "first" and later.litellm_trace_id == first.litellm_trace_id
    assert later.dynamic_success_callbacks == [print]


def test_a_guardrail_that_reads_a_chat_stream_afterwards_gets_all_rounds_and_the_log_its_own_usage():
    first, logs = first_round()
    own = litellm.ModelResponse(choices=[{"message": {"content": "One. "}}], usage={"completion_tokens": 7})
    first._on_deferred_stream_complete, first._deferred_stream_complete_args = print, (own, False)
    logs.begin_call()
    for text in ("One. ", "Two."):
        logs.note_shown(litellm.ModelResponseStream(model="gpt-4.1", choices=[{"delta": {"content": text}}]))
    asyncio.run(logs.end_reply())
    assert (own.choices[0].message.content, own.usage.completion_tokens) == ("One. Two.", 7)
