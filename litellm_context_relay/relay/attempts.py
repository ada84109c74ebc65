"""One attempt on one account: the call, and what its failure tells all workers about the account."""

from dataclasses import dataclass

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.declared import NO_USE, Use
from litellm_context_relay.accounts.size_guesses import after_hint
from litellm_context_relay.accounts.state import SizeHint
from litellm_context_relay.core.records import Fault
from litellm_context_relay.relay.context import TurnContext
from litellm_context_relay.relay.ports import AttemptFailed, CallOptions, Served
from litellm_context_relay.relay.rewrite import Rewritten
from litellm_context_relay.routing.decide import Decision
from litellm_context_relay.routing.state import FailoverState
from litellm_context_relay.store.batch import Batch


@dataclass(frozen=True, slots=True)
class Attempt:
    """A request on its way to an account, and how it came to go there."""

    route: Route
    decision: Decision
    state: FailoverState
    sent: Rewritten | None
    """None for a request that is never rewritten."""
    started: float
    claimed: Use = NO_USE
    """What has been counted against the account's declared quota for it."""


@dataclass(frozen=True, slots=True)
class Miss:
    """An attempt that failed before any content."""

    attempt: Attempt
    error: AttemptFailed

    @property
    def account(self) -> str:
        return self.attempt.route.account.id


async def call(context: TurnContext, attempt: Attempt) -> Served:
    """Raises AttemptFailed."""
    sent = attempt.sent
    options = CallOptions(
        bridge=bool(sent and sent.bridge),
        can_move=attempt.decision.has_another,
        offers_recall=bool(sent and sent.offers_recall),
        errors=context.settings.errors,
    )
    served = await context.upstream.call(attempt.route, sent.conv.body if sent else context.request.body, options)
    served.started = attempt.started
    return served


async def share_failure(context: TurnContext, miss: Miss) -> float | None:
    """Stores what the failure says about the account. Returns the end of its cooldown, if it earned one."""
    tracker, batch, cooldown = context.services.tracker, Batch(), None
    route, started, sent, failure = miss.attempt.route, miss.attempt.started, miss.attempt.sent, miss.error.failure
    if failure.fault is Fault.OVERFLOW and failure.limit is None and sent and sent.is_text_only:
        hint = SizeHint(session=context.session_mark, tokens=sent.size.tokens)
        tracker.set_limits(batch, route, after_hint(tracker.limits(route, started), hint))
    taken = Use(1, sent.size.tokens if sent else 0) if miss.error.accepted else NO_USE
    tracker.count(batch, route, taken - miss.attempt.claimed)
    # A caller whose own key is refused gets that very error each time, and no cooldown hides it.
    if not (failure.fault is Fault.AUTH and route.credential):
        cooldown = tracker.failed(batch, route, started, failure, miss.error.quota)
    await context.send(batch)
    return cooldown.until if cooldown else None
