"""The tool as the model sees it: when it is offered, its definition, and the arguments of a call."""

import json

from json_repair import repair_json

from litellm_context_relay.core.text import sendable
from litellm_context_relay.wire import Conversation
from litellm_context_relay.wire.joining import HIDDEN_TOOL
from litellm_context_relay.wire.parameters import asks_for_free_text
from litellm_context_relay.wire.tools import is_function, offered_tools, tool_definitions, with_function
from litellm_context_relay.wire.values import as_text, mapping, sequence

MAX_QUERY = 300
MAX_REF = 140
TOOL_TOKENS = 130
"""A bound on the size of its definition."""

_MAX_ARGUMENTS = 4000
_NOT_JOINED = ("functions", "background", "conversation")
"""Fields of a request whose reply cannot be joined from several rounds."""
_MOST_TOOLS = 128
"""OpenAI refuses a request with more."""

_DESCRIPTION = (
    "Older parts of this conversation were removed to save space. This brings back their exact text: "
    "files you read, tool output, messages. Use it instead of guessing."
)
_SCHEMA = {
    "query": "A few distinctive words from the text",
    "ref": "Or the ref in a removal mark, like m12; or a tool's name, for its full description",
}


def may_offer(conv: Conversation, *, chain_is_stored: bool) -> bool:
    """Whether the request has function tools, leaves their choice to the model, and asks for one free-form answer.

    A later request may name this one's response, whose copy at the provider would hold the hidden calls. So a response
    that the provider keeps is joined only if the relay stores its chain too, and can replace it.
    """
    body, choice = conv.body, conv.body.get("tool_choice")
    tools = offered_tools(conv)
    # LiteLLM drops Gemini's own search beside a function, so ours must not be the first.
    if not any(map(is_function, tools)) or len(tools) >= _MOST_TOOLS or HIDDEN_TOOL in tool_definitions(conv):
        return False
    if not asks_for_free_text(body):  # in a set form, what the model says before a call would be a second JSON value
        return False
    if choice not in (None, "auto") and mapping(choice).get("type") != "auto":
        return False
    continues_answer = bool(conv.items) and conv.items[-1].role == "assistant"
    if continues_answer or any(map(body.get, _NOT_JOINED)):
        return False
    return chain_is_stored or not conv.may_chain


def with_tool(conv: Conversation) -> Conversation:
    properties = {name: {"type": "string", "description": text} for name, text in _SCHEMA.items()}
    return with_function(conv, HIDDEN_TOOL, _DESCRIPTION, {"type": "object", "properties": properties})


def read_arguments(arguments: str) -> tuple[str, str]:
    """The query and the ref, from whatever a model wrote: broken JSON, a bare string, lists or other field names."""
    text = arguments[:_MAX_ARGUMENTS]
    try:
        value = json.loads(text) if not text.lstrip().startswith("{") else repair_json(text, return_objects=True)
    except (ValueError, RecursionError):
        value = text
    fields = {name.lower(): each for name, each in value.items()} if isinstance(value, dict) else {"query": value}
    ref = fields.pop("ref", None)
    query = fields.get("query") or [each for each in fields.values() if isinstance(each, str | list)]
    return _one_line(query)[:MAX_QUERY], _one_line(ref)[:MAX_REF]


def _one_line(value: object) -> str:
    parts = [each for part in (sequence(value) or [value]) for each in (sequence(part) or [part]) if each != []]
    words = " ".join(part if isinstance(part, str) else json.dumps(part) for part in parts if part is not None).split()
    return sendable(" ".join(words))


def arguments_of(query: str, ref: str) -> str:
    return as_text({name: value for name, value in (("query", query), ("ref", ref)) if value})
