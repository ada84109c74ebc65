"""What an account's tokens cost, by LiteLLM's prices. They are read once, so that pricing a turn is a few look-ups."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from litellm_context_relay.core.numbers import finite_number, number
from litellm_context_relay.core.records import Json
from litellm_context_relay.wire.values import objects

_INPUT, _OUTPUT = "input_cost_per_token", "output_cost_per_token"
_CACHE_READ, _CACHE_WRITE = "cache_read_input_token_cost", "cache_creation_input_token_cost"
_LONG_PROMPT = re.compile(r"_above_(\d+)(k?)_tokens")
_ENDPOINT = re.compile(r"^(responses|converse|invoke)/")
"""Says which of a provider's APIs LiteLLM is to call, as in `bedrock/converse/MODEL`. It is no part of the name."""


@dataclass(frozen=True, slots=True)
class Prices:
    """Dollars per token. An account with no prices costs nothing."""

    table: Mapping[str, float] = field(default_factory=dict, hash=False)
    """By LiteLLM's names, such as `input_cost_per_token_above_200k_tokens_priority`."""
    steps: tuple[tuple[int, str], ...] = ()
    """The input sizes above which other prices hold, largest first, each with the ending of those prices' names."""

    def cost(self, read: int, written: int = 0, cached: int = 0, stored: int = 0, service_tier: object = None) -> float:
        """Of the tokens `read`, `cached` came from the provider's prompt cache, and `stored` were put into it."""
        step = next((ending for size, ending in self.steps if read > size), "")
        endings = (f"{step}_{service_tier}", step, f"_{service_tier}", "") if service_tier else (step, "")

        def price(name: str, otherwise: float = 0) -> float:
            for ending in endings:
                if name + ending in self.table:
                    return self.table[name + ending]
            return otherwise

        usual = price(_INPUT)
        cost = max(read - cached - stored, 0) * usual + written * price(_OUTPUT)
        return cost + cached * price(_CACHE_READ, usual) + stored * price(_CACHE_WRITE, usual)


def catalogue_entry(catalogue: Mapping[str, Json], deployment: Json, provider: str) -> Json | None:
    """A deployment's entry in LiteLLM's model map, which has its prices and its window."""
    params, info = deployment["litellm_params"], deployment.get("model_info") or {}
    model = str(info.get("base_model") or params.get("base_model") or params["model"])
    bare = _ENDPOINT.sub("", model.removeprefix(f"{provider}/"))
    return catalogue.get(f"{provider}/{bare}") or catalogue.get(bare)


def read_prices(declared: Json, catalogue: Json) -> Prices:
    """As in LiteLLM, a deployment's own prices replace the catalogue's, except for the cache and service tiers."""
    table, own = _table(catalogue), _table(declared)
    if _INPUT in own or _OUTPUT in own:
        table = {name: price for name, price in table.items() if _LONG_PROMPT.sub("", name) not in (_INPUT, _OUTPUT)}
    table |= own
    steps = {(int(m[1]) * (1000 if m[2] else 1), m[0]) for name in table if (m := _LONG_PROMPT.search(name))}
    return Prices(table, tuple(sorted(steps, reverse=True))) if _INPUT in table or _OUTPUT in table else Prices()


def _table(source: Json) -> dict[str, float]:
    """The prices of tokens in `source`. A `tiered_pricing` list is written as prices above a size."""
    named = dict(source)
    for tier in objects(source.get("tiered_pricing")):
        start = finite_number(next(iter(tier.get("range") or ()), 0))
        named |= {f"{name}_above_{start:.0f}_tokens" if start else name: price for name, price in tier.items()}
    names = (name for name in named if str(name).startswith((_INPUT, _OUTPUT, _CACHE_READ, _CACHE_WRITE)))
    return {name: price for name in names if (price := number(named[name])) is not None}
