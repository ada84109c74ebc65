"""Whole turns of the relay with no proxy: accounts are fakes behind `Upstream`, and Redis is the embedded store.

    async def test_a_spent_account_is_passed_over(make_pool):
        pool = make_pool(a={}, b={})
        pool["a"].fail(Fault.SPENT)
        assert (await pool.chat().say()).account == "b"

The clock stands still until a test moves `pool.now`.
"""

import asyncio
import json
import re
import time
import uuid
from dataclasses import dataclass, field, replace

from litellm_context_relay.accounts.account import Account, Route
from litellm_context_relay.config.settings import read_settings
from litellm_context_relay.core.records import Failure, Fault, Quota, QuotaWindow
from litellm_context_relay.core.tokens import load_tokens
from litellm_context_relay.relay.ports import AttemptFailed, CallOptions, Refusal, Request, Served, Summarised
from litellm_context_relay.relay.services import Services
from litellm_context_relay.relay.turn import Turn
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.budget import TimeBudget
from litellm_context_relay.store.connect import connect
from litellm_context_relay.summary.model import Answer
from litellm_context_relay.wire import Reply, read

SYSTEM = "You are a careful programmer."
NOTES = {"summary": "NOTES-mark", "keyDecisions": ["Keep it."], "taskProgress": "Half.", "activeEntities": ["x.py"]}


@dataclass
class FakeAccount:
    """What one account does with the calls that it gets."""

    route: Route
    used: float | None = None
    resets_in: float = 3600
    real_window: int | None = None
    states_window: bool = True
    file_tokens: int = 0
    """What it counts for a request's attachments, if not what we guess."""
    reports: int | None = None
    """The input tokens that it reports, in place of the true number."""
    cached_tokens: int = 0
    failures: list = field(default_factory=list)
    """Given to its next calls, in order."""
    breaks: int = 0
    """So many of its next answers break off after their first content."""
    answer: str = "Done."
    summary: str | None = None
    """Its answer to a summary call. Unset: NOTES, with each FACT-word that it read."""
    gate: asyncio.Event | None = None
    """Its next call waits for this."""

    def fail(self, fault, times=1, **fields):
        self.failures += [Failure(fault, **fields)] * times


@dataclass
class Call:
    account: str
    body: dict
    options: CallOptions | None = None

    @property
    def text(self):
        return json.dumps(self.body)


@dataclass
class Result:
    """How a turn ended."""

    event: object
    error: Exception | None = None

    @property
    def account(self):
        return self.event.account if self.event and not self.error else None

    @property
    def actions(self):
        return set(self.event.actions)


class Pool:
    """One combo on two workers that share a store. Each keyword is an account, with fields of `Account`."""

    def __init__(self, settings=None, redis_url=None, **accounts):
        self.now = time.time()
        redis, settings = connect(redis_url, None), read_settings(settings or {})
        self.workers = [Services(settings, redis, load_tokens(), lambda: self.now) for _ in range(2)]
        self.accounts = {name: FakeAccount(_route(name, at, accounts[name])) for at, name in enumerate(accounts)}
        self.calls, self.summaries, self.events = [], [], []
        for worker in self.workers:
            worker.reporter.listeners.append(self.events.append)
        self.retries, self.summary_tokens, self.summary_gate = 0, 100, None
        self.fallback = None
        """What the operator's fallbacks answer."""

    def __getitem__(self, name):
        return self.accounts[name]

    def chat(self, **options):
        return Chat(self, **options)

    def tried(self):
        """The accounts that were called since the last look, as "a b b"."""
        calls, self.calls = self.calls, []
        return " ".join(call.account for call in calls)

    async def pass_time(self, seconds):
        """Moves the clock. Redis keeps real time, so the short claims on an account's tries are ended by hand."""
        self.now += seconds
        redis, batch = self.workers[0].redis, Batch()
        for key in (await redis.scan("*:lock:{accounts}:*", 0, 10_000))[1]:
            batch.add("DEL", key)
        await redis.send(batch)

    async def idle(self):
        """Waits for all background work."""
        while any(worker.background for worker in self.workers):
            await asyncio.sleep(0.001)
        for worker in self.workers:
            await worker.outbox.send()
        while self.workers[0].redis._background:
            await asyncio.sleep(0.001)

    async def close(self):
        for worker in self.workers:
            await worker.close()

    def quota(self, account):
        if account.used is None:
            return None
        return Quota((QuotaWindow("5h", account.used, self.now + account.resets_in),))


def _route(name, position, fields):
    known = {"group": "combo", "provider": "openai", "model": "openai/m", "window_declared": "window" in fields}
    return Route(Account(id=name, position=position, **known | fields))


class FakeUpstream:
    def __init__(self, pool, chat):
        self.pool, self.chat = pool, chat

    async def call(self, route, body, options):
        pool, account = self.pool, self.pool[route.account.id]
        pool.calls.append(Call(route.account.id, body, options))
        failure = account.failures.pop(0) if account.failures else None
        breaks, account.breaks = account.breaks > 0, max(account.breaks - 1, 0)
        if gate := account.gate:
            account.gate = None
            await gate.wait()
        pool.now += 0.001
        conv = read("chat", body)
        size = conv.total(load_tokens()) + (account.file_tokens and account.file_tokens - conv.media_tokens)
        if account.real_window and size > account.real_window:
            stated = {"limit": account.real_window, "size": size} if account.states_window else {}
            failure = Failure(Fault.OVERFLOW, 400, **stated)
        if failure:
            raise AttemptFailed(RuntimeError(f"{route.account.id}'s own error"), failure)
        if breaks:
            return Served("the response", route, reply=Reply(started=True), failure=Failure(Fault.SERVER))
        reported = size if account.reports is None else account.reports
        reply = Reply(started=True, finished=True, input_tokens=reported, output_tokens=2, text=[account.answer])
        reply.cached_tokens = account.cached_tokens
        return Served("the response", route, quota=pool.quota(account), reply=reply, cached=self.chat.cached)

    async def summarise(self, route, prompt):
        account = self.pool[route.account.id]
        self.pool.summaries.append(Call(route.account.id, {"text": prompt.text}))
        if self.pool.summary_gate:
            await self.pool.summary_gate.wait()
        notes = NOTES | {"summary": " ".join([NOTES["summary"], *re.findall(r"FACT-\w+", prompt.text)])}
        answer = Answer(account.summary or json.dumps(notes))
        return Summarised(answer, self.pool.quota(account), self.pool.summary_tokens, None)

    async def fall_back(self, cause, changes):
        return Served(self.pool.fallback, None) if cause and self.pool.fallback else None

    def retry_pause(self, failed, retries_made):
        return 0 if retries_made < self.pool.retries else None

    async def client_gone(self):
        return False

    def can_bridge(self, route):
        return False

    def marks_last_message(self, route, *, has_marks):
        return False

    async def reachable(self, group, *, background):
        return [account.route for account in self.pool.accounts.values()]

    def usage_source(self, route):
        return None


class Chat:
    """One client's conversation on the chat API. Its turns go to the two workers in turn."""

    def __init__(self, pool, session="main", caller="alice", system=SYSTEM, request=None, **fields):
        self.pool, self.caller, self.request, self.fields = pool, caller, request or {}, fields
        self.headers = {"x-session-id": session} if session else {}
        self.messages = [{"role": "system", "content": system}]
        self.cached = False
        self._turns = 0

    def grow(self, rounds):
        """Adds about a thousand tokens a round."""
        for n in range(rounds):
            self.messages.append({"role": "user", "content": f"Step {n}."})
            self.messages.append({"role": "assistant", "content": f"word{n} " * 495})
        return self

    async def say(self, content="Go on.", *, delivered=True, worker=None):
        self.messages.append({"role": "user", "content": content})
        result = await self.send(delivered=delivered, worker=worker)
        if result.account and delivered:
            self.messages.append({"role": "assistant", "content": self.pool[result.account].answer})
        return result

    async def send(self, *, delivered=True, worker=None):
        pool, body = self.pool, {"messages": list(self.messages), **self.fields}
        routes = [account.route for account in pool.accounts.values()]
        request = Request("combo", self.caller, routes, body, "chat", self.headers, **self.request)
        call_id = uuid.uuid4().hex
        request = replace(request, sender=replace(request.sender, call_id=call_id))
        self._turns += 1
        turn = Turn(
            pool.workers[self._turns % 2 if worker is None else worker],
            request,
            FakeUpstream(pool, self),
            TimeBudget(),
        )
        error = None
        try:
            await turn.run()
        except (AttemptFailed, Refusal) as cause:
            error = cause
        if delivered:
            await turn.delivered()
        await turn.close()
        await pool.idle()
        return Result(next((event for event in pool.events if event.call_id == call_id), None), error)
