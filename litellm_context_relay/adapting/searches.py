"""Turns a provider's own web searches into plain text, for accounts that would refuse them."""

from collections.abc import Iterator, Set

from litellm_context_relay.core.records import Json
from litellm_context_relay.wire import Conversation, assistant_item
from litellm_context_relay.wire.content import text_for, with_more_text
from litellm_context_relay.wire.opaque import search_blob
from litellm_context_relay.wire.values import as_text, mapping, objects, sequence, string, without

_ACTIONS = ("search", "open_page", "find_in_page")
_SERVER_CALL = "srvtoolu_"


def with_search_calls_as_text(conv: Conversation) -> Conversation:
    """Replaces each `web_search_call` that lacks a field of OpenAI's schema. Only OpenAI itself takes such an item."""
    raws = [
        assistant_item(conv.api, _heading(item.raw.get("action"))) if _is_partial_search(item.raw) else item.raw
        for item in conv.items
    ]
    return conv.with_items(raws)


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
        blocks = objects(message.get("content")) + _chat_results(message)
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
        kind = mapping(block).get("type")
        if kind == "web_search_tool_result" and (call_id := string(block.get("tool_use_id"))) in refused:
            content.append(text_for(block, _described(queries.get(call_id), block)))
        elif not (kind == "server_tool_use" and string(block.get("id")) in refused):
            content.append(block)
    return message | {"content": content}


def without_unanswered_searches(conv: Conversation, *, to_claude: bool) -> Conversation:
    """In chat, LiteLLM shows one of Claude's searches as a tool call that no tool message answers.

    Only Claude takes that, and only if the client has kept the results that LiteLLM put beside it.
    """
    calls = {call.id for item in conv.items for call in item.calls if call.id.startswith(_SERVER_CALL)}
    if not calls:
        return conv
    calls -= {result.call_id for item in conv.items for result in item.results}
    raws = []
    for item in conv.items:
        results = {string(block.get("tool_use_id")): block for block in _chat_results(item.raw)}
        refused = [call.id for call in item.calls if call.id in calls and not (to_claude and call.id in results)]
        raws.append(_chat_searches_as_text(item.raw, {call_id: results.get(call_id, {}) for call_id in refused}))
    return conv.with_items(raws)


def _chat_results(message: Json) -> list[Json]:
    fields = mapping(message.get("provider_specific_fields"))
    return objects(fields.get("web_search_results")) + objects(fields.get("tool_results"))


def _chat_searches_as_text(message: Json, refused: dict[str, Json]) -> Json:
    """The chat message with text in place of those calls, and without their results."""
    calls = {string(call.get("id")): call for call in objects(message.get("tool_calls"))}
    if not refused or not (calls or _chat_results(message)):
        return message
    texts = [
        _described(mapping(mapping(calls.get(call_id)).get("function")).get("arguments"), results)
        for call_id, results in refused.items()
    ]
    new = without(message, "tool_calls") | {"content": with_more_text(message.get("content"), "\n".join(texts), "text")}
    if other_calls := [call for call_id, call in calls.items() if call_id not in refused]:
        new["tool_calls"] = other_calls
    if fields := mapping(message.get("provider_specific_fields")):
        found = objects(fields.get("web_search_results"))
        kept = [block for block in found if string(block.get("tool_use_id")) not in refused]
        new["provider_specific_fields"] = without(fields, "citations") | {"web_search_results": kept}
    return new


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
