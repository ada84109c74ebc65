"""An error, in whatever shape it arrives, reduced to its status, codes, message and fields."""

import ast
import json
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice

from litellm_context_relay.providers.fields import plain_headers
from litellm_context_relay.providers.sent import Sent
from litellm_context_relay.wire.reader import fields_of

_MOST_TEXT = 100_000
_MOST_MESSAGE = 2_000
_MOST_NODES = 200
_MOST_MATCHES = 4  # each costs a search of the prompt
_DEEPEST = 16

_CODE_KEYS = frozenset({"code", "type", "status", "__type", "error_code", "error_type", "reason", "limit_source"})
_MESSAGE_KEYS = ("message", "Message", "msg", "status_msg", "detail", "error", "raw")
# Only these are entered: others, such as a validation error's `input`, echo the request.
_PART_KEYS = ("response", "details", "metadata", "innererror", "inner_error", "violations", "base_resp")

# What LiteLLM and the OpenAI SDK put in front of the provider's words.
_WRAPPER = re.compile(
    r"\s*(?:Error code: (?P<status>\d{3})(?: -|$)"
    r"|(?:litellm\.)?(?P<name>\w{1,60}(?:Error|Exception))\b:?"
    r"(?: (?:Context Window Error|Rate Limit Error|Timeout Error|Invalid Authentication|Internal server error))?"
    r"(?: -)?)\s*"
)
# Quoted phrases may be the caller's own words. Single quoted names stay, since the rules mention some.
_QUOTED = re.compile(r"""(?<!\w)(['"`])(?:(?!\1)\S){0,200}\s.*?(?:\1(?!\w)|$)|\u201c.*?(?:\u201d|$)""", re.DOTALL)
# Z.ai and MiniMax put their codes into the message when they answer in another provider's format.
_CODE_IN_TEXT = re.compile(r"\A\[(\d{4})\]|\((\d{4})\)\Z")
_WEB_PAGE = re.compile(r"<(!doctype|html|\?xml|head|body|title)", re.IGNORECASE)
_TITLE = re.compile(r"<title>([^<]{1,200})", re.IGNORECASE)


@dataclass(slots=True)
class ParsedError:
    """A provider's error in the parts that the rules look at."""

    status: int | None
    headers: dict[str, str]
    sent: Sent
    codes: set[str] = field(default_factory=set)
    """Every code and type in the body, and the exception names round it, in lower case."""
    texts: list[str] = field(default_factory=list)
    """Each message as it came, from where the provider's own words start."""
    messages: list[str] = field(default_factory=list)
    """The texts in lower case and without quoted phrases. A web page is left out, as no model's server wrote it."""
    fields: dict[str, object] = field(default_factory=dict)
    """The body's other values, by name, at whatever depth."""
    quota_ids: list[str] = field(default_factory=list)
    wrapped: bool = False
    """It came as exception text, so the status may be LiteLLM's guess."""
    stated_status: int | None = None
    """The status that the body or the exception's text gives."""

    def find(self, pattern: re.Pattern[str], texts: Iterable[str] | None = None) -> Iterator[re.Match[str]]:
        """The matches in `texts`, or else in the messages, apart from those that only repeat the prompt."""
        for text in self.messages if texts is None else texts:
            matches = islice(pattern.finditer(text), _MOST_MATCHES)
            yield from (match for match in matches if not self.sent.is_quoted_by(text, *match.span()))

    def summary(self) -> str:
        """What the provider said, each thing once."""
        said: list[str] = []
        for text in self.texts:
            if _WEB_PAGE.match(text):
                text = f"A web page: {title[1]}" if (title := _TITLE.search(text)) else "A web page"
            text = text.partition("\nTraceback")[0]
            if not any(text in other or other in text for other in said):
                said.append(text)
        return " - ".join(said) or ", ".join(sorted(self.codes)) or f"No message, and status {self.status or 200}"


def read_error(status: int | None, body: object, headers: object, sent: Sent) -> ParsedError:
    """Reads a body that is parsed JSON, bytes or text, and any bodies nested in it."""
    reply = ParsedError(status if _is_error_status(status) else None, plain_headers(headers), sent)
    pending = [(body, 0)]
    for _ in range(_MOST_NODES):
        if not pending:
            break
        node, depth = pending.pop(0)
        if depth < _DEEPEST:
            pending += [(child, depth + 1) for child in _visit(reply, node)]
    reply.codes.update(match[1] or match[2] for match in reply.find(_CODE_IN_TEXT))
    if amazon := reply.headers.get("x-amzn-errortype"):
        reply.codes.add(amazon.partition(":")[0].lower())
    if reply.status is None or reply.wrapped:
        reply.status = reply.stated_status or reply.status
    return reply


def _is_error_status(value: object) -> bool:
    return isinstance(value, int) and 400 <= value < 600


def _visit(reply: ParsedError, node: object) -> list[object]:
    """Take what `node` itself says, and return its parts."""
    if isinstance(node, bytes | bytearray):
        return [node[:_MOST_TEXT].decode(errors="replace")]
    if isinstance(node, str):
        return _visit_text(reply, node[:_MOST_TEXT])
    if isinstance(node, list | tuple):
        return list(node[:20])
    fields = fields_of(node)
    for key, value in fields.items():
        if key in _CODE_KEYS and isinstance(value, str):
            reply.codes.add(value[:200].rpartition("#")[2].lower())
        elif key in ("code", "status", "status_code") and _is_error_status(value):
            reply.stated_status = reply.stated_status or value
        elif key in ("code", "status_code") and isinstance(value, int) and 1000 <= value < 10_000:
            reply.codes.add(str(value))
        elif key == "quotaId" and isinstance(value, str):
            reply.quota_ids.append(value.lower())
        elif key == "headers":  # OpenRouter repeats its limit headers in the body
            reply.headers = plain_headers(value) | reply.headers
        else:
            reply.fields.setdefault(key, value)
    parts = [fields[key] for key in _PART_KEYS if not isinstance(fields.get(key, ""), str)]
    return [*(fields[key] for key in _MESSAGE_KEYS if fields.get(key)), *parts]


def _visit_text(reply: ParsedError, text: str) -> list[object]:
    start = 0
    while start < _MOST_MESSAGE and (wrapper := _WRAPPER.match(text, start)):
        start, reply.wrapped = wrapper.end(), True
        if wrapper["name"]:
            reply.codes.add(wrapper["name"].lower())
        elif _is_error_status(int(wrapper["status"])):
            reply.stated_status = reply.stated_status or int(wrapper["status"])
    text = re.sub(r"\A(?:event:.*\s*)?data:\s*", "", text[start:].strip())
    # Only a body that starts here counts. One further in is something that the message quotes.
    parsed = _parse(text) if text.startswith(("{", "[", "b'", 'b"')) and not _CODE_IN_TEXT.match(text) else None
    if parsed is not None:
        return [parsed]
    if text:
        reply.texts.append(text[: _MOST_TEXT if _WEB_PAGE.match(text) else _MOST_MESSAGE])
    if text and not _WEB_PAGE.match(text):
        reply.messages.append(_QUOTED.sub("''", text[:_MOST_MESSAGE]).lower())
    return []


def _parse(text: str) -> object:
    """The JSON, or the Python repr of a dict or of bytes, that `text` starts with."""
    try:
        return json.JSONDecoder(strict=False).raw_decode(text)[0]
    except (ValueError, RecursionError):
        closer = {"{": "}", "[": "]"}.get(text[0], text[1:2])
    literal = text[: text.partition("\n")[0].rfind(closer, 0, 20_000) + 1]
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.literal_eval(literal)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return None


def read_exception(error: BaseException, sent: Sent) -> ParsedError:
    """The provider's own reply where the chain of causes still holds it, since LiteLLM rewrites status and text."""
    chain = list(_causes(error))
    for cause in reversed(chain):
        if type(cause).__name__.endswith("HTTPStatusError") and (http := getattr(cause, "response", None)) is not None:
            # A streamed reply that nobody read has no content; then only the exceptions' text is left.
            content = getattr(http, "_content", None)
            return read_error(http.status_code, _bodies(chain) if content is None else content, http.headers, sent)
    headers = next((found for cause in chain if (found := getattr(cause, "litellm_response_headers", None))), None)
    reply = read_error(getattr(error, "status_code", None), _bodies(chain), headers, sent)
    reply.wrapped = True
    return reply


def _bodies(chain: list[BaseException]) -> list[object]:
    structured = [body for cause in chain if isinstance(body := getattr(cause, "body", None), Mapping)]
    return [*structured, *(getattr(cause, "message", None) or str(cause) for cause in chain)]


def _causes(error: BaseException) -> Iterator[BaseException]:
    """`error` and what led to it. A call made while an earlier failure is handled has that one further down."""
    cause: object = error
    mapped = False
    for _ in range(_DEEPEST):
        if not isinstance(cause, BaseException):
            return
        yield cause
        # LiteLLM's mapping sets this attribute once a call, so a second exception with it is another call's.
        mapped = mapped or hasattr(cause, "litellm_response_headers")
        if (inner := getattr(cause, "original_exception", None)) is not None:
            cause, mapped = inner, False
            continue
        if type(cause).__name__ == "HTTPStatusError":
            return
        cause = cause.__cause__ or cause.__context__
        ours = type(cause).__module__.startswith("litellm_context_relay")
        if ours or (mapped and hasattr(cause, "litellm_response_headers")):
            return
