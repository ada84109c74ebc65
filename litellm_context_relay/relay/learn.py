"""What a turn teaches about its accounts and its session. Pure: `settle` stores it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

from litellm_context_relay.accounts import learning
from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.cooldowns import cooldown_after_refusal
from litellm_context_relay.accounts.declared import NO_USE, Use, with_use
from litellm_context_relay.accounts.health import Health, health
from litellm_context_relay.accounts.size_guesses import after_hint, after_success
from litellm_context_relay.accounts.state import NOTHING, AccountState, Limits, SizeHint
from litellm_context_relay.core.records import Fault, Quota
from litellm_context_relay.handoff.writer import due_handoff, is_in_handoff_band
from litellm_context_relay.providers.chatgpt.quota import latest_quota
from litellm_context_relay.relay.next_thread import cut_at, next_thread
from litellm_context_relay.relay.outcome import Hit, Miss, Outcome
from litellm_context_relay.relay.snapshot import Snapshot
from litellm_context_relay.relay.usage import usage_of
from litellm_context_relay.sessions.thread import Thread


class When(Enum):
    """How soon lessons are stored."""

    BEFORE_THE_LAST_BYTE = auto()
    """The client's next request could be served differently without them."""
    AT_ONCE = auto()
    """Other requests should hear of them, but this reply need not wait."""
    WITH_OTHERS = auto()
    """Nothing waits on them, so the worker gathers them for a moment."""


@dataclass(frozen=True, slots=True)
class AccountLesson:
    """What one call has shown of its account."""

    route: Route
    new: AccountState
    use: Use = NO_USE
    """What the call took of a declared quota, less what was claimed for it."""
    tokens: int = 0


@dataclass(frozen=True, slots=True)
class Lessons:
    """All that is to be stored, and when."""

    accounts: tuple[AccountLesson, ...] = ()
    when: When = When.BEFORE_THE_LAST_BYTE
    thread: Thread | None = None
    health: Health | None = None
    """Of the account that answered, after its answer."""
    handoff_is_due: bool = False


def learn(snapshot: Snapshot, outcome: Outcome, state_of: Callable[[Route], AccountState], now: float) -> Lessons:
    """The lessons of a turn that has ended. `state_of` gives what this worker knows of an account by now."""
    if (hit := outcome.hit) is None:
        return Lessons()
    route, history, before = hit.attempt.route, snapshot.history, state_of(hit.attempt.route)
    lesson = learn_from_hit(snapshot, hit, before, now)
    after = before.with_later(lesson.new, now)
    if route.declared:
        after = replace(after, counted=with_use(route, after.counted, lesson.use, now))
    account_health = health(route.account, after, now, snapshot.demand.sender_ids)
    accounts = (lesson, *_blame_refusers(snapshot, hit, outcome.misses, state_of, now))
    if history is None or hit.served.cached:
        return Lessons(accounts, health=account_health)
    session, thread = history.session, next_thread(snapshot, history, outcome, hit, now)
    # Observe mode writes no handoff, and says once that it would have.
    is_due = (
        (snapshot.takes_handoffs or (snapshot.observing and thread.due is None))
        and is_in_handoff_band(route.account, account_health, snapshot.settings)
        and hit.served.reply.finished
        and not (hit.attempt.state.demand.is_detour or session.may_be_one_shot(history.conv))
    )
    if is_due:
        thread = thread.model_copy(update={"due": due_handoff(session, history.conv, route.account.id, now)})
    if not can_wait(snapshot, outcome, now):
        when = When.BEFORE_THE_LAST_BYTE
    elif learning.is_news(before, lesson.new) or thread.indexed_at != session.thread.indexed_at:
        when = When.AT_ONCE
    else:
        when = When.WITH_OTHERS
    return Lessons(accounts, when, thread, account_health, is_due)


def can_wait(snapshot: Snapshot, outcome: Outcome, now: float) -> bool:
    """Whether the next request would be served in the same way even if it came before this turn is stored.

    Even learning from such a turn can wait until its last byte has been sent.
    """
    hit, history = outcome.hit, snapshot.history
    if not (hit and history and hit.attempt.sent) or outcome.misses or outcome.earlier or snapshot.is_routed_by_litellm:
        return False
    thread = history.session.thread
    stays = thread.sent_history and thread.account == hit.attempt.account and outcome.told in (None, thread.told)
    is_rewritten = hit.attempt.sent.variant or thread.due or thread.compacted_on or cut_at(history, hit)
    may_be_pointed_to = hit.served.reply.blobs or history.conv.may_chain
    return stays and not (thread.avoid or is_rewritten or may_be_pointed_to or _bears_on_routing(snapshot, hit, now))


def _bears_on_routing(snapshot: Snapshot, hit: Hit, now: float) -> bool:
    """Whether the account has broken or is back, its quota is low or limited by the operator, or its limits are new."""
    route, settings = hit.attempt.route, snapshot.settings
    before = snapshot.pool.state(route)
    if hit.served.failure or (before.cooldown and before.cooldown.fault) or _limits_shown(snapshot, hit, before):
        return True
    windows = [window for each in (quota_of(hit, now), before.reading) if each for window in each.windows]
    is_low = any(window.used >= min(settings.handoff_threshold, settings.rotate_threshold) for window in windows)
    return bool(is_low or route.declared or route.account.settings.reserve)


def learn_from_hit(snapshot: Snapshot, hit: Hit, before: AccountState, now: float) -> AccountLesson:
    """What one round shows of the account that answered it."""
    attempt, served = hit.attempt, hit.served
    route, quota = attempt.route, quota_of(hit, now)
    if hit.is_settled:
        return AccountLesson(route, NOTHING)
    if served.cached:
        return AccountLesson(route, NOTHING, NO_USE - attempt.claimed)
    if served.failure:
        new = learning.from_failure(before, route, attempt.started, served.failure, quota, now)
    else:
        new = learning.from_success(before, route, attempt.started, quota, now)
    if limits := new.limits or _limits_shown(snapshot, hit, before):
        new = replace(new, limits=limits)
    taken = Use.taken_by(usage_of(attempt, served))
    return AccountLesson(route, new, taken - attempt.claimed, taken.tokens)


def learn_from_miss(snapshot: Snapshot, miss: Miss, before: AccountState, now: float) -> Lessons:
    attempt, failure, sent = miss.attempt, miss.error.failure, miss.attempt.sent
    new = learning.from_failure(before, attempt.route, attempt.started, failure, miss.error.quota, now)
    # A caller whose own key is refused gets that very error each time, and no cooldown hides it.
    if failure.fault is Fault.AUTH and attempt.route.credential:
        new = NOTHING
    # Our count of attachments is a rough guess, from which no limit should be learned.
    if failure.fault is Fault.OVERFLOW and failure.limit is None and sent and not sent.conv.media_tokens:
        hint = SizeHint(session=snapshot.session_mark, tokens=sent.size.tokens)
        new = replace(new, limits=after_hint(learning.limits(before, attempt.started), hint))
    taken = Use.taken_by(usage_of(attempt)) if miss.error.accepted else NO_USE
    return Lessons((AccountLesson(attempt.route, new, taken - attempt.claimed),))


def quota_of(hit: Hit, now: float) -> Quota | None:
    return latest_quota(hit.served.reply.rate_limits, hit.served.quota, hit.attempt.route.account.model, now)


def _limits_shown(snapshot: Snapshot, hit: Hit, before: AccountState) -> Limits | None:
    """The account's limits, if this answer has proved or disproved any."""
    attempt, reply, sent = hit.attempt, hit.served.reply, hit.attempt.sent
    if sent is None or snapshot.history is None:
        return None
    is_chat_only, cut = attempt.state.correction(attempt.account).bridge, cut_at(snapshot.history, hit)
    if not (is_chat_only or cut or before.limits):
        return None
    known = learning.limits(before, attempt.started)
    limits = known.model_copy(update={"chat_only": True}) if is_chat_only else known
    if cut:
        limits = after_hint(limits, SizeHint(session=snapshot.session_mark, tokens=cut, cut=True))
    elif reply.finished:
        limits = after_success(limits, reply.input_tokens or 0, sent.size.tokens)
    return limits if limits != known else None


def _blame_refusers(
    snapshot: Snapshot, hit: Hit, misses: tuple[Miss, ...], state_of: Callable[[Route], AccountState], now: float
) -> list[AccountLesson]:
    """Another account has served the request, so those that refused it without a reason were wrong to."""
    tried, lessons = hit.attempt.state.demand.tried, []
    for account, miss in {miss.attempt.account: miss for miss in misses}.items():
        if account in tried and tried[account].fault is Fault.UNEXPLAINED and not hit.served.cached:
            route, message = miss.attempt.route, snapshot.provider_words(miss.error.failure)
            cooldown = cooldown_after_refusal(
                snapshot.session_mark, message, state_of(route).cooldown, miss.attempt.started, now, route.fingerprint
            )
            lessons.append(AccountLesson(route, AccountState(cooldown=cooldown)))
    return lessons
