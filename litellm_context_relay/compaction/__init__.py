"""Shortens a history that is too large for an account's window.

`service` is the way in. `ladder` decides what to keep and writes it down as a `Recipe`, which `cache` stores.
"""

from litellm_context_relay.compaction.client_requests import is_client_compaction
from litellm_context_relay.compaction.ladder import Ladder
from litellm_context_relay.compaction.recipe import Recipe, Rung
from litellm_context_relay.compaction.required import floor, turn_starts

__all__ = ["Ladder", "Recipe", "Rung", "floor", "is_client_compaction", "turn_starts"]
