"""What has come of a request so far: its attempts, and the answers or the error that they led to."""

from dataclasses import dataclass

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.declared import NO_USE, Use
from litellm_context_relay.compaction.service import Compacted
from litellm_context_relay.relay.ports import AttemptFailed, Refusal, Served
from litellm_context_relay.relay.rewritten import Rewritten
from litellm_context_relay.replay.bound import Accepted
from litellm_context_relay.routing.decide import Decision
from litellm_context_relay.routing.state import FailoverState
from litellm_context_relay.sessions.thread import Recalled, Told
from litellm_context_relay.wire import Reply
from litellm_context_relay.wire.joining import joined_reply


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

    @property
    def account(self) -> str:
        return self.route.account.id

    @property
    def compaction(self) -> Compacted | None:
        return self.sent.compaction if self.sent else None


@dataclass(frozen=True, slots=True)
class Miss:
    """An attempt that failed before any content."""

    attempt: Attempt
    error: AttemptFailed


@dataclass(frozen=True, slots=True)
class Hit:
    """An attempt that its account has begun to answer."""

    attempt: Attempt
    served: Served
    is_settled: bool = False
    """What it shows of its account has been stored."""


@dataclass(frozen=True, slots=True)
class Outcome:
    """A turn so far. Once a round is over, one of `hit`, `fallback` and `error` is set."""

    state: FailoverState
    decision: Decision | None = None
    """The latest."""
    trying: Attempt | None = None
    hit: Hit | None = None
    fallback: Served | None = None
    """The reply of a group that is not this combo."""
    error: AttemptFailed | Refusal | None = None
    earlier: tuple[Hit, ...] = ()
    """The rounds before the latest."""
    misses: tuple[Miss, ...] = ()
    waited: float = 0
    overhead: float | None = None
    """Seconds of our own work before the first call."""
    resumes: int = 0
    """How often the rest of a broken answer has been asked for."""
    told: Told | None = None
    """With `notify`, what the user believes once they have this reply."""
    recalls: int = 0
    recalled: tuple[Recalled, ...] | None = None
    """What the session is to remember of its recalls, if this turn could change that."""

    @property
    def is_resumed(self) -> bool:
        return self.resumes > 0 and self.hit is not None and self.hit.served.failure is None

    @property
    def replies(self) -> list[Reply]:
        """Each round's, if the turn has had several or has hidden a call. Otherwise none."""
        return [hit.served.reply for hit in (*self.earlier, self.hit) if hit] if self.earlier or self.recalls else []

    def accepted(self, reply: Reply) -> Accepted | None:
        """The conversation that the latest round's account has accepted, with `reply` as its answer."""
        if not (self.hit and (sent := self.hit.attempt.sent)):
            return None
        joined = bool(self.replies or sent.compaction)
        return Accepted(sent.bound, sent.before_dialect, self.hit.attempt.account, sent.variant, reply, joined)

    @property
    def reply(self) -> Reply:
        """The reply as the client sees it."""
        if rounds := self.replies:
            return joined_reply(rounds, resumed=self.resumes > 0)
        return self.hit.served.reply if self.hit else Reply()
