"""Writes a handoff: one for a session at a time on all workers, and none while a live one exists."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import UTC, datetime

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.accounts.health import Health
from litellm_context_relay.config.settings import ComboSettings
from litellm_context_relay.core.durations import describe
from litellm_context_relay.core.errors import SummaryFailed
from litellm_context_relay.core.records import Scope
from litellm_context_relay.core.text import digest
from litellm_context_relay.events.event import Event, Kind
from litellm_context_relay.events.reporter import Reporter
from litellm_context_relay.handoff.record import Backoff, Handoff
from litellm_context_relay.handoff.store import HandoffStore
from litellm_context_relay.sessions.covered import Covered
from litellm_context_relay.sessions.forgetting import Forgetting
from litellm_context_relay.sessions.session import Session
from litellm_context_relay.sessions.thread import DueHandoff
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.client import RedisClient
from litellm_context_relay.store.locks import Locks
from litellm_context_relay.summary.record import Summary
from litellm_context_relay.wire import Conversation

_FIRST_BACKOFF, _LONGEST_BACKOFF = 5, 600
_FREE_REPLACEMENTS = 2
_EXPECTED_FOR = 180
"""Seconds for which a session that has moved still looks for a handoff that was being written."""


@dataclass(frozen=True, slots=True)
class HandoffJob:
    """One handoff to write."""

    scope: Scope
    due: DueHandoff
    is_stale: Callable[[Handoff], Awaitable[bool]]
    """Whether the session has left the messages that a stored handoff was made from."""
    resets_at: float | None
    settings: ComboSettings


@dataclass(frozen=True, slots=True)
class Written:
    """A model's summary of a conversation."""

    summary: Summary
    model: str
    covered: Covered
    message_count: int


def is_in_handoff_band(account: Account, account_health: Health, settings: ComboSettings) -> bool:
    allowed = settings.handoff_providers is None or account.provider in settings.handoff_providers
    return allowed and settings.handoff_threshold <= account_health.fill < settings.handoff_hard_stop


def due_handoff(session: Session, conv: Conversation, account: str, now: float) -> DueHandoff:
    """The note for the session. Without an id a history can branch, so its handoff is named after one turn."""
    before = session.thread.due
    turn = digest(f"{session.identity.end_user} {conv.previous_id} {conv.prefix(len(conv.items))}")[:16]
    name = session.name if session.identity.has_id else before.name if before else turn
    return DueHandoff(name=name, account=account, expected_until=now + _EXPECTED_FOR)


@dataclass
class HandoffWriter:
    """Writes handoffs under a lock, and backs off after one that failed."""

    _redis: RedisClient
    _store: HandoffStore
    _locks: Locks
    _reporter: Reporter
    _forgetting: Forgetting
    _clock: Callable[[], float]

    async def write(self, job: HandoffJob, summarise: Callable[[], Awaitable[Written]]) -> None:
        """Raises StoreError when Redis is down: then there is neither a lock nor a place for the result."""
        if (await self._past(job)) is None:
            return
        async with self._locks.hold(self._store.key(job.scope, job.due.name)) as won:
            if not won or (past := await self._past(job)) is None:
                return
            batch, (strikes, replaced) = Batch(), past
            try:
                self._store_handoff(batch, job, await summarise(), replaced)
            except SummaryFailed as error:
                self._back_off(batch, job, strikes + 1, str(error))
            if not await self._forgetting.is_forgotten(job.scope):
                self._forgetting.watch(batch, job.scope)
                await self._redis.send(batch)

    async def _past(self, job: HandoffJob) -> tuple[int, int] | None:
        """How many have failed so far and how many were stale, or None if no handoff is to be written now."""
        handoff, backoff = await self._store.read(job.scope, job.due.name)
        if backoff and backoff.until > self._clock():
            return None
        if handoff:
            # A client that changes its old messages on every turn must not pay for a summary on every turn.
            pause = _pause(handoff.replaced - _FREE_REPLACEMENTS) if handoff.replaced > _FREE_REPLACEMENTS else 0
            if handoff.generated_at.timestamp() + pause > self._clock() + 1 or not await job.is_stale(handoff):
                return None
        return backoff.strikes if backoff else 0, handoff.replaced + 1 if handoff else 0

    def _store_handoff(self, batch: Batch, job: HandoffJob, written: Written, replaced: int) -> None:
        now, model = self._clock(), written.model
        life = max(min(job.settings.handoff_ttl, job.resets_at - now if job.resets_at else float("inf")), 1)
        handoff = Handoff(
            **dict(written.summary),
            session_id=job.scope.session,
            combo_name=job.scope.combo,
            from_account=job.due.account,
            message_count=written.message_count,
            model=model,
            warning_threshold_pct=job.settings.handoff_threshold,
            generated_at=datetime.fromtimestamp(round(now, 3), UTC),
            expires_at=datetime.fromtimestamp(round(now + life, 3), UTC),
            covered=written.covered.count,
            covers=written.covered.prefix,
            made_from=written.covered,
            replaced=replaced,
        )
        self._store.put(batch, job.scope, job.due.name, handoff, life)
        reason = f"written by {model}; the next account gets it, or it expires in {describe(life)}"
        self._reporter.report(batch, _event(job, now, "handoff", reason))

    def _back_off(self, batch: Batch, job: HandoffJob, strikes: int, why: str) -> None:
        now, wait = self._clock(), _pause(strikes)
        backoff = Backoff(until=now + wait, strikes=strikes)
        self._store.back_off(batch, job.scope, job.due.name, backoff, wait + _LONGEST_BACKOFF)
        reason = f"{why}; a turn after {describe(wait)} tries again"
        self._reporter.report(batch, _event(job, now, "handoff_failed", reason, backoff.until))


def _pause(strikes: int) -> int:
    return min(_FIRST_BACKOFF << min(strikes - 1, 10), _LONGEST_BACKOFF)


def _event(job: HandoffJob, now: float, kind: Kind, reason: str, retry_at: float | None = None) -> Event:
    whose = {"combo": job.scope.combo, "session": job.scope.session, "caller": job.scope.caller}
    what = {"at": now, "kind": kind, "account": job.due.account, "reason": reason, "retry_at": retry_at}
    return Event.model_validate(whose | what)
