"""The tools that a request offers, and copies of the request with one more tool or with shorter descriptions."""

import re
from collections.abc import Iterator

from litellm_context_relay.core.records import Json
from litellm_context_relay.wire.conversation import Conversation
from litellm_context_relay.wire.values import MAX_NESTING, mapping, objects, sequence, string

CUT_MARK = " […]"

_DEEPEST_SEARCH_RESULT = 3
_TOOL_FIELDS = ("tools", "functions")
_WRAPPERS = ("function", "custom")  # chat nests a definition under its type
_VALUES = frozenset({"const", "default", "enum", "examples", "input_examples", "format"})
"""Keys that hold data, in which a `description` is not ours to cut."""
_NAMED_SCHEMAS = frozenset({"properties", "patternProperties", "$defs", "definitions"})
"""Keys that hold schemas under names of the tool's own choice."""
_SENTENCE_END = re.compile(r"[.!?:](?=\s)|[。！？]|(?=\n)")  # noqa: RUF001


def tool_definitions(conv: Conversation) -> dict[str, Json]:
    """Each tool's definition by its name, from the body, `additional_tools` items and namespaces."""
    holders = [conv.body, *(item.raw for item in conv.items if _offers_tools(item.raw))]
    tools = (tool for holder in holders for field in _TOOL_FIELDS for tool in objects(holder.get(field)))
    return {name: definition for tool in tools for name, definition in _definitions(tool) if name}


def offered_tools(conv: Conversation) -> list[Json]:
    """The list to which `with_function` adds."""
    at = _tools_item(conv)
    return objects((conv.body if at is None else conv.items[at].raw).get("tools"))


def is_function(tool: Json) -> bool:
    """False for a tool that the provider defines or runs."""
    return tool.get("type") in ("function", "custom", "namespace") or "input_schema" in tool


def with_function(conv: Conversation, name: str, description: str, schema: Json) -> Conversation:
    """Adds a tool. It goes last, so that the client's own tools and their cache marks stay where they are."""
    about = {"name": name, "description": description}
    tool = {
        "messages": about | {"input_schema": schema},
        "chat": {"type": "function", "function": about | {"parameters": schema}},
        "responses": {"type": "function", **about, "parameters": schema, "strict": False},
    }[conv.api]
    if (at := _tools_item(conv)) is None:
        return conv.with_fields(tools=[*sequence(conv.body.get("tools")), tool])
    raws = conv.raws
    raws[at] = raws[at] | {"tools": [*raws[at]["tools"], tool]}
    return conv.with_items(raws)


def _tools_item(conv: Conversation) -> int | None:
    """The leading item in which Codex sends its tools to newer models, unless the body has some."""
    raws = () if conv.body.get("tools") else (item.raw for item in conv.items[: conv.lead])
    return next((at for at, raw in enumerate(raws) if _offers_tools(raw) and sequence(raw.get("tools"))), None)


def tools_loaded_by(value: Json, depth: int = 0) -> set[str]:
    """The deferred tools that a tool search in this raw item found. The model can read them only while it has that."""
    if depth > _DEEPEST_SEARCH_RESULT or not value:
        return set()
    if value.get("type") == "tool_reference":
        return {string(value.get("tool_name"))}
    if value.get("type") == "tool_search_output":
        return {name for tool in objects(value.get("tools")) for name, _ in _definitions(tool)}
    inner = value.get("content") or value.get("tool_references")
    return {name for each in objects(inner) or [mapping(inner)] for name in tools_loaded_by(each, depth + 1)}


def with_short_descriptions(conv: Conversation, characters: int) -> Conversation:
    """Cuts each tool's description to an opening of `characters`, and each parameter's to half that.

    Nothing else changes, so every call that was valid stays valid.
    """

    def shortened(holder: Json) -> Json:
        return {field: _shortened(holder[field], characters, 0) for field in _TOOL_FIELDS if holder.get(field)}

    raws = [raw | shortened(raw) if at < conv.lead and _offers_tools(raw) else raw for at, raw in enumerate(conv.raws)]
    return conv.with_items(raws).with_fields(**shortened(conv.body))


def _offers_tools(raw: Json) -> bool:
    return raw.get("type") == "additional_tools"


def _definitions(tool: Json) -> Iterator[tuple[str, Json]]:
    definition = next((inner for key in _WRAPPERS if (inner := mapping(tool.get(key)))), tool)
    yield (name := string(definition.get("name"))), definition
    for member in objects(tool.get("tools")):
        yield string(member.get("name")), member
        yield f"{name}.{string(member.get('name'))}", member


def _shortened(value: object, characters: int, depth: int, *, in_schema: bool = False) -> object:
    if depth > MAX_NESTING or not isinstance(value, dict | list):
        return value
    if isinstance(value, list):
        return [_shortened(each, characters, depth + 1, in_schema=in_schema) for each in value]
    copy = dict(value)
    for key, inner in value.items():
        if key == "description" and isinstance(inner, str):
            copy[key] = _opening(inner, characters // 2 if in_schema else characters)
        elif key in _NAMED_SCHEMAS and isinstance(inner, dict):
            copy[key] = {name: _shortened(each, characters, depth + 2, in_schema=True) for name, each in inner.items()}
        elif key not in _VALUES:
            copy[key] = _shortened(inner, characters, depth + 1, in_schema=in_schema)
    return copy


def _opening(text: str, characters: int) -> str:
    """The whole sentences that fit in `characters`, or else the whole words."""
    if len(text) <= characters + len(CUT_MARK):
        return text
    text = text.lstrip()
    ends = [match.end() for match in _SENTENCE_END.finditer(text, 0, characters + 1)]
    end = ends[-1] if ends else text.rfind(" ", 0, characters)
    return text[: end if end > 0 else characters].rstrip() + CUT_MARK
