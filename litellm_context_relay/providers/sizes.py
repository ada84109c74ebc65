"""The token counts that an error states: of the window, the input, the output limit or the minute's allowance."""

import re

from litellm_context_relay.core.records import Failure, Fault
from litellm_context_relay.providers.error_reply import ErrorReply
from litellm_context_relay.providers.fields import number

# With less room than this, a lower output limit would only cut the answer off.
_LEAST_OUTPUT = 256
_OUTPUT_NAME = r"max_?(?:completion_|output_?|new_)?tokens"


def _patterns(*templates: str) -> tuple[re.Pattern[str], ...]:
    """`<name>` stands for a number, with or without thousands separators."""
    digits = r"(?<!\\d)(?P<\1>\\d{1,3}(?:,\\d{3}){1,3}|\\d{1,12})(?!\\d)"
    return tuple(re.compile(re.sub(r"<([a-z]+)>", digits, template)) for template in templates)


# `total` is input and output together. Several rows may each add a part, and the first to give one wins.
_WINDOW = _patterns(
    r"exceed context limit: <size> \+ <output> > <limit>",
    r"<size> tokens > <limit> maximum",
    r"maximum (?:context|prompt) length (?:is|of) <limit>",
    r"with <limit> maximum context length",
    r"configured limit of <limit>",
    r"maximum number of tokens allowed \(?<limit>",
    r"(?:context size|context length|model length of) \(?<limit>",
    r"current length is <size> while limit is <limit>",
    r"(?:resulted in|request has|contains(?: at least)?) <size> (?:input )?tokens",
    r"(?:input token count|request|input) \(<size>",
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


def _stated(reply: ErrorReply, patterns: tuple[re.Pattern[str], ...]) -> dict[str, int]:
    found: dict[str, int] = {}
    for message in reply.messages:
        for pattern in patterns:
            if match := pattern.search(message):
                numbers = {name: int(digits.replace(",", "")) for name, digits in match.groupdict().items()}
                found = {name: value for name, value in numbers.items() if value} | found
    return found


def overflow(reply: ErrorReply) -> Failure:
    """An overflow, or only an output limit too high where the input alone fits."""
    stated = _stated(reply, _WINDOW)
    limit = stated.get("limit") or int(number(reply.fields.get("n_ctx")) or 0) or None
    size = stated.get("size") or int(number(reply.fields.get("n_prompt_tokens")) or 0) or None
    if size is None and stated.get("total", 0) > stated.get("output", 0):
        size = stated["total"] - stated.get("output", 0)
    if limit and size and "output" in stated and limit - size >= _LEAST_OUTPUT:
        return Failure(Fault.OUTPUT_LIMIT, reply.status, None, limit, size, limit - size, shared_window=True)
    return Failure(Fault.OVERFLOW, reply.status, limit=limit, size=size)


def output_limit(reply: ErrorReply) -> Failure | None:
    """The request asked for more output than the model ever gives."""
    stated = _stated(reply, _OUTPUT)
    limit = stated.get("limit") or stated.get("beyond", 1) - 1
    return Failure(Fault.OUTPUT_LIMIT, reply.status, limit=limit, max_output=limit) if limit else None


def over_allowance(reply: ErrorReply) -> Failure | None:
    """A throttle that no wait will clear, because the request is larger than the whole allowance."""
    stated = _stated(reply, _ALLOWANCE)
    if stated.get("size", 0) > stated.get("limit", 0) > 0:
        return Failure(Fault.OVER_ALLOWANCE, reply.status, limit=stated["limit"], size=stated["size"])
    if any(message.startswith("request too large for") for message in reply.messages):
        return Failure(Fault.OVER_ALLOWANCE, reply.status)
    return None
