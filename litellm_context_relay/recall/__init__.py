"""Recall: a tool with which the model gets back what a compaction removed, from the request's own history."""

from litellm_context_relay.recall.service import Extended, Recall
from litellm_context_relay.recall.tool import may_offer

__all__ = ["Extended", "Recall", "may_offer"]
