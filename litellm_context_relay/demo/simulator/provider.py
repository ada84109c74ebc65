"""The simulated provider's accounts and memory, and the steps of one call."""

import asyncio
import json
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from cachetools import FIFOCache

from litellm_context_relay.core.records import Api, Json
from litellm_context_relay.demo.simulator import (
    chat,
    errors,
    limits,
    messages,
    quotas,
    responses,
    responses_reply,
    summaries,
)
from litellm_context_relay.demo.simulator.accounts import SimulatedAccount
from litellm_context_relay.demo.simulator.errors import ProviderError
from litellm_context_relay.demo.simulator.model import ModelInput, ModelOutput, StreamEvents
from litellm_context_relay.demo.simulator.settings import CallFault, ScriptedCall, SimulatorSettings

MEDIA_TOKENS = 800
TOKENS_PER_TEXT = 3
MOST_KEPT = 20_000
"""Calls in the log, and stored responses."""
BREAKS = ("empty", "early", "quit_early", "late", "quit", "cut")
"""The faults that end a stream before its time."""


@dataclass
class Call:
    """One request, logged when it arrives."""

    account: str
    api: Api
    path: str
    headers: dict[str, str]
    body: Json
    size: int = 0
    """Of the body, in bytes."""
    number: int = 0
    summary: bool = False
    system: str = ""
    """The leading system text."""
    text: str = ""
    """All that the model read, system text and a stored chain included."""
    tools: list[str] = field(default_factory=list)
    """The names of the tools on offer."""
    images: int = 0
    tokens: int = 0
    cached_tokens: int = 0
    output_tokens: int = 0
    status: int | None = None
    """None while the call is held. An error inside a stream has the status that it would have had outside."""
    refusal: str | None = None
    ended: bool = False
    """The reply was sent, or the connection has gone."""

    @property
    def chatgpt(self) -> bool:
        return self.path.startswith("/backend-api/")


@dataclass
class PreparedReply:
    """A successful reply that is ready to send, and the fault that is to befall it on the wire."""

    reply: Json
    stream: StreamEvents | None
    headers: dict[str, str]
    fault: CallFault | None


class Provider:
    """All the simulated accounts, the log of their calls, and the responses that they have stored."""

    def __init__(self, count: Callable[[str], int]) -> None:
        self.accounts: dict[str, SimulatedAccount] = {}
        self.log: deque[Call] = deque(maxlen=MOST_KEPT)
        self.count = count
        self._chains: FIFOCache[tuple[str, str], list[Json]] = FIFOCache(MOST_KEPT)

    def account(self, name: str) -> SimulatedAccount:
        if name not in self.accounts:
            self.accounts[name] = SimulatedAccount(name)
        self.accounts[name].refill()
        return self.accounts[name]

    def note(self, call: Call) -> None:
        call.number = self.log[-1].number + 1 if self.log else 1
        self.log.append(call)

    def admit(self, call: Call) -> CallFault | None:
        """Raises ProviderError if the account cannot take the call now. Returns the fault that the call is to get."""
        account = self.account(call.account)
        limits.check_route(account.settings, call.api, call.size)
        error, fault = account.take_failure(call.body)
        if error:
            raise errors.canned(error)
        if account.spent:
            raise quotas.spent(account, call.api)
        if fault in BREAKS and not call.body.get("stream"):
            raise errors.server_error(call.api)
        return fault

    def read(self, call: Call) -> ModelInput:
        """Parses the request and counts its tokens. Raises ProviderError if it is malformed."""
        account = self.account(call.account)
        try:
            if call.api == "chat":
                prompt = chat.read(call.body)
            elif call.api == "messages":
                prompt = messages.read(call.body, account)
            else:
                prompt = responses.read(call.body, account.name, self._chains, chatgpt=call.chatgpt)
            call.summary, call.tools = summaries.asks_for_summary(prompt), prompt.tool_names
        except (LookupError, TypeError, AttributeError) as error:
            raise ProviderError(400, f"The request is malformed: {error!r}") from error
        prompt.compacts |= call.path.endswith("/compact")
        prompt.may_call_tools = call.body.get("tool_choice") not in ("none", {"type": "none"})
        call.tokens = self._take_in(prompt, account.settings)
        call.system, call.text, call.images = "\n".join(prompt.system), prompt.text, prompt.images
        return prompt

    def _take_in(self, prompt: ModelInput, settings: SimulatorSettings) -> int:
        """The tokens that the model reads. An account that truncates drops the oldest turns from `prompt` first."""
        fixed = prompt.system + ([json.dumps(prompt.tools)] if prompt.tools else [])
        sizes = deque(self.count(text) + TOKENS_PER_TEXT for text in prompt.turns + fixed)
        tokens = sum(sizes) + (prompt.images + prompt.files) * MEDIA_TOKENS
        if not (settings.truncates and settings.window):
            return round(tokens * settings.token_scale)
        while len(prompt.turns) > 1 and tokens * settings.token_scale > settings.window:
            del prompt.turns[0]
            tokens -= sizes.popleft()
        return min(settings.window, round(tokens * settings.token_scale))

    async def serve(self, call: Call) -> PreparedReply:
        """Checks a call, and makes its reply. Raises ProviderError."""
        try:
            prompt = self.read(call)
        except ProviderError:
            self.admit(call)  # A provider looks at the account before it looks at the request.
            raise
        fault = self.admit(call)
        account = self.account(call.account)
        limits.check_abilities(account.settings, call.body, prompt)
        limits.check_size(account.settings, call.api, call.tokens, prompt.output_limit)
        if delay := account.settings.summary_delay if call.summary else account.settings.delay:
            await asyncio.sleep(delay)
        if fault == "hang":
            await account.wait_while(lambda settings: settings.fault == "hang")
        changes: Json = {}
        if fault == "no_answer":
            answer = ModelOutput(account.name, "", finish_reason=account.settings.finish_reason)
        elif call.summary:
            answer = await self._summary(call, prompt)
        else:
            answer, changes = self._answer(account, prompt)
        if answer.fault in BREAKS and not call.body.get("stream"):
            raise errors.server_error(call.api)
        written = self.count(answer.text + "".join(str(tool.arguments) for tool in answer.tool_calls)) + 1
        account.spend(call.tokens + written)
        call.output_tokens, call.cached_tokens = written, int(call.tokens * account.settings.cached)
        if account.settings.reports_usage:
            answer.input_tokens, answer.output_tokens, answer.cached_tokens = call.tokens, written, call.cached_tokens
        reply, stream = self._write(call, prompt, answer)
        served = PreparedReply(reply, stream, quotas.quota_headers(account, call.api), fault or answer.fault)
        if stream and call.api == "responses" and account.settings.quota_event:
            stream.opening.insert(0, quotas.codex_event(account))
            served.headers = {}
        if changes:
            account.change(changes)
        return served

    def _answer(self, account: SimulatedAccount, prompt: ModelInput) -> tuple[ModelOutput, Json]:
        if prompt.compacts:
            return ModelOutput(account.name, summaries.summarise(prompt)["summary"]), {}
        if scripted := account.take_reply(prompt):
            if scripted.error:
                account.change(scripted.then)
                raise errors.canned(scripted.error)
            answer = ModelOutput(account.name, scripted.text, scripted.tool_calls)
            answer.web_search, answer.fault = scripted.web_search, scripted.fault
            return answer, scripted.then
        return ModelOutput(account.name, f"Answered by {account.name}."), {}

    async def _summary(self, call: Call, prompt: ModelInput) -> ModelOutput:
        account = self.account(call.account)
        fault = account.take_summary_fault()
        if fault == "throttle":
            raise errors.throttled(call.api)
        if fault == "rubbish":
            return ModelOutput(account.name, "I am sorry, but I cannot summarise this.")
        if fault == "hang":
            await account.wait_while(lambda settings: settings.summary_fault == "hang")
        if account.settings.summary is not None:
            return ModelOutput(account.name, account.settings.summary)
        summary = summaries.summarise(prompt)
        text = json.dumps(summary)
        if fault == "cut_off":
            return ModelOutput(account.name, text[: len(text) * 2 // 3], cut_off=True)
        if prompt.tools:
            return ModelOutput(account.name, "", [ScriptedCall(name=summaries.SCHEMA_TOOL, arguments=summary)])
        return ModelOutput(account.name, text)

    def _write(self, call: Call, prompt: ModelInput, answer: ModelOutput) -> tuple[Json, StreamEvents | None]:
        body, streams = call.body, call.body.get("stream")
        if call.api == "chat":
            reply = chat.whole(body, answer)
            return reply, chat.stream(body, reply, answer) if streams else None
        if call.api == "messages":
            reply = messages.whole(body, prompt, answer)
            return reply, messages.stream(reply, answer) if streams else None
        reply = responses_reply.whole(body, prompt, answer)
        if call.path.endswith("/compact"):
            typed = [{"type": "message", **item} for item in prompt.history if item.get("role") == "user"]
            return reply | {"object": "response.compaction", "output": typed + reply["output"]}, None
        if reply["store"] and self.account(call.account).settings.stores_responses:
            self._chains[call.account, reply["id"]] = ([] if prompt.compacts else prompt.history) + reply["output"]
        return reply, responses_reply.stream(reply, answer) if streams else None
