"""Makes a request acceptable to a model that did not write its history, or that cannot take all of it. Pure."""

from litellm_context_relay.adapting.mends import adapt
from litellm_context_relay.adapting.reduction import Reduction, body_bytes, essential_needs, media_count, reduce

__all__ = ["Reduction", "adapt", "body_bytes", "essential_needs", "media_count", "reduce"]
