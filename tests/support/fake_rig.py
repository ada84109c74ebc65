"""The `rig` of a test's cases that need no proxy: the relay runs in this process, on the embedded store.

The simulator's accounts stand behind a fake `Upstream`, and speak the client's own API. There is no LiteLLM and no
HTTP, so there are no bridges, error bodies, broken streams or admin routes. `rig.spread` says which cases come here.
"""

import asyncio
import json
from contextlib import closing

from litellm_context_relay.core.tokens import load_tokens
from litellm_context_relay.demo.simulator.errors import ProviderError
from litellm_context_relay.demo.simulator.provider import Call, Provider
from litellm_context_relay.demo.simulator.settings import ScriptedReply
from litellm_context_relay.events import lines
from litellm_context_relay.providers.failures import classify
from litellm_context_relay.providers.quota import read_quota
from litellm_context_relay.proxy.calling.streams import WatchedStream
from litellm_context_relay.relay.ports import AttemptFailed, Request, Served, Summarised
from litellm_context_relay.relay.turn import Turn
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.budget import TimeBudget
from litellm_context_relay.summary.model import Answer
from litellm_context_relay.wire import reply_reader
from litellm_context_relay.wire.reader import plain
from litellm_context_relay.wire.sse import EventParser
from tests.support.conversation import PATHS, Conversation, read_stream, read_whole
from tests.support.fake_streams import StreamingUpstream, Wrapper, as_bytes
from tests.support.fake_upstream import Pool
from tests.support.fleet import ALICE, MODELS
from tests.support.rig import Rig


class FakeRig(Rig):
    """Its `url` is the number of one of the pool's two workers."""

    def __init__(self, spec, api, stream):
        self.name, self.id, self.api, self.stream = spec.name, spec.id, api, stream
        self.control, self.runner = DirectControl(), asyncio.Runner()
        model = {"group": spec.name, "model": MODELS[api], "provider": MODELS[api].partition("/")[0]}
        accounts = {spec.id(name): model | {"window": account.window} for name, account in spec.accounts.items()}
        self.pool = Pool(spec.settings, **accounts)

    def url(self, proxy=0):
        return proxy % 2

    def conversation(self, proxy=0, **options):
        usual = {"url": self.url(proxy), "key": ALICE, "model": self.name, "api": self.api, "stream": self.stream}
        return DirectConversation(self, **usual | options)

    def handoffs(self):
        async def read():
            redis, batch = self.pool.workers[0].redis, Batch()
            stored = [batch.add("GET", key) for key in (await redis.scan("context_relay:handoff:*"))[1]]
            await redis.send(batch)
            return [json.loads(each.value) for each in stored]

        return self.runner.run(read())

    def close(self):
        with closing(self.runner):
            self.runner.run(self.pool.close())
        assert [event.reason for event in self.pool.events if event.kind == "internal_error"] == []


class DirectControl:
    """The simulator's `Control`, for a provider in this process."""

    def __init__(self):
        self.provider = Provider(load_tokens().count)

    def set(self, account, **fields):
        self.provider.account(account).change(fields)

    def script(self, accounts, replies):
        queue = [ScriptedReply(**reply) for reply in replies]
        for account in accounts:
            self.provider.account(account).script = queue

    def calls(self, prefix):
        return [Call(**copied(vars(call))) for call in self.provider.log if call.account.startswith(prefix)]


class DirectConversation(Conversation):
    """A turn returns once its background work is done. One that fails raises the relay's own exception."""

    def __init__(self, rig, **options):
        super().__init__(**options)
        self.rig = rig

    def ask(self, reply, leave_at_first_text):
        given = self.rig.runner.run(self._turn(reply))
        if self.stream:
            read_stream(self.api, given, reply, leave_at_first_text)
        else:
            read_whole(self.api, given, reply)

    async def _turn(self, reply):
        pool, parser = self.rig.pool, EventParser()
        routes = [account.route for account in pool.accounts.values()]
        request = Request(self.model, self.key, routes, copied(self.body()), self.api, self.headers)
        turn = Turn(pool.workers[self.url], request, SimulatedUpstream(pool, self), TimeBudget())
        given = await turn.run()
        reply.status, reply.headers = 200, lines.headers(turn.headline)
        if self.stream:
            chunks = [parser.feed(chunk) if isinstance(chunk, bytes) else [plain(chunk)] async for chunk in given]
            given = [event for events in chunks for event in events]
        await turn.delivered()
        await turn.close()
        await pool.idle()
        return copied(given)


class SimulatedUpstream(StreamingUpstream):
    async def call(self, route, body, options):
        api = self.chat.api
        _, answer, quota = await self._serve(route, api, body | {"model": route.account.model_name})
        if answer.stream is None:
            reader = reply_reader(api)
            reader.whole(answer.reply)
            return Served(answer.reply, route, quota=quota, reply=reader.reply)

        async def chunks():
            for event in [*answer.stream.opening, *answer.stream.first, *answer.stream.rest]:
                yield as_bytes([event]) if api == "messages" else copied(event)

        served = Served(Wrapper(chunks()), route, quota=quota)
        await WatchedStream(served, api, None, self.chat.model).wait_for_content()
        return served

    async def summarise(self, route, prompt):
        messages = [{"role": "system", "content": prompt.system}, {"role": "user", "content": prompt.text}]
        body = {"model": route.account.model_name, "messages": messages, "max_tokens": prompt.max_output}
        call, answer, quota = await self._serve(route, "chat", body)
        text = answer.reply["choices"][0]["message"]["content"]
        return Summarised(Answer(text), quota, call.tokens + call.output_tokens, None)

    async def _serve(self, route, api, body):
        provider, account = self.chat.rig.control.provider, route.account
        provider.note(call := Call(account.id, api, PATHS[api], {}, copied(body)))
        self.pool.now += 0.001
        try:
            answer = await provider.serve(call)
        except ProviderError as error:
            call.status, call.refusal = error.status, str(error)
            failure = classify(error.status, error.body(api), error.headers, account.provider, self.pool.now)
            raise AttemptFailed(error, failure, read_quota(error.headers, account.provider, self.pool.now)) from None
        assert answer.fault is None, "only a proxy meets faults on the wire"
        call.status = 200
        return call, answer, read_quota(answer.headers, account.provider, self.pool.now)


def copied(value):
    """As it would come over the wire."""
    return json.loads(json.dumps(value))
