"""Recall: brings back what a compaction removed, from the request's own history, by itself and through a tool."""

from litellm_context_relay.recall.service import Recall
from litellm_context_relay.recall.tool import may_offer

__all__ = ["Recall", "may_offer"]
