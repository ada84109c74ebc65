"""One request, in any of the three APIs, as an immutable conversation."""

import hashlib
import operator
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from litellm_context_relay.core.errors import UnreadableRequest
from litellm_context_relay.core.records import Api, Json
from litellm_context_relay.core.text import utf8
from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.wire import parameters
from litellm_context_relay.wire.apis import FORMATS
from litellm_context_relay.wire.content import ItemBuilder
from litellm_context_relay.wire.history import count_lead, ends_in_results, find_cuts, is_typed
from litellm_context_relay.wire.messages import read_message
from litellm_context_relay.wire.responses import read_input_item
from litellm_context_relay.wire.values import MAX_CHARACTERS, MAX_ITEMS, as_text, digest_of, string, whole_number
from litellm_context_relay.wire.view import Item

ITEM_TOKENS = 4
"""The tokens that a provider adds around each message, tool call and tool result."""

_MOST_CHARACTERS_A_TOKEN = 8
_BILLING_LINE = "x-anthropic-billing-header:"


def read(api: Api, body: Json) -> "Conversation":
    """Reads a request without changing or copying it. Raises UnreadableRequest."""
    history = body.get(FORMATS[api].history_field)
    if api == "responses" and isinstance(history, str | None):
        history = [{"role": "user", "content": history}] if history else []
    if not isinstance(history, list):
        raise UnreadableRequest(f"`{FORMATS[api].history_field}` is not a list")
    items = _read_items(api, history, {})
    if (characters := sum(map(_characters, items))) > MAX_CHARACTERS:
        least = characters // _MOST_CHARACTERS_A_TOKEN
        raise UnreadableRequest(f"the history has more than {MAX_CHARACTERS} characters of text", least)
    conversation = Conversation(api, body, items)
    _ = conversation.fixed  # tools that cannot be read are refused here, not by a later step
    return conversation


def _read_items(api: Api, raws: list[Json], known: dict[int, Item]) -> list[Item]:
    if len(raws) > MAX_ITEMS:
        raise UnreadableRequest(f"the history has more than {MAX_ITEMS} items", len(raws) * ITEM_TOKENS)
    if not all(isinstance(raw, dict) for raw in raws):
        raise UnreadableRequest("an item of the history is not an object")
    read_item = read_input_item if api == "responses" else read_message
    return [known.get(id(raw)) or read_item(raw) for raw in raws]


def _characters(item: Item) -> int:
    count = len(item.text) + len(item.extra)
    for call in item.calls:
        count += len(call.arguments)
    for result in item.results:
        count += len(result.text)
    return count


def _canonical_text(item: Item) -> str:
    """An item as the text that is hashed. Each part is preceded by its length, so no two items give the same text.

    Stored state is found by these hashes, so this format must never change.
    """
    text = f"{item.role} {len(item.text)} {len(item.extra)} {item.text}{item.extra}"
    for call in item.calls:
        text += f"call {len(call.name)} {len(call.arguments)} {call.name}{call.arguments}"
    for result in item.results:
        text += f"{'failed' if result.failed else 'result'} {len(result.text)} {result.text}"
    for attachment in item.attachments:
        text += f"{attachment.kind}:{attachment.digest}"
    for blob in item.blobs:
        if blob.kind in ("compaction", "file"):
            text += blob.digest
    return f"{text};"


class Conversation:
    """A request's history and what surrounds it. Edits return a new one, which shares the unchanged items."""

    def __init__(self, api: Api, body: Json, items: list[Item]) -> None:
        self.api: Api = api
        self.body = body
        self.items = items
        self.lead = count_lead(items)
        """How many leading items always stay: system text, and Codex's tools and environment."""
        self._system = (
            ItemBuilder().read(body.get(field), in_result=True) if (field := FORMATS[api].system_field) else ""
        )

    @cached_property
    def fixed(self) -> tuple[str, ...]:
        """The texts that the model reads besides the items: the system field, the tools and the output schema."""
        tools = parameters.loaded_tools(parameters.tools_of(self.body))
        return tuple(filter(None, (self._system, as_text(tools), as_text(parameters.schema_of(self.body)))))

    @cached_property
    def system_digest(self) -> str:
        """A digest of the leading system text, without Claude Code's billing line, which changes within a session."""
        texts = (self._system, *(item.text for item in self.items[: self.lead] if item.role == "system"))
        texts = tuple(text.partition("\n")[2] if text.startswith(_BILLING_LINE) else text for text in texts)
        return digest_of("\n".join(filter(None, texts))) if any(texts) else ""

    def digest(self, index: int) -> str:
        """A digest of one item. It ignores cache marks, ids, reasoning blobs, and whether text comes in blocks."""
        item = self.items[index]
        if not item.digest:
            item.digest = digest_of(_canonical_text(item))
        return item.digest

    def prefix(self, count: int) -> str:
        """A digest of `items[lead:count]`, or an empty string if there are none."""
        count = min(count, len(self.items)) - self.lead
        return self._running_hashes[count - 1].hexdigest()[:32] if count > 0 else ""

    @cached_property
    def _running_hashes(self) -> list["hashlib._Hash"]:
        running, after_each = hashlib.sha256(), []
        for item in self.items[self.lead :]:
            running.update(utf8(_canonical_text(item)))
            after_each.append(running.copy())
        return after_each

    @cached_property
    def last_typed(self) -> int | None:
        """The index of the user's last typed message, which may share an item with tool results."""
        newest_first = range(len(self.items) - 1, self.lead - 1, -1)
        return next((index for index in newest_first if is_typed(self.items, index)), None)

    @property
    def previous_id(self) -> str:
        """The response that holds the earlier part of the history, if the request names one."""
        return string(self.body.get("previous_response_id"))

    @property
    def may_chain(self) -> bool:
        """Whether the client may name the reply as its next request's `previous_response_id`."""
        return self.api == "responses" and self.body.get("store") is not False

    @cached_property
    def has_history(self) -> bool:
        """False for a first turn, which neither holds an answer nor names one."""
        return bool(self.previous_id) or any(item.role == "assistant" for item in self.items)

    @property
    def in_tool_loop(self) -> bool:
        return ends_in_results(self.items)

    def cuts(self) -> list[int]:
        """The indices at which the history can be cut, so that what follows is still a valid conversation."""
        return find_cuts(self.items, self.lead)

    @cached_property
    def needs(self) -> frozenset[str]:
        """The abilities that an account must have: images, audio, files, tools, schema or reasoning."""
        needs = {attachment.kind for item in self.items for attachment in item.attachments}
        leading = (item.raw.get("type") for item in self.items[: self.lead])
        if parameters.tools_of(self.body) or "additional_tools" in leading:
            needs.add("tools")
        if parameters.schema_of(self.body):
            needs.add("schema")
        if parameters.asks_for_reasoning(self.body):
            needs.add("reasoning")
        return frozenset(needs)

    @property
    def marks_cache(self) -> bool:
        return parameters.marks_cache(self.body) or any(item.marks_cache for item in reversed(self.items))

    @property
    def asks_for_truncation(self) -> bool:
        return parameters.asks_for_truncation(self.body)

    @property
    def signed_thinking(self) -> bool:
        if parameters.asks_for_thinking(self.body):
            return True
        return any(blob.kind == "thinking" for item in self.items for blob in item.blobs)

    @property
    def output_limit(self) -> int | None:
        limits = (whole_number(self.body.get(field)) for field in FORMATS[self.api].output_fields)
        return max(filter(None, limits), default=None)

    def texts(self, start: int = 0, stop: int | None = None) -> Iterator[str]:
        """Every text that `size` counts for those items."""
        for item in self.items[start:stop]:
            if item.text:
                yield item.text
            if item.extra:
                yield item.extra
            for call in item.calls:
                yield call.name
                yield call.arguments
            for result in item.results:
                yield result.text

    def size(self, tokens: TokenCounter, start: int = 0, stop: int | None = None) -> int:
        """The estimated tokens of `items[start:stop]`."""
        size = sum(map(tokens.count, self.texts(start, stop)))
        for item in self.items[start:stop]:
            size += ITEM_TOKENS * (1 + len(item.calls) + len(item.results))
            for attachment in item.attachments:
                size += attachment.tokens
        return size

    @cached_property
    def media_tokens(self) -> int:
        """The part of `size` that is our guess at pictures, files and sounds."""
        return sum(attachment.tokens for item in self.items for attachment in item.attachments)

    def with_media_tokens(self, tokens: int) -> "Conversation":
        """The same request, whose pictures, files and sounds are taken to cost `tokens` together."""
        share = tokens / self.media_tokens

        def priced(item: Item) -> Item:
            attachments = (replace(each, _tokens=max(int(each.tokens * share), 1)) for each in item.attachments)
            return replace(item, attachments=tuple(attachments))

        return Conversation(self.api, self.body, [priced(item) if item.attachments else item for item in self.items])

    def total(self, tokens: TokenCounter) -> int:
        """The estimated tokens of the whole request."""
        return sum(map(tokens.count, self.fixed)) + self.size(tokens)

    @property
    def raws(self) -> list[Json]:
        """A new list of the items as the request has them."""
        return [item.raw for item in self.items]

    def with_items(self, raws: list[Json]) -> "Conversation":
        """The request with these items, which is this very object if they are the ones that it has."""
        if len(raws) == len(self.items) and all(map(operator.is_, raws, self.raws)):
            return self
        items = _read_items(self.api, raws, {id(item.raw): item for item in self.items})
        return Conversation(self.api, self.body | {FORMATS[self.api].history_field: list(raws)}, items)

    def with_fields(self, **fields: object) -> "Conversation":
        """Sets fields of the body other than its history; None removes one."""
        body = {key: value for key, value in (self.body | fields).items() if value is not None or key not in fields}
        return Conversation(self.api, body, self.items)
