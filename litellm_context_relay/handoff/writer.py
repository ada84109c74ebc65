"""Writes a handoff: one for a session at a time on all workers, and none while a live one exists."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import UTC, datetime

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.accounts.health import Health
from litellm_context_relay.config import ComboSettings
from litellm_context_relay.core.durations import describe
from litellm_context_relay.core.errors import SummaryFailed
from litellm_context_relay.core.records import Scope
from litellm_context_relay.events.event import Event
from litellm_context_relay.events.reporter import Reporter
from litellm_context_relay.handoff.record import Backoff, Handoff
from litellm_context_relay.handoff.store import HandoffStore
from litellm_context_relay.sessions.finder import Session
from litellm_context_relay.sessions.thread import Due
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.client import RedisClient
from litellm_context_relay.store.locks import Locks
from litellm_context_relay.summary import Summary
from litellm_context_relay.wire import Conversation

_FIRST_BACKOFF, _LONGEST_BACKOFF = 5, 600
_EXPECTED_FOR = 180
"""Seconds for which a session that has moved still looks for a handoff that was being written."""


@dataclass(frozen=True, slots=True)
class HandoffJob:
    scope: Scope
    due: Due
    conv: Conversation
    """The request whose turn asked for it."""
    resets_at: float | None
    settings: ComboSettings


def in_band(account: Account, standing: Health, settings: ComboSettings) -> bool:
    allowed = settings.handoff_providers is None or account.provider in settings.handoff_providers
    used = standing.used
    return allowed and used is not None and settings.handoff_threshold <= used < settings.handoff_hard_stop


def make_due(session: Session, conv: Conversation, account: str, now: float) -> Due:
    """Histories without an id can branch, so theirs is named after the turn that first asked for it."""
    before = session.thread.due
    name = session.name if session.identity else before.name if before else conv.prefix(len(conv.items))[:16]
    return Due(name=name, account=account, expected_until=now + _EXPECTED_FOR)


class HandoffWriter:
    def __init__(
        self, redis: RedisClient, store: HandoffStore, locks: Locks, reporter: Reporter, clock: Callable[[], float]
    ) -> None:
        self._redis, self._store, self._locks, self._reporter, self._clock = redis, store, locks, reporter, clock

    async def write(self, job: HandoffJob, summarise: Callable[[], Awaitable[tuple[Summary, str]]]) -> None:
        """Raises StoreError when Redis is down: then there is neither a lock nor a place for the result."""
        if (await self._state(job)) is None:
            return
        async with self._locks.hold(self._store.key(job.scope, job.due.name)) as won:
            if not won or (strikes := await self._state(job)) is None:
                return
            batch = Batch()
            try:
                self._store_handoff(batch, job, *await summarise())
            except SummaryFailed as error:
                self._back_off(batch, job, strikes + 1, str(error))
            await self._redis.send(batch)

    async def _state(self, job: HandoffJob) -> int | None:
        """The number of failures so far, or None if no handoff is to be written now."""
        handoff, backoff = await self._store.read(job.scope, job.due.name)
        if handoff or (backoff and backoff.until > self._clock()):
            return None
        return backoff.strikes if backoff else 0

    def _store_handoff(self, batch: Batch, job: HandoffJob, summary: Summary, model: str) -> None:
        now, conv = self._clock(), job.conv
        life = max(min(job.settings.handoff_ttl, job.resets_at - now if job.resets_at else float("inf")), 1)
        handoff = Handoff(
            **dict(summary),
            session_id=job.scope.session,
            combo_name=job.scope.combo,
            from_account=job.due.account,
            message_count=len(conv.items),
            model=model,
            warning_threshold_pct=job.settings.handoff_threshold,
            generated_at=datetime.fromtimestamp(round(now, 3), UTC),
            expires_at=datetime.fromtimestamp(round(now + life, 3), UTC),
            covered=len(conv.items) - conv.lead,
            covers=conv.prefix(len(conv.items)),
        )
        self._store.put(batch, job.scope, job.due.name, handoff, life)
        reason = f"written by {model}; the next account gets it, or it expires in {describe(life)}"
        self._reporter.report(batch, _event(job, now).model_copy(update={"reason": reason}))

    def _back_off(self, batch: Batch, job: HandoffJob, strikes: int, why: str) -> None:
        now, wait = self._clock(), min(_FIRST_BACKOFF * 2 ** min(strikes - 1, 10), _LONGEST_BACKOFF)
        backoff = Backoff(until=now + wait, strikes=strikes)
        self._store.back_off(batch, job.scope, job.due.name, backoff, wait + _LONGEST_BACKOFF)
        reason = f"{why}; a turn after {describe(wait)} tries again"
        failed = {"kind": "handoff_failed", "reason": reason, "retry_at": backoff.until}
        self._reporter.report(batch, _event(job, now).model_copy(update=failed))


def _event(job: HandoffJob, now: float) -> Event:
    return Event(at=now, kind="handoff", combo=job.scope.combo, session=job.scope.session, account=job.due.account)
