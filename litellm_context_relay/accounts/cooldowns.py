"""What a failure costs an account."""

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.declared import next_reset
from litellm_context_relay.accounts.state import Cooldown
from litellm_context_relay.core.records import Failure, Fault, Quota

REFUSALS_IN_A_ROW = 3
"""An account that refuses so many sessions, which others then serve, becomes a last resort."""

_LONG, _SHORT = (300, 3600), (5, 60)
"""The first pause and the longest, in seconds."""
_PAUSES = {Fault.SPENT: _LONG, Fault.AUTH: _LONG, Fault.RATE_LIMIT: _SHORT, Fault.SERVER: _SHORT}


def cooldown_after(
    failure: Failure, quota: Quota | None, before: Cooldown | None, route: Route, started: float, now: float
) -> Cooldown | None:
    """The cooldown that a failure earns, or None where the account is not at fault."""
    pauses = _PAUSES.get(failure.fault)
    if pauses is None:
        return None
    stated, strikes, tries, running_until = _stated_end(failure, quota), 1, 0, None
    if before and before.fault and _PAUSES.get(before.fault) == pauses:
        # Requests that were already in flight at the last failure share its strike.
        is_new = started >= before.at
        # Trying an account during a guessed cooldown is our own idea, so it does not lengthen that.
        if is_new and before.guessed and started < before.until:
            running_until = before.until
        strikes, tries = before.strikes + (is_new and not running_until), before.tries + is_new
    # The operator's calendar is a better guess than our pauses, but the refusal may be about another limit.
    guess = (failure.fault is Fault.SPENT and next_reset(route, now)) or running_until
    until = max(stated, now + 1) if stated else guess or now + _doubled(pauses, strikes - 1)
    return Cooldown(
        started=started,
        at=now,
        fault=failure.fault,
        until=until,
        strikes=strikes,
        guessed=stated is None,
        tries=tries,
        fingerprint=route.fingerprint,
    )


def cooldown_after_refusal(
    session: str, message: str, before: Cooldown | None, started: float, now: float, fingerprint: str = ""
) -> Cooldown:
    """The record of an unexplained refusal of a session that another account then served."""
    if before is None or before.fault is not Fault.UNEXPLAINED:
        before = Cooldown(started=started, at=now)
    sessions = (*(other for other in before.sessions if other != session), session)[-REFUSALS_IN_A_ROW:]
    strikes, until = before.strikes, before.until
    if len(sessions) == REFUSALS_IN_A_ROW and until <= now:
        strikes, until = strikes + 1, now + _doubled(_LONG, strikes)
    return Cooldown(
        started=started,
        at=now,
        fault=Fault.UNEXPLAINED,
        until=until,
        strikes=strikes,
        sessions=sessions,
        message=message,
        fingerprint=fingerprint,
    )


def pause_between_tries(tries: int) -> float:
    """How long after its last failure an account may be tried although our guess says that it is out."""
    return _doubled(_SHORT, tries)


def _stated_end(failure: Failure, quota: Quota | None) -> float | None:
    if failure.retry_at is None and failure.fault is Fault.SPENT and quota:
        return max((each.resets_at for each in quota.windows if each.used >= 1 and each.resets_at), default=None)
    return None if failure.fault is Fault.SERVER else failure.retry_at


def _doubled(pauses: tuple[int, int], times: int) -> float:
    first, longest = pauses
    return min(first << min(times, 10), longest)
