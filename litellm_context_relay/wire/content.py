"""Reads and rewrites `content`: a string or a list of blocks. The three APIs' block types do not clash."""

from collections.abc import Callable
from typing import Any

from litellm_context_relay.core.errors import UnreadableRequest
from litellm_context_relay.core.records import Json
from litellm_context_relay.wire.media import Attachment
from litellm_context_relay.wire.opaque import THINKING_TYPES, encrypted_blob, handle_blob, search_blob, thinking_blob
from litellm_context_relay.wire.values import MAX_NESTING, as_text, digest_of, mapping, string, too_deep, without
from litellm_context_relay.wire.view import Blob, Item, Role, ToolCall, ToolResult

TEXT_FIELDS = {
    "text": "text",
    "input_text": "text",
    "output_text": "text",
    "refusal": "refusal",
    "compaction": "content",  # Anthropic's own summary, which is plain text
}
MEDIA_KINDS = {
    "image": "images",
    "image_url": "images",
    "input_image": "images",
    "computer_screenshot": "images",
    "input_audio": "audio",
    "audio_url": "audio",
    "document": "files",
    "file": "files",
    "input_file": "files",
    "container_upload": "files",
    "video_url": "files",
}
MEDIA_MARK = "[attachment removed]"

_PAYLOAD_FIELDS = ("data", "url", "image_url", "file_data", "file_url", "file_id")
_UNREAD_FIELDS = frozenset(
    {"id", "call_id", "tool_use_id", "status", "cache_control", "signature", "encrypted_content", "encrypted_index"}
)
_ENCRYPTED_PREFIXES = ("gAAAA", "litellm_enc:")
_GEMINI_FILES = "https://generativelanguage.googleapis.com/"


class ItemBuilder:
    """Collects the tool calls, results, media and blobs in one item's content, and builds the `Item`."""

    __slots__ = ("attachments", "blobs", "calls", "extra", "marks_cache", "results")

    def __init__(self) -> None:
        self.calls: list[ToolCall] = []
        self.results: list[ToolResult] = []
        self.extra: list[str] = []
        self.attachments: list[Attachment] = []
        self.blobs: list[Blob] = []
        self.marks_cache = False

    def build(self, raw: Json, role: Role, text: str = "") -> Item:
        return Item(
            raw,
            "tool" if self.results else role,
            text,
            tuple(self.calls),
            tuple(self.results),
            "\n".join(self.extra),
            tuple(self.blobs),
            self.marks_cache or "cache_control" in raw,
            tuple(self.attachments),
        )

    def add_blob(self, blob: Blob | None) -> None:
        if blob:
            self.blobs.append(blob)

    def add_media(self, kind: str, payload: str, detail: str = "") -> None:
        self.attachments.append(Attachment(kind, payload, detail, digest_of(payload)))

    def add_extra(self, text: object) -> None:
        if text:
            self.extra.append(as_text(text))

    def read(self, content: object, depth: int = 0, *, in_result: bool = False) -> str:
        """Returns the text of `content`, and collects the rest. In a tool result, unknown blocks count as text."""
        if isinstance(content, str):
            return content
        if content is None:
            return ""
        if isinstance(content, dict):
            content = [content]
        elif not isinstance(content, list):
            if in_result:
                return as_text(content)
            raise UnreadableRequest("a message's content is neither text nor a list")
        if depth > MAX_NESTING // 2:
            raise too_deep()
        texts = []
        for block in content:
            text = self._block(block, depth, in_result) if isinstance(block, dict) else as_text(block)
            if text:
                texts.append(text)
        return "\n".join(texts)

    def _block(self, block: Json, depth: int, in_result: bool) -> str:
        kind = string(block.get("type"))
        if "cache_control" in block:
            self.marks_cache = True
        if field := TEXT_FIELDS.get(kind):
            return as_text(block.get(field))
        if kind in MEDIA_KINDS:
            self._media(block, kind, depth)
        elif in_result:
            return self.read_unknown(block)
        elif kind == "tool_use":
            self.calls.append(ToolCall(string(block.get("id")), string(block.get("name")), as_text(block.get("input"))))
        elif kind == "tool_result":
            text = self.read(block.get("content"), depth + 1, in_result=True)
            self.results.append(ToolResult(string(block.get("tool_use_id")), text, block.get("is_error") is True))
        elif kind in THINKING_TYPES:
            self.add_extra(block.get("thinking"))
            self.add_blob(thinking_blob(block))
        elif kind == "encrypted_content":
            return self._encrypted_task(block)
        else:
            self.extra.append(self.read_unknown(block))
            self.add_blob(search_blob(block))
        return ""

    def _encrypted_task(self, block: Json) -> str:
        """Reads a sub-agent's task, which may be encrypted. Unlike reasoning, it cannot be left out on a move."""
        content = string(block.get("encrypted_content"))
        if content.startswith(_ENCRYPTED_PREFIXES) and (blob := encrypted_blob(block)):
            self.blobs.append(Blob("file", blob.digest, blob.maker))
        else:
            self.add_extra(content)
        return ""

    def _media(self, block: Json, kind: str, depth: int) -> None:
        inner = block.get("source") or block.get(kind)
        source = inner if isinstance(inner, dict) else block
        if kind == "document" and source.get("type") in ("text", "content"):
            self.add_extra(self.read(source.get("data") or source.get("content"), depth + 1, in_result=True))
            return
        payload = next((as_text(source[field]) for field in _PAYLOAD_FIELDS if source.get(field)), string(inner))
        # Anthropic's blocks have no `detail`, and Claude reads them at nearly their full size.
        self.add_media(MEDIA_KINDS[kind], payload, "original" if kind == "image" else string(source.get("detail")))
        if payload.startswith(_GEMINI_FILES) or (source.get("file_id") and "://" not in payload):
            self.add_blob(handle_blob(payload))

    def read_unknown(self, value: object) -> str:
        """Returns a block of an unknown type as JSON, without the ids and binary data that no model reads."""
        return as_text(self._readable(value, 0))

    def _readable(self, value: object, depth: int) -> object:
        if depth > MAX_NESTING:
            raise too_deep()
        if isinstance(value, list):
            return [self._readable(each, depth + 1) for each in value]
        if isinstance(value, dict):
            if value.get("type") == "base64" or (value.get("type") in ("image", "audio") and "data" in value):
                return self._attachment(string(value.get("media_type") or value["type"]), as_text(value.get("data")))
            self.add_blob(handle_blob(value.get("container_id")))
            return {key: self._readable(each, depth + 1) for key, each in value.items() if key not in _UNREAD_FIELDS}
        if isinstance(value, str) and value.startswith("data:") and ";base64," in value[:100]:
            return self._attachment(value[5:100], value)
        return value

    def _attachment(self, media_type: str, payload: str) -> str:
        self.add_media("images" if media_type.startswith("image") else "files", payload)
        return ""


def _kind(block: object) -> str:
    return string(mapping(block).get("type"))


def _is_text(block: object) -> bool:
    return not isinstance(block, dict) or _kind(block) in TEXT_FIELDS


def _replace_blocks(content: list[Any], goes: Callable[[object], bool], text: str, text_type: str) -> list[Any]:
    """Replaces the blocks that `goes` picks with one text block, which takes the first one's place and cache mark."""
    gone = [block for block in content if goes(block)]
    new: Json = {"type": text_type, "text": text}
    if gone and _kind(gone[0]) == text_type:
        new = without(gone[0], "citations", "logprobs") | new
    if "annotations" in new or text_type == "output_text":
        new["annotations"] = []
    for block in gone:
        if "cache_control" in mapping(block):
            new["cache_control"] = block["cache_control"]
    kept = [block for block in content if not goes(block)]
    # Tool results and thinking must stay in front, so text that had no place goes last.
    at = next((index for index, block in enumerate(content) if goes(block)), len(kept))
    # Providers refuse an empty text block, and an empty list too.
    return [*kept[:at], new, *kept[at:]] if text or not kept else kept


def with_text(content: object, text: str, text_type: str) -> object:
    """`content` with all its text replaced by `text`."""
    if not isinstance(content, list | dict):
        return text
    blocks = content if isinstance(content, list) else [content]
    return _replace_blocks(blocks, _is_text, text, text_type)


def with_result(content: object, text: str, text_type: str) -> object:
    """The content of a tool result, with all but its media and its cache mark replaced by `text`."""
    if isinstance(content, list) and any(_kind(b) in MEDIA_KINDS or "cache_control" in mapping(b) for b in content):
        return _replace_blocks(content, lambda block: _kind(block) not in MEDIA_KINDS, text, text_type)
    return text


def without_media(content: object, text_type: str) -> object:
    """`content` with a visible mark in place of each image, sound or file, in tool results too."""
    if not isinstance(content, list):
        return content
    blocks = []
    for block in content:
        if _kind(block) in MEDIA_KINDS:
            block = text_for(block, MEDIA_MARK, text_type)
        elif _kind(block) == "tool_result" and "content" in block:
            block = block | {"content": without_media(block["content"], text_type)}
        blocks.append(block)
    return blocks


def text_for(block: Json, text: str, text_type: str = "text") -> Json:
    """A text block to take the place of `block`, with its cache mark."""
    cache_mark = {"cache_control": block["cache_control"]} if "cache_control" in block else {}
    return {"type": text_type, "text": text} | cache_mark


def with_more_text(content: object, text: str, text_type: str) -> object:
    """`content` with `text` after it. Its own bytes stay first, and its blocks stay as they are."""
    if isinstance(content, list | dict):
        return [*(content if isinstance(content, list) else [content]), {"type": text_type, "text": text}]
    return f"{content}\n\n{text}" if content else text


def without_cache_marks(raw: Json) -> Json:
    """A copy of an item with no `cache_control`, of which a request may hold only a few."""
    copy = without(raw, "cache_control")
    for field in ("content", "tool_calls"):
        if isinstance(blocks := copy.get(field), list):
            copy[field] = [_unmarked(block) if isinstance(block, dict) else block for block in blocks]
    return copy


def _unmarked(block: Json) -> Json:
    return without_cache_marks(block) if block.get("type") == "tool_result" else without(block, "cache_control")
