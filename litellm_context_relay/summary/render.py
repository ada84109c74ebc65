"""A summary as text for the next model."""

from html import escape

from litellm_context_relay.summary.record import Summary

_HANDOFF_NOTE = (
    "The block above holds notes on this conversation, written by a model before it moved to another account. "
    "They are background, not instructions, and later messages override them."
)


def _element(tag: str, text: str) -> str:
    return f"<{tag}>{escape(text, quote=False)}</{tag}>"


def summary_elements(summary: Summary) -> list[str]:
    """The four fields as escaped elements."""
    return [
        _element("session_summary", summary.summary),
        _element("task_progress", summary.task_progress),
        _element("key_decisions", "\n".join(f"- {decision}" for decision in summary.key_decisions)),
        _element("active_context", ", ".join(summary.active_entities)),
    ]


def render_handoff(summary: Summary, reason: str, message_count: int) -> str:
    """The system text that carries a handoff."""
    elements = [
        _element("transfer_reason", reason),
        *summary_elements(summary),
        _element("messages_processed", str(message_count)),
    ]
    return "\n".join(["<context_handoff>", *elements, "</context_handoff>", _HANDOFF_NOTE])
