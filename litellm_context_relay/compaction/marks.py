"""Marks: what stands in a request for text that was taken out. Each says what that was, and where to find it."""

from litellm_context_relay.compaction.refs import ref_of
from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.summary.arguments import describe_call
from litellm_context_relay.summary.failures import exit_code, failure_lines
from litellm_context_relay.summary.transcript import shorten
from litellm_context_relay.wire import Conversation, ToolResult

SHORT_RESULT = 160
"""Characters. A result up to this long is no larger than its mark."""


def removed(result: ToolResult, ref: str, tokens: TokenCounter) -> str:
    """The mark for a whole tool result."""
    lines = failure_lines(result.text) or ([shorten(result.text, SHORT_RESULT)] if result.failed else [])
    return "\n".join([f"[removed: {_facts(result.text, ref, tokens)}]", *lines])


def as_text(conv: Conversation, turn: range, tokens: TokenCounter) -> str:
    """What the model said in a turn that is dropped, with a mark for each of its calls and their results."""
    lines = []
    for index, item in ((index, conv.items[index]) for index in turn):
        lines += [item.text] if item.role == "assistant" and item.text.strip() else []
        lines += (f"[removed: ref {ref_of(conv, index)}, call of {describe_call(call)}]" for call in item.calls)
        for number, result in enumerate(item.results):
            is_short = len(result.text) <= SHORT_RESULT
            lines.append(
                f"[result: {result.text}]" if is_short else removed(result, ref_of(conv, index, number), tokens)
            )
    return "\n".join(lines)


def clipped(text: str, ref: str, limit: int, tokens: TokenCounter) -> str:
    """`text` in `limit` tokens, with a mark in place of its middle. The mark takes a quarter at most."""
    ends = tokens.clip(text, limit * 3 // 4)
    mark = [f"\n[the whole: {_facts(text, ref, tokens)}]", *(line for line in failure_lines(text) if line not in ends)]
    while mark and tokens.count("\n".join(mark)) > limit // 4:
        mark.pop()
    ends = tokens.clip(text, limit - tokens.count("\n".join(mark)))
    cut = next((at for at, (one, other) in enumerate(zip(text, ends, strict=False)) if one != other), 0)
    middle = ends.find("]", cut) + 1  # the end of the plain mark that `clip` made
    return ends[:middle] + "\n".join(mark) + ends[middle:]


def _facts(text: str, ref: str, tokens: TokenCounter) -> str:
    code = exit_code(text)
    return f"ref {ref}, {tokens.count(text)} tokens" + ("" if code is None else f", exit code {code}")
