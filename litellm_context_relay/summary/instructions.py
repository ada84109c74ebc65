"""Tool results that carry instructions: the user's answer to a question, an approved plan, a loaded skill.

They count as the user's words. The tool's name decides and not the output's wording, which a fetched page could copy.
"""

import posixpath
import re
from collections.abc import Sequence

from litellm_context_relay.core.text import sendable
from litellm_context_relay.summary.arguments import arguments_of, paths_of
from litellm_context_relay.wire import Item, ToolCall, ToolResult, is_typed
from litellm_context_relay.wire.values import string

_TOOLS = re.compile(
    r"ask_?(?:user(?:_?question)?|followup_question|human)|question(?:naire)?|request_user_input"
    r"|exit_?plan_?mode|plan_exit|(?:activate_|load_|use_)?skill",
    re.I,
)
_REJECTIONS = ("The user doesn't want to proceed with this tool use", "The user rejected permission")
_REJECTION_REASONS = ("user said:", "following feedback:")
_SKILL_FILE = "SKILL.md"

Instructions = dict[tuple[int, int], str]
"""Each text under the index of its item, and of its result in that item."""


def instructions_in(items: Sequence[Item]) -> Instructions:
    """Codex and pi load a skill by reading its file. That counts until the user types again, as it does for them."""
    found: Instructions = {}
    calls: dict[str, ToolCall] = {}
    last_typed = next((index for index in reversed(range(len(items))) if is_typed(items, index)), 0)
    for index, item in enumerate(items):
        calls.update((call.id, call) for call in item.calls)
        for number, result in enumerate(item.results):
            if (call := calls.get(result.call_id)) is None:
                continue
            if _TOOLS.fullmatch(call.name):
                plan = _plan_in(call)
                found[index, number] = result.text if plan in result.text else f"{plan}\n{result.text}"
            elif _gives_reason(result) or (index >= last_typed and _reads_skill(call, result)):
                found[index, number] = result.text
    return found


def _plan_in(call: ToolCall) -> str:
    """The plan that a call puts to the user, if any. The user's approval need not repeat it."""
    return sendable(string(arguments_of(call).get("plan")).strip())


def _gives_reason(result: ToolResult) -> bool:
    """Whether the user refused a call and said why. Only a client can flag a result as failed."""
    return result.failed and result.text.startswith(_REJECTIONS) and any(r in result.text for r in _REJECTION_REASONS)


def _reads_skill(call: ToolCall, result: ToolResult) -> bool:
    if _SKILL_FILE not in call.arguments or result.failed or "description:" not in result.text[:2000]:
        return False
    return {posixpath.basename(path) for path in paths_of(arguments_of(call))} == {_SKILL_FILE}
