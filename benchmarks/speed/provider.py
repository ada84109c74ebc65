"""The simulator at its fastest, with a long stream for a request that asks for one. Run with a port."""

import sys

from aiohttp import web

from litellm_context_relay.core.processes import HOST
from litellm_context_relay.demo.simulator.model import ModelOutput
from litellm_context_relay.demo.simulator.provider import Provider
from litellm_context_relay.demo.simulator.server import build_app

AT_LENGTH = "Answer at length."
MORE_CHUNKS = 1000
FLOOD = "A scripted reply with this text becomes a flood of chunks."
FLOOD_CHUNKS = 10_000


class LongAnswer(ModelOutput):
    def pieces(self):
        return [f"{word} " for word in self.text.split()]


class Instant(Provider):
    def _answer(self, account, prompt):
        if prompt.turns[-1].startswith(AT_LENGTH):
            return _long_answer(account, MORE_CHUNKS + 2), {}  # the usual answer has two chunks
        answer, changes = super()._answer(account, prompt)
        return _long_answer(account, FLOOD_CHUNKS) if answer.text == FLOOD else answer, changes


def _long_answer(account, chunks):
    # LiteLLM ends a stream whose chunks are all the same.
    return LongAnswer(account.name, " ".join(f"word{n}" for n in range(chunks)))


if __name__ == "__main__":
    app = build_app(Instant(lambda text: len(text) // 4))
    web.run_app(app, host=HOST, port=int(sys.argv[1]), print=None, access_log=None, backlog=2048)
