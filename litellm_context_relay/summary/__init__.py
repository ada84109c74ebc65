"""Summaries of a conversation: what a model is asked, how its answer is read, and how it is shown to the next one."""

from litellm_context_relay.summary.job import SummaryLimits
from litellm_context_relay.summary.model import Answer, Prompt, SummaryModel
from litellm_context_relay.summary.record import Summary
from litellm_context_relay.summary.render import render_handoff
from litellm_context_relay.summary.summariser import DeadlinePassed, Summariser

__all__ = [
    "Answer",
    "DeadlinePassed",
    "Prompt",
    "Summariser",
    "Summary",
    "SummaryLimits",
    "SummaryModel",
    "render_handoff",
]
