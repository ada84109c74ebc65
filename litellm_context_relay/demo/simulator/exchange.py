"""The earlier names, which the benchmarks import."""

from litellm_context_relay.demo.simulator.errors import ProviderError as Refusal
from litellm_context_relay.demo.simulator.model import ModelOutput as Answer

__all__ = ["Answer", "Refusal"]
