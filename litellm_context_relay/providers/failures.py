"""Telling errors apart. Codes come first, then quota headers, then the status; words refine each of them."""

from litellm_context_relay.core.records import Failure, Fault, QuotaWindow
from litellm_context_relay.providers import rules, sizes, waits
from litellm_context_relay.providers.error_reply import ErrorReply, read_error, read_exception
from litellm_context_relay.providers.fields import DAY, MINUTE, Headers, is_true
from litellm_context_relay.providers.quota import UNIFIED

_SHORT_WINDOW = 90.0
# A 429 that names no quota but asks for a longer wait than this is no passing limit.
_LONG_WAIT = 10 * MINUTE
_BY_STATUS = {401: Fault.AUTH, 402: Fault.SPENT, 403: Fault.AUTH, 413: Fault.OVERFLOW, 429: Fault.RATE_LIMIT}
_PASSING_STATUSES = frozenset({408, 409, 424, 425, 498})


def classify(status: int | None, body: object, headers: Headers | None, provider: str, now: float) -> Failure:
    """`body` is parsed JSON or any text, LiteLLM's included. A `status` of None or 200 means inside a stream."""
    return _failure(read_error(status, body, headers), provider, now)


def classify_exception(error: BaseException, provider: str, now: float) -> Failure:
    """`classify` for an exception from LiteLLM, going by the provider's own reply where it can be reached."""
    return _failure(read_exception(error), provider, now)


def _failure(reply: ErrorReply, provider: str, now: float) -> Failure:
    fault = _named_fault(reply)
    if fault in (None, Fault.OVERFLOW) and reply.status != 429 and (failure := sizes.output_limit(reply)):
        return failure
    fault = fault or _unnamed_fault(reply, provider)
    if fault is Fault.OVERFLOW:
        return sizes.overflow(reply)
    if fault in (Fault.RATE_LIMIT, Fault.SPENT):
        return sizes.over_allowance(reply) or _limited(reply, fault, provider, now)
    return Failure(fault, reply.status, waits.stated_retry(reply, now) if fault is Fault.SERVER else None)


def _named_fault(reply: ErrorReply) -> Fault | None:
    rule = next((rule for rule in rules.RULES if rule.has_code(reply)), None)
    # The codes for a throttle also cover daily limits and overload, so there the words may say more.
    if rule is None or rule is rules.THROTTLE:
        candidates = (rules.SPENT, rules.OVERLOAD) if rule else rules.RULES
        rule = next((other for other in candidates if other.has_words(reply)), rule)
    if rule is rules.THROTTLE and reply.status == 503:
        return Fault.SERVER
    return rule.fault if rule else None


def _unnamed_fault(reply: ErrorReply, provider: str) -> Fault:
    status = reply.status
    guessed = status is None or (reply.wrapped and status == 500)
    if guessed and reply.codes & rules.INVALID_REQUEST_CODES:
        return Fault.REQUEST
    if status is None or status >= 500 or status in _PASSING_STATUSES:
        return Fault.SERVER
    if status == 400 and provider == "cerebras" and not reply.messages:
        return Fault.OVERFLOW
    if status in (404, 405) and any(message.startswith(("<!doctype", "<html")) for message in reply.messages):
        return Fault.SERVER  # a web server's page: the call never reached a model
    return _BY_STATUS.get(status, Fault.REQUEST)


def _limited(reply: ErrorReply, fault: Fault, provider: str, now: float) -> Failure:
    """A rate limit or a spent quota: which of the two, and until when."""
    stated = waits.stated_retry(reply, now)
    if "resource_exhausted" in reply.codes or reply.quota_ids:
        return _google_limit(reply, stated, now)
    full = waits.full_windows(reply, provider, now)
    long = [window for window in full if _is_long(window, stated, now)]
    if "enforced_spend_limit_reached" in reply.codes:
        stated = stated or waits.next_month(now)
    if fault is Fault.SPENT or long:
        return Failure(Fault.SPENT, reply.status, stated or _last_reset(long))
    if not (stated or full) and (own := _refusal_of_one_request(reply)):
        return Failure(own, reply.status)
    if stated and stated - now >= DAY - 1 and any("token rate limit" in message for message in reply.messages):
        # Azure asks for a day when one request is too large for its minute limit; others may still pass.
        stated = now + MINUTE
    fault = Fault.SPENT if stated and stated - now > _LONG_WAIT else Fault.RATE_LIMIT
    return Failure(fault, reply.status, stated or _last_reset(full))


def _is_long(window: QuotaWindow, stated: float | None, now: float) -> bool:
    if window.length:
        return window.length > _LONG_WAIT
    # OpenAI's reset is the time to a full refill, so a stated wait says more.
    ends = stated or window.resets_at
    return ends is None or ends - now > _SHORT_WINDOW


def _last_reset(windows: list[QuotaWindow]) -> float | None:
    return max((window.resets_at for window in windows if window.resets_at), default=None)


def _google_limit(reply: ErrorReply, stated: float | None, now: float) -> Failure:
    """Gemini says "exceeded your current quota" of minute limits too, and may give seconds for a daily one."""
    long_wait = stated is not None and stated - now > _LONG_WAIT
    if any("perday" in quota for quota in reply.quota_ids) or any("per day" in text for text in reply.messages):
        return Failure(Fault.SPENT, reply.status, stated if long_wait else waits.next_pacific_midnight(now))
    unexplained = not (stated or reply.quota_ids) and rules.SPENT.has_words(reply)
    return Failure(Fault.SPENT if long_wait or unexplained else Fault.RATE_LIMIT, reply.status, stated)


def _refusal_of_one_request(reply: ErrorReply) -> Fault | None:
    """Anthropic's 429s that say nothing against the account."""
    if reply.headers.get(f"{UNIFIED}overage-disabled-reason") == "out_of_credits":
        return Fault.UNSUPPORTED  # one model or beta needs credits: another account may serve, and this one stays
    if is_true(reply.headers.get("x-should-retry")) and not any("ratelimit" in name for name in reply.headers):
        return Fault.REQUEST
    return None
