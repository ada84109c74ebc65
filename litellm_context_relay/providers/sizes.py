"""Reads the numbers that an error states: of tokens, of pictures and files, or of bytes."""

import re

from litellm_context_relay.core.numbers import number
from litellm_context_relay.core.records import Failure, Fault
from litellm_context_relay.providers.parsed_error import ParsedError

# With less room than this, a lower output limit would only cut the answer off.
_LEAST_OUTPUT = 256
# In a shared window the answer keeps one part in so many, and the history is compacted first.
_ANSWERS_SHARE = 8
_OUTPUT_NAME = r"max_?(?:completion_|output_?|new_)?tokens"
# Anthropic allows larger pictures in a request with no more than this.
_FEW_PICTURES = 20


def _patterns(*templates: str) -> tuple[re.Pattern[str], ...]:
    """`<name>` stands for a number, with or without thousands separators."""
    digits = r"(?<!\\d)(?P<\1>\\d{1,3}(?:,\\d{3}){1,3}|\\d{1,12})(?!\\d)"
    return tuple(re.compile(re.sub(r"<([a-z]+)>", digits, template)) for template in templates)


# Several rows may each add a part, and the first to give one wins. `total` is input and output together, and
# `bound` is what vLLM gives for the input when it has stopped counting.
_WINDOW = _patterns(
    r"exceed context limit: <size> \+ <output> > <limit>",
    r"<size> tokens > <limit> maximum",
    r"maximum (?:context|prompt) length (?:is|of) <limit>",
    r"with <limit> maximum context length",
    r"configured limit of <limit>",
    r"maximum number of tokens allowed \(?<limit>",
    r"(?:context (?:size|length|window)|model length|allowed input length)(?: of| is|:)?(?: only)? \(?<limit>"
    r"(?!\S* (?:tokens\S* )?exceeds)",
    r"current length is <size> while limit is <limit>",
    r"token count of <size> exceeds the limit of <limit>",
    r"token count is <size> but model only supports up to <limit>",
    r"model token limit: <limit>(?: \(requested: <total>)?",
    r"n_ctx: ?<limit>",
    r"max size: <limit> tokens",
    r"range of input length should be \[1, ?<limit>\]",
    r"must be <= <limit>\. given: <size> `inputs` tokens and <output> `max_new_tokens`",
    r"=<output> ?cannot be greater than max_model_len=(?:max_total_tokens=)?<bound>",
    r"max_model_len=(?:max_total_tokens=)?<limit>",
    r"at least <bound> input tokens|upper bound for <characters> input tokens",
    r"(?:resulted in|request has|contains) <size> (?:input )?tokens",
    r"(?:input token count|request|input) \(<size>",
    r"input length \(?<size>\S* (?:tokens\S* )?exceeds",
    r"requested <output> output tokens",
    r"requested (?:about |a total of )?<total> tokens",
    r"<output> (?:tokens )?(?:in|for) the (?:completion|output)",
    r"is too large: <output>",
)
_OUTPUT = _patterns(
    _OUTPUT_NAME + r": \d+ > <limit>",  # Anthropic
    r"supports at most <limit> completion tokens",  # OpenAI
    _OUTPUT_NAME + r".{0,60}(?:less than or equal to|expected a value <=) `?<limit>",  # Groq, OpenAI
    r"range of " + _OUTPUT_NAME + r" (?:is|should be) \[1, <limit>\]",  # DeepSeek
    r"maximum tokens you requested exceeds the model limit of <limit>",  # Bedrock
    _OUTPUT_NAME + r" value of \d+ but the supported range is from 1 \(inclusive\) to <beyond>",  # Gemini
)
_ALLOWANCE = _patterns(r"tokens per \w+ \(\w+\): limit:? <limit>, (?:used \d+, )?requested:? ~?<size>")
_AFFORDABLE = _patterns(r"can only afford <output>", r"prompt tokens limit exceeded: <size> > <limit>")  # OpenRouter
_MEDIA = _patterns(
    r"<pages> document pages \+ <images> images > <limit>",  # Anthropic
    r"images and documents: <images> \+ <pages> > <limit>",
    r"(?:at most|up to|maximum of|more than) <limit> (?:image|document|file|pdfs|allowed)",
    r"(?:images|image count \d+|documents|files|data-uri)\b\D{0,40}?"
    r"(?:maximum|max|limit|allowed|per request)\D{0,16}<limit>",
    r"(?:maximum|max)\D{0,16}(?:images|documents|files)\D{0,24}<limit>",
)
_MEDIA_SIZE = re.compile(r"\b(pixels?|px|[mk]i?b|bytes|dimensions?|pdf pages|too large)\b")
_MEDIA_COUNT = re.compile(r"too m(any|uch)|exceed")
_BYTES = _patterns(r"(?:limit|max)\D{0,30}<limit>(?: bytes|$)", r"(?:limit|max)\D{0,30}(?<!\.)<megabytes> ?mi?b")


def _stated(reply: ParsedError, patterns: tuple[re.Pattern[str], ...]) -> dict[str, int]:
    found: dict[str, int] = {}
    for pattern in patterns:
        for match in reply.find(pattern):
            numbers = {name: int(digits.replace(",", "")) for name, digits in match.groupdict().items() if digits}
            found = numbers | found
    return found


def overflow(reply: ParsedError) -> Failure:
    """An overflow, or only an output limit too high where the input alone fits, or may fit."""
    stated = _stated(reply, _WINDOW)
    limit = stated.get("limit") or int(number(reply.fields.get("n_ctx")) or 0) or None
    size = stated.get("size") or int(number(reply.fields.get("n_prompt_tokens")) or 0) or None
    output = stated.get("output", 0)
    if limit and stated.keys() & {"bound", "characters"}:
        if output > max(limit // _ANSWERS_SHARE, 2 * _LEAST_OUTPUT):
            half = max(min(output, limit) // 2, 1)
            return Failure(Fault.OUTPUT_LIMIT, reply.status, limit=limit, max_output=half, shared_window=True)
        return Failure(Fault.OVERFLOW, reply.status, limit=limit)
    if size is None and stated.get("total", 0) > output:
        size = stated["total"] - output
    if limit and size and output and limit - size >= _LEAST_OUTPUT:
        return Failure(Fault.OUTPUT_LIMIT, reply.status, None, limit, size, limit - size, shared_window=True)
    return Failure(Fault.OVERFLOW, reply.status, limit=limit, size=size)


def output_limit(reply: ParsedError) -> Failure | None:
    """The request asked for more output than the model ever gives."""
    stated = _stated(reply, _OUTPUT)
    limit = stated.get("limit") or stated.get("beyond", 0) - 1
    return Failure(Fault.OUTPUT_LIMIT, reply.status, limit=limit, max_output=limit) if limit > 0 else None


def over_allowance(reply: ParsedError) -> Failure | None:
    """A throttle that no wait will clear, because the request is larger than the whole allowance."""
    stated = _stated(reply, _ALLOWANCE)
    if stated.get("size", 0) > stated.get("limit", 0) > 0:
        return Failure(Fault.OVER_ALLOWANCE, reply.status, limit=stated["limit"], size=stated["size"])
    if any(message.startswith("request too large for") for message in reply.messages):
        return Failure(Fault.OVER_ALLOWANCE, reply.status)
    return None


def unaffordable(reply: ParsedError) -> Failure | None:
    """A balance that is too low for this request, but would pay for a smaller one."""
    stated = _stated(reply, _AFFORDABLE)
    if stated.get("output", 0) >= _LEAST_OUTPUT:
        return Failure(Fault.OUTPUT_LIMIT, 402, max_output=stated["output"])
    if stated.get("size", 0) > stated.get("limit", 0) > 0:
        return Failure(Fault.OVER_ALLOWANCE, 402, limit=stated["limit"], size=stated["size"])
    return None


def too_much_media(reply: ParsedError, fault: Fault) -> Failure:
    """Refused pictures or files, with how many the account takes."""
    stated, text = _stated(reply, _MEDIA), "\n".join(reply.messages)
    if stated.get("pages", 0) > stated.get("images", 0):
        return Failure(Fault.FILES, reply.status)
    if "many-image" in text:
        return Failure(fault, reply.status, limit=_FEW_PICTURES)
    if _MEDIA_SIZE.search(text):
        return Failure(fault, reply.status)
    if "limit" in stated:
        return Failure(fault, reply.status, limit=max(stated["limit"] - stated.get("pages", 0), 0))
    return Failure(fault, reply.status, limit=0 if text and not _MEDIA_COUNT.search(text) else None)


def too_many_bytes(reply: ParsedError) -> Failure:
    stated = _stated(reply, _BYTES)
    limit = stated.get("limit") or stated.get("megabytes", 0) * 1_000_000
    return Failure(Fault.TOO_MANY_BYTES, reply.status, limit=limit or None)
