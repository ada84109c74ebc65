"""Tells errors apart: by the operator's rules, then by codes, then by wordings and quota headers, last by status."""

import re
from dataclasses import replace

from litellm_context_relay.accounts.health import RATE_LIMIT_SPAN
from litellm_context_relay.core.records import Failure, Fault, QuotaWindow
from litellm_context_relay.providers import rules, sizes, waits
from litellm_context_relay.providers.fields import DAY, MINUTE, Headers, is_true
from litellm_context_relay.providers.parsed_error import ParsedError, read_error, read_exception
from litellm_context_relay.providers.quota import UNIFIED
from litellm_context_relay.providers.sent import UNKNOWN, Sent, describe_error

# A 429 that names no quota but asks for a longer wait than this is no passing limit.
_LONG_WAIT = 10 * MINUTE
_BY_STATUS = {
    401: Fault.AUTH,
    405: Fault.NO_ENDPOINT,
    408: Fault.SERVER,
    413: Fault.TOO_MANY_BYTES,
    429: Fault.RATE_LIMIT,
    498: Fault.SERVER,  # Groq's flex tier is full
}
_OPERATORS_WORDS = {
    "spent": Fault.SPENT,
    "rate_limit": Fault.RATE_LIMIT,
    "credentials": Fault.AUTH,
    "overflow": Fault.OVERFLOW,
    "server": Fault.SERVER,
    "request": Fault.REQUEST,
}


def classify(
    status: int | None, body: object, headers: Headers | None, provider: str, now: float, sent: Sent = UNKNOWN
) -> Failure:
    """What an error means. `body` is parsed JSON or any text. A `status` of None or 200 means inside a stream."""
    return _classify(read_error(status, body, headers, sent), provider, now)


def classify_exception(error: BaseException, provider: str, now: float, sent: Sent = UNKNOWN) -> Failure:
    """`classify` for an exception from LiteLLM, going by the provider's own reply where it can be reached."""
    return _classify(read_exception(error, sent), provider, now)


def classify_finish(reason: object) -> Failure | None:
    """The failure that a provider's own finish reason stands for, or None if it is an ordinary ending."""
    name = reason.lower() if isinstance(reason, str) else ""
    fault = rules.FINISH_REASONS.get(name)
    return Failure(fault, message=f"The reply ended with the finish reason {name}.") if fault else None


def _classify(reply: ParsedError, provider: str, now: float) -> Failure:
    failure = _by_operators_rules(reply, provider, now) or _by_our_rules(reply, provider, now)
    return replace(failure, message=describe_error(reply.summary(), reply.sent))


def _by_operators_rules(reply: ParsedError, provider: str, now: float) -> Failure | None:
    for rule in reply.sent.rules:
        texts = [" ".join(text.casefold().split()) for text in (*reply.texts, *reply.codes)]
        matching = [text for text in texts if rule.matches(text, reply.status)]
        if any(reply.find(re.compile(re.escape(rule.match)), matching)):
            fault = _OPERATORS_WORDS[rule.means]
            if fault is Fault.OVERFLOW:
                return sizes.overflow(reply)
            resets = _last_reset(waits.full_windows(reply, provider, now)) if fault is Fault.SPENT else None
            return Failure(fault, reply.status, waits.stated_retry(reply, now) or resets)
    return None


def _by_our_rules(reply: ParsedError, provider: str, now: float) -> Failure:
    if any(map(rules.POLICY_CODE.search, reply.codes)):
        return Failure(Fault.REQUEST, reply.status)
    if reply.status in (None, 402) and (failure := sizes.unaffordable(reply)):
        return failure
    fault = _named_fault(reply, provider)
    if fault in (None, Fault.OVERFLOW) and reply.status != 429 and (failure := sizes.output_limit(reply)):
        return failure
    fault = fault or _fault_of_status(reply, provider)
    if fault is Fault.OVERFLOW:
        return sizes.overflow(reply)
    if fault in (Fault.RATE_LIMIT, Fault.SPENT):
        return sizes.over_allowance(reply) or _limited(reply, fault, provider, now)
    if fault in (Fault.PICTURES, Fault.FILES):
        return sizes.too_much_media(reply, fault)
    if fault is Fault.TOO_MANY_BYTES:
        return sizes.over_allowance(reply) or sizes.too_many_bytes(reply)
    return Failure(fault, reply.status, waits.stated_retry(reply, now) if fault is Fault.SERVER else None)


def _named_fault(reply: ParsedError, provider: str) -> Fault | None:
    by_code = next((rule for rule in rules.RULES if rule.has_code(reply, provider)), None)
    candidates = rules.RULES if by_code is None else rules.REFINED_BY_WORDS.get(by_code, ())
    rule = next((rule for rule in candidates if rule.has_words(reply)), by_code)
    if rule is rules.THROTTLE and reply.status == 503:
        return Fault.SERVER
    return rule.fault if rule else None


def _fault_of_status(reply: ParsedError, provider: str) -> Fault:
    status = reply.status
    guessed = status is None or (reply.wrapped and status == 500)
    if guessed and any(map(rules.INVALID_REQUEST_CODE.fullmatch, reply.codes)):
        return Fault.UNEXPLAINED
    if status is None or status >= 500:
        return Fault.SERVER
    if status in (400, 413) and provider == "cerebras" and not reply.texts:
        return Fault.OVERFLOW
    if status == 404 and (not reply.messages or rules.NO_ENDPOINT.has_words(reply)):
        return Fault.NO_ENDPOINT
    return _BY_STATUS.get(status, Fault.UNEXPLAINED)


def _limited(reply: ParsedError, fault: Fault, provider: str, now: float) -> Failure:
    """A rate limit or a spent quota: which of the two, and until when."""
    stated = waits.stated_retry(reply, now)
    if "resource_exhausted" in reply.codes or reply.quota_ids:
        return _google_limit(reply, stated, now)
    full = waits.full_windows(reply, provider, now)
    long = [window for window in full if _is_long(window, stated, now)]
    if fault is Fault.SPENT or long:
        return Failure(Fault.SPENT, reply.status, stated or _last_reset(long))
    if not (stated or full) and (own := _refusal_of_one_request(reply)):
        return Failure(own, reply.status)
    if stated and stated - now >= DAY - 1 and any("token rate limit" in message for message in reply.messages):
        # Azure asks for a day when one request is too large for its minute limit; others may still pass.
        return Failure(Fault.RATE_LIMIT, reply.status)
    fault = Fault.SPENT if stated and stated - now > _LONG_WAIT else Fault.RATE_LIMIT
    return Failure(fault, reply.status, stated or _last_reset(full))


def _is_long(window: QuotaWindow, stated: float | None, now: float) -> bool:
    if window.length:
        return window.length > _LONG_WAIT
    # OpenAI's reset is the time to a full refill, so a stated wait says more.
    ends = stated or window.resets_at
    return ends is None or ends - now > RATE_LIMIT_SPAN


def _last_reset(windows: list[QuotaWindow]) -> float | None:
    return max((window.resets_at for window in windows if window.resets_at), default=None)


def _google_limit(reply: ParsedError, stated: float | None, now: float) -> Failure:
    """Gemini says "exceeded your current quota" of minute limits too, and may give seconds for a daily one."""
    long_wait = stated is not None and stated - now > _LONG_WAIT
    if any("perday" in quota for quota in reply.quota_ids) or any("per day" in text for text in reply.messages):
        return Failure(Fault.SPENT, reply.status, stated if long_wait else None)
    no_minute_limit = not (stated or reply.quota_ids) and rules.SPENT.has_words(reply)
    return Failure(Fault.SPENT if long_wait or no_minute_limit else Fault.RATE_LIMIT, reply.status, stated)


def _refusal_of_one_request(reply: ParsedError) -> Fault | None:
    """Anthropic's 429s that say nothing against the account."""
    if reply.headers.get(f"{UNIFIED}overage-disabled-reason") == "out_of_credits":
        return Fault.UNSUPPORTED  # one model or beta needs credits: another account may serve, and this one stays
    if is_true(reply.headers.get("x-should-retry")) and not any("ratelimit" in name for name in reply.headers):
        return Fault.THROTTLED_REQUEST
    return None
