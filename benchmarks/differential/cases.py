"""Makes a case from a seed."""

import random
from dataclasses import dataclass

from benchmarks.differential.troubles import LIMITS, NONE, some_trouble
from tests.support.conversation import READ_TOOL, picture, text_part
from tests.support.fleet import Account
from tests.support.rig import APIS

MODELS = {
    "openai/gpt-4.1": {},
    "openai/gpt-5.1": {},
    "anthropic/claude-sonnet-4-5": {},
    "anthropic/claude-sonnet-4-6": {},
    "openrouter/moonshotai/kimi-k2.5": {"stores_responses": False},
    "deepseek/deepseek-reasoner": {},
    "mistral/devstral-latest": {},
    "groq/openai/gpt-oss-120b": {},
    "zai/glm-4.7": {},
    "openai/gemini-3-pro": {"chat_only": True},
    "hosted_vllm/qwen3-coder": {"chat_only": True},
}
"""With what the simulator must know of each one's server."""
REASONING = {
    "chat": {"reasoning_effort": "low"},
    "responses": {"reasoning": {"effort": "low"}, "include": ["reasoning.encrypted_content"]},
    "messages": {"thinking": {"type": "enabled", "budget_tokens": 1024}},
}
TRAITS = ("long", "tools", "odd ids", "pictures", "reasoning", "high output limit", "chained", "no session id")
CALL_IDS = ("call_1", "toolu_01A", "functions.read:0", "call_" + "x" * 50)


@dataclass(frozen=True)
class Step:
    """One turn of a case."""

    troubles: dict
    """By account."""
    sends: str
    """`text`, `picture`, `tool result`, or `prefill` for a history that ends with the assistant."""
    web_search: bool


@dataclass(frozen=True)
class Case:
    seed: int
    api: str
    stream: bool
    accounts: dict
    traits: frozenset
    steps: tuple

    def begin(self, talk):
        """Gives a new conversation the history and the parameters of this case."""
        talk.chained = "chained" in self.traits and self.api == "responses"
        talk.fields["tools"] = [READ_TOOL[self.api]]
        if "no session id" in self.traits:
            talk.headers = {}
        if "reasoning" in self.traits:
            talk.fields |= REASONING[self.api]
        if "high output limit" in self.traits:
            talk.fields["max_output_tokens" if self.api == "responses" else "max_tokens"] = 16_000
        if "pictures" in self.traits:
            talk.user([text_part(self.api, "Look."), picture(self.api, 1, 50), picture(self.api, 2, 50)])
            talk.assistant("I see.")
        talk.work(5 if "long" in self.traits else 1, said=500, read=600 if "tools" in self.traits else 0)

    def add_turn(self, talk, number):
        sends, text = self.steps[number].sends, f"Go on with part {number}."
        talk.user([text_part(self.api, text), picture(self.api, number + 3)] if sends == "picture" else text)
        if sends == "tool result":
            call_id = f"{CALL_IDS[(self.seed + number) % len(CALL_IDS)] if 'odd ids' in self.traits else 'c'}_{number}"
            talk.tool_call(call_id, "a.py").tool_result(call_id, "x = 1")
        elif sends == "prefill":
            talk.assistant("Well,")


def make_case(seed):
    rng = random.Random(seed)
    models = rng.sample(sorted(MODELS), rng.randint(1, 3))
    names = "abcd"[: rng.randint(2, 4)]
    accounts = {name: _account(rng, rng.choice(models), order) for order, name in enumerate(names, 1)}
    steps, troubles = [], dict.fromkeys(names, NONE)
    for _ in range(rng.randint(2, 4)):
        troubles = {name: _next_trouble(rng, trouble) for name, trouble in troubles.items()}
        sends = rng.choices(["text", "tool result", "picture", "prefill"], [10, 6, 2, 1])[0]
        steps.append(Step(troubles, sends, web_search=rng.random() < 0.15))
    traits = frozenset(trait for trait in TRAITS if rng.random() < 0.3)
    return Case(seed, rng.choice(APIS), rng.random() < 0.5, accounts, traits, tuple(steps))


def _account(rng, model, order):
    state = {"window": None, **MODELS[model], **(rng.choice(LIMITS) if rng.random() < 0.4 else {})}
    # The declared window is left out, right, or too low.
    window = rng.choice([None, None, state["window"] or 200_000, state["window"] or 200_000, 3000])
    params = {"order": order, "drop_params": rng.random() < 0.5}
    return Account(window, model, params, state=state)


def _next_trouble(rng, trouble):
    if trouble is not NONE and rng.random() < 0.5:
        return trouble
    return some_trouble(rng) if rng.random() < 0.4 else NONE
