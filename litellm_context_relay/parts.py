"""The parts of one worker's relay, built and connected once."""

import time
from collections.abc import Callable

from litellm_context_relay.accounts.ledger import Ledger
from litellm_context_relay.accounts.seats import Seats
from litellm_context_relay.accounts.usage_poll import UsagePoll
from litellm_context_relay.background import Background
from litellm_context_relay.compactions import Compactions
from litellm_context_relay.config import Settings
from litellm_context_relay.handoff.delivery import Deliveries
from litellm_context_relay.handoff.writer import Writer
from litellm_context_relay.replay import Replay
from litellm_context_relay.reporting.reporter import Reporter
from litellm_context_relay.sessions.threads import Threads
from litellm_context_relay.store.accounts import AccountStore
from litellm_context_relay.store.events import EventStore
from litellm_context_relay.store.handoffs import HandoffStore
from litellm_context_relay.store.keys import Keys
from litellm_context_relay.store.link import Link
from litellm_context_relay.store.locks import Locks
from litellm_context_relay.store.orders import OrderStore
from litellm_context_relay.store.threads import ThreadStore
from litellm_context_relay.tokens import Tokens


class Parts:
    def __init__(self, settings: Settings, link: Link, tokens: Tokens, clock: Callable[[], float] = time.time) -> None:
        self.settings, self.link, self.tokens, self.clock = settings, link, tokens, clock
        self.keys = keys = Keys(settings.key_prefix)
        self.locks = Locks(link, keys)
        self.background = Background()
        self.accounts = AccountStore(keys)
        self.orders = OrderStore(keys)
        self.events = EventStore(keys)
        self.handoffs = HandoffStore(link, keys)
        self.reporter = Reporter(self.events)
        self.ledger = Ledger(self.accounts, self.orders, clock)
        self.seats = Seats()
        self.usage_poll = UsagePoll(link, self.accounts, self.ledger, self.background, clock)
        self.threads = Threads(ThreadStore(keys), clock)
        self.deliveries = Deliveries(self.handoffs, clock)
        self.writer = Writer(link, self.handoffs, self.locks, self.reporter, clock)
        self.compactions = Compactions(link, keys, self.locks, tokens)
        self.replay = Replay(link, keys)

    async def close(self) -> None:
        await self.background.close()
        await self.compactions.close()
        await self.locks.release_all()
        await self.link.close()
