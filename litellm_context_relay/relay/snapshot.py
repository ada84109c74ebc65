"""What is known about a request when its turn begins. No step changes it."""

from dataclasses import dataclass, replace
from secrets import token_hex

from litellm_context_relay.accounts.pool import Pool
from litellm_context_relay.adapting.reduction import essential_needs, reduce
from litellm_context_relay.config.settings import ComboSettings
from litellm_context_relay.core.records import ANONYMOUS, Failure, Json
from litellm_context_relay.core.text import digest
from litellm_context_relay.relay.ports import Request
from litellm_context_relay.replay.bound import BoundState
from litellm_context_relay.routing.facts import Demand
from litellm_context_relay.sessions.estimate import Estimate
from litellm_context_relay.sessions.identity import end_user_names
from litellm_context_relay.sessions.session import Session
from litellm_context_relay.store.sealing import can_seal
from litellm_context_relay.wire import Conversation


@dataclass(frozen=True, slots=True)
class History:
    """The conversation in a request to one of the three APIs, with what is stored about it."""

    conv: Conversation
    session: Session
    bound: BoundState
    size: Estimate


@dataclass(frozen=True)
class Snapshot:
    """A request, with its accounts and its session as one read of Redis found them."""

    request: Request
    settings: ComboSettings
    observing: bool
    pool: Pool
    just_read: frozenset[str]
    """The accounts whose states come from that read. In a wide combo, the others' are up to a second old."""
    history: History | None
    """None for other call types, and for a history that we cannot read."""
    demand: Demand
    """As it is before the first attempt."""

    @property
    def is_routed_by_litellm(self) -> bool:
        return self.observing or self.request.other_strategy

    @property
    def takes_handoffs(self) -> bool:
        may_store = self.request.caller != ANONYMOUS and (can_seal() or not self.request.redacted)
        return may_store and not (self.is_routed_by_litellm or self.request.verbatim)

    @property
    def history_ttl(self) -> float:
        """How long this request's conversation text may be stored. 0 stores none."""
        return self.settings.history_ttl if self.takes_handoffs and not self.request.unguarded else 0

    @property
    def session_mark(self) -> str:
        """Tells this request's session from others, where several must agree before an account is blamed."""
        if self.history is None:
            return token_hex(6)
        session, conv = self.history.session, self.history.conv
        own = session.identity.end_user if session.identity.has_id else conv.prefix(conv.lead + 1)
        return digest(f"{session.scope.caller} {session.scope.session} {own}")[:12]

    @property
    def sent_by(self) -> Json:
        """The fields of an event that say whose request this is."""
        sender = self.request.sender
        names = {name: getattr(sender, name) for name in ("key_alias", "user", "team", "team_alias")}
        end_user = next(iter(end_user_names(self.request.body, sender.end_user)), None)
        return names | {"caller": self.request.caller, "end_user": end_user}

    def provider_words(self, failure: Failure) -> str:
        """The provider's message, where it may be stored. It can quote the conversation."""
        return failure.message if self.history_ttl and not self.request.redacted else ""


def with_needs(demand: Demand, conv: Conversation, session: Session, pool: Pool) -> Demand:
    """`demand` with the abilities that `conv` needs, and the reductions that the session has needed before."""
    optional = conv.needs - essential_needs(conv) if pool.ranking.lacks & conv.needs else frozenset()
    stored = {account: each for account, each in session.thread.reductions.items() if reduce(conv, each) is not conv}
    return replace(demand, needs=conv.needs, optional_needs=optional, reductions={**stored, **demand.reductions})
