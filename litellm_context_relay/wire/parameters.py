"""Reads the fields of a request other than its history: tools, output format, reasoning and stored objects."""

from collections.abc import Iterator

from litellm_context_relay.core.records import Json
from litellm_context_relay.wire.opaque import handle_blob
from litellm_context_relay.wire.values import mapping, objects, sequence
from litellm_context_relay.wire.view import Blob


def tools_of(body: Json) -> object:
    return body.get("tools") or body.get("functions")


def loaded_tools(tools: object) -> object:
    """A tool list without those that are deferred, which the model reads only once it has searched for them."""
    if not isinstance(tools, list):
        return tools
    loaded = []
    for tool in tools:
        fields = mapping(tool)
        if not _is_deferred(fields):
            in_namespace = objects(fields.get("tools"))
            loaded.append(
                fields | {"tools": [t for t in in_namespace if not _is_deferred(t)]} if in_namespace else tool
            )
    return loaded or None


def _is_deferred(tool: Json) -> bool:
    return tool.get("defer_loading") is True or mapping(tool.get("function")).get("defer_loading") is True


def schema_of(body: Json) -> Json | None:
    form = output_format(body)
    return form if form and form.get("type") == "json_schema" else None


def output_format(body: Json) -> Json | None:
    """The form that the answer must have, if that is not free text."""
    for form in (
        body.get("response_format"),
        body.get("output_format"),
        mapping(body.get("text")).get("format"),
        mapping(body.get("output_config")).get("format"),
    ):
        if isinstance(form, dict) and form.get("type") not in (None, "text"):
            return form
    return None


def asks_for_free_text(body: Json) -> bool:
    """Whether the answer is one text in no set form."""
    return output_format(body) is None and body.get("n") in (None, 1) and not body.get("audio")


def forces_tool(body: Json) -> bool:
    choice = body.get("tool_choice") or body.get("function_call")
    kind = choice.get("mode") or choice.get("type") if isinstance(choice, dict) else choice
    return bool(choice) and kind not in ("auto", "none")


def asks_for_thinking(body: Json) -> bool:
    return mapping(body.get("thinking")).get("type") not in (None, "disabled")


def asks_for_reasoning(body: Json) -> bool:
    effort = body.get("reasoning_effort") or mapping(body.get("reasoning")).get("effort")
    return effort not in (None, "none") or asks_for_thinking(body)


def asks_for_truncation(body: Json) -> bool:
    """Whether the provider may shorten the history, as OpenAI, Anthropic, vLLM and OpenRouter can be told to."""
    return any(
        fields.get("truncation") == "auto"
        or fields.get("context_management")
        or fields.get("truncate_prompt_tokens")
        or "middle-out" in sequence(fields.get("transforms"))
        or any(plugin.get("id") == "context-compression" for plugin in objects(fields.get("plugins")))
        for fields in (body, mapping(body.get("extra_body")))
    )


def marks_cache(body: Json) -> bool:
    if body.get("prompt_cache_key") or body.get("cache_control"):
        return True
    return any("cache_control" in block for field in ("system", "tools") for block in objects(body.get(field)))


def stored_things(body: Json) -> Iterator[tuple[str, Blob]]:
    """The objects stored at one account that the request refers to, each with a description for error messages."""
    for what, handle in _handles(body):
        if blob := handle_blob(handle.get("id") if isinstance(handle, dict) else handle):
            yield what, blob


def _handles(body: Json) -> Iterator[tuple[str, object]]:
    yield "a stored conversation", body.get("conversation")
    yield "a stored prompt", mapping(body.get("prompt"))
    yield "a container", body.get("container")
    for holder in (body, mapping(body.get("extra_body"))):
        yield "cached content", holder.get("cached_content") or holder.get("cachedContent")
    for tool in objects(body.get("tools")):
        if "vector_store_ids" in tool:
            yield from (("a vector store", store) for store in sequence(tool["vector_store_ids"]))
        if container := tool.get("container"):
            yield "a container", container
            yield from (("an uploaded file", file) for file in sequence(mapping(container).get("file_ids")))
