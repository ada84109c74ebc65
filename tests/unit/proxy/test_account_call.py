"""One attempt, on a stand-in for the Router: whose fault each kind of error is, and what is left open."""

import asyncio
from types import SimpleNamespace

import litellm
import pytest
from fastapi import HTTPException

from litellm_context_relay.accounts.account import Account, Route
from litellm_context_relay.config.error_rules import ErrorRule
from litellm_context_relay.core.records import Fault
from litellm_context_relay.proxy.calling import account_call
from litellm_context_relay.proxy.calling.account_call import AccountCall
from litellm_context_relay.relay.ports import AttemptFailed, CallOptions

pytestmark = pytest.mark.anyio

KEY = "plain words as key"
ROUTE = Route(Account("a", "coder", "openai", "openai/gpt-5.1"))
OPENING = {"type": "response.created", "response": {"id": "resp_1"}}
TEXT = {"type": "response.output_text.delta", "delta": "Hello"}
ROUTER = SimpleNamespace(stream_timeout=None, default_litellm_params={})
MODEL = {"model": "gpt-5.1", "llm_provider": "openai"}


def attempt(outcome, options=None, **params):
    async def send(body):
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    call = SimpleNamespace(api="responses", combo="coder", kwargs={}, send=send, router=SimpleNamespace(core=ROUTER))
    deployment = {"litellm_params": {"api_key": KEY, **params}}
    return AccountCall(call, None, ROUTE, deployment, {"stream": True}, options or CallOptions()).run()


async def failure_of(*args, **kwargs):
    with pytest.raises(AttemptFailed) as raised:
        await attempt(*args, **kwargs)
    return raised.value.failure


class Stream:
    """It gives the opening event, and the others once it is released."""

    def __init__(self, *later):
        self.waiting, self.released, self.closed = asyncio.Event(), asyncio.Event(), False
        self._async_generator = self._chunks(later)

    async def _chunks(self, later):
        try:
            yield OPENING
            self.waiting.set()
            await self.released.wait()
            for chunk in later:
                yield chunk
        finally:
            self.closed = True


@pytest.mark.parametrize(
    ("error", "fault"),
    [
        (KeyError("id"), Fault.PROXY_ERROR),
        (litellm.UnsupportedParamsError("No support for ['reasoning_effort'], for model=m", **MODEL), Fault.REASONING),
        (litellm.UnsupportedParamsError("No support for ['seed'], for model=thinking-1", **MODEL), Fault.UNSUPPORTED),
        (HTTPException(400, "Blocked by a guardrail."), Fault.REQUEST),
        (HTTPException(429, "A hook's own limit."), Fault.LOCAL_LIMIT),
        (HTTPException(503, "A hook's service is away."), Fault.UNSUPPORTED),
        (litellm.ContentPolicyViolationError("Response output was blocked.", **MODEL), Fault.REQUEST),
        (litellm.Timeout("No answer.", **MODEL), Fault.SERVER),
    ],
)
async def test_only_a_refusal_of_policy_ends_the_request(error, fault):
    failure = await failure_of(error)
    assert failure.fault is fault and failure.message


@pytest.mark.parametrize("error", [ValueError(f"Cannot use {KEY}."), litellm.BadRequestError(f"Bad: {KEY}", **MODEL)])
async def test_the_deployments_key_is_in_no_message(error):
    failure = await failure_of(error)
    assert failure.message and KEY not in failure.message


async def test_the_operators_rules_hold_for_an_error_inside_a_stream():
    stream = Stream({"type": "error", "error": {"message": "Tenant state 7."}})
    stream.released.set()
    failure = await failure_of(stream, CallOptions(errors=[ErrorRule(match="tenant state 7", means="spent")]))
    assert failure.fault is Fault.SPENT and stream.closed


async def test_a_refusal_of_policy_inside_a_stream_reaches_the_client_as_it_came():
    refusal = {"type": "error", "error": {"code": "content_policy_violation", "message": "Rejected."}}
    stream = Stream(refusal)
    stream.released.set()
    await attempt(stream)
    assert [chunk async for chunk in stream._async_generator] == [OPENING, refusal]


async def test_a_cancelled_attempt_closes_its_stream():
    stream = Stream()
    running = asyncio.create_task(attempt(stream))
    await stream.waiting.wait()
    running.cancel()
    with pytest.raises(asyncio.CancelledError):
        await running
    assert stream.closed


async def test_the_stream_timeout_counts_to_the_first_content_only_while_the_request_can_move():
    stream = Stream()
    assert (await failure_of(stream, CallOptions(can_move=True), stream_timeout="0.001")).fault is Fault.SERVER
    assert stream.closed
    last_chance = Stream(TEXT)
    asyncio.get_running_loop().call_later(0.05, last_chance.released.set)
    assert (await attempt(last_chance, stream_timeout=0.001)).reply.started


@pytest.mark.parametrize("step", ["quota_in", "reply_reader", "WatchedStream"])
async def test_a_fault_of_ours_after_the_answer_is_reported_and_the_answer_kept(monkeypatch, reported, step):
    monkeypatch.setattr(account_call, step, lambda *args: 1 / 0)
    response = Stream() if step == "WatchedStream" else {"id": "resp_1", "status": "completed"}
    assert (await attempt(response)).response is response and len(reported) == 1
