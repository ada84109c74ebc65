"""Where to cut a history and what to keep of it. Pure: no model and no store is called from here."""

from litellm_context_relay.compaction.frame import floor, turn_starts
from litellm_context_relay.compaction.ladder import Ladder
from litellm_context_relay.compaction.recipe import Recipe, Rung

__all__ = ["Ladder", "Recipe", "Rung", "floor", "turn_starts"]
