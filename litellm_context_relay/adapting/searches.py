"""Turns a provider's own web searches into plain text, for accounts that would refuse them."""

from collections.abc import Iterator, Set

from litellm_context_relay.adapting.splicing import text_for, with_changed_items
from litellm_context_relay.core.records import Json
from litellm_context_relay.wire import Conversation, assistant_item
from litellm_context_relay.wire.content import with_more_text
from litellm_context_relay.wire.opaque import search_blob
from litellm_context_relay.wire.values import as_text, mapping, objects, sequence, string, without

_ACTIONS = ("search", "open_page", "find_in_page")


def with_search_calls_as_text(conv: Conversation) -> Conversation:
    """Replaces each `web_search_call` that lacks a field of OpenAI's schema. Only OpenAI itself takes such an item."""
    raws = [
        assistant_item(conv.api, _heading(item.raw.get("action"))) if _is_partial_search(item.raw) else item.raw
        for item in conv.items
    ]
    return with_changed_items(conv, raws)


def _is_partial_search(raw: Json) -> bool:
    if raw.get("type") != "web_search_call":
        return False
    return not (raw.get("id") and raw.get("status") and mapping(raw.get("action")).get("type") in _ACTIONS)


def without_sealed_searches(messages: list[Json], gone: Set[str]) -> Iterator[Json]:
    """The messages, with those of Claude's searches as text whose digests are in `gone`.

    Citations are encrypted too. They stay only after a search that stays.
    """
    readable = False
    for message in messages:
        fields = mapping(message.get("provider_specific_fields"))
        blocks = objects(message.get("content")) + objects(fields.get("web_search_results"))
        sealed = [(block, blob.digest in gone) for block in blocks if (blob := search_blob(block))]
        refused = {string(block.get("tool_use_id")): block for block, goes in sealed if goes}
        readable = not refused and (readable or bool(sealed))
        if refused:
            message = _chat_searches_as_text(_blocks_as_text(message, refused), refused)
        yield message if readable else _without_citations(message)


def _blocks_as_text(message: Json, refused: dict[str, Json]) -> Json:
    """In the Messages API a search is a `server_tool_use` block and a block with its results."""
    if not isinstance(blocks := message.get("content"), list):
        return message
    queries = {string(block.get("id")): block.get("input") for block in objects(blocks)}
    content = []
    for block in blocks:
        fields = mapping(block)
        if (call_id := string(fields.get("tool_use_id"))) in refused:
            content.append(text_for(block, _described(queries.get(call_id), block)))
        elif string(fields.get("id")) not in refused:
            content.append(block)
    return message | {"content": content}


def _chat_searches_as_text(message: Json, refused: dict[str, Json]) -> Json:
    """In chat, LiteLLM makes a search a tool call that has no tool message, with its results in a field beside it."""
    fields = mapping(message.get("provider_specific_fields"))
    if "web_search_results" not in fields:
        return message
    calls = {string(call.get("id")): call for call in objects(message.get("tool_calls"))}
    texts = [
        _described(mapping(mapping(calls.get(call_id)).get("function")).get("arguments"), results)
        for call_id, results in refused.items()
    ]
    kept = [block for block in objects(fields["web_search_results"]) if block.get("tool_use_id") not in refused]
    other_calls = [call for call_id, call in calls.items() if call_id not in refused]
    return {
        **without(message, "tool_calls"),
        **({"tool_calls": other_calls} if other_calls else {}),
        "content": with_more_text(message.get("content"), "\n".join(texts), "text"),
        "provider_specific_fields": without(fields, "web_search_results", "citations")
        | ({"web_search_results": kept} if kept else {}),
    }


def _without_citations(message: Json) -> Json:
    blocks = sequence(message.get("content"))
    if not any(map(_cites_a_search, blocks)):
        return message
    return message | {"content": [without(each, "citations") if _cites_a_search(each) else each for each in blocks]}


def _cites_a_search(block: object) -> bool:
    return any("encrypted_index" in citation for citation in objects(mapping(block).get("citations")))


def _heading(request: object) -> str:
    fields = mapping(request)
    subject = fields.get("query") or fields.get("queries") or fields.get("url") or string(request)
    return f"[Web search: {as_text(subject)}]" if subject else "[Web search]"


def _described(request: object, results: Json) -> str:
    pages = (f"- {string(page.get('title'))} ({string(page.get('url'))})" for page in objects(results.get("content")))
    return "\n".join([_heading(request), *pages])
