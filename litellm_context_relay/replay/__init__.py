"""State that belongs to one account: removed on a move, replaced from the store, or a reason to stay."""

from litellm_context_relay.replay.bound import BoundState
from litellm_context_relay.replay.service import Replay

__all__ = ["BoundState", "Replay"]
