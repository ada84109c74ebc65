"""The services of one worker's relay, built and connected once."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.orders import OrderStore
from litellm_context_relay.accounts.store import AccountStore
from litellm_context_relay.accounts.summary_budget import SummaryBudget
from litellm_context_relay.accounts.summary_queue import SummaryQueue
from litellm_context_relay.accounts.tracker import AccountTracker
from litellm_context_relay.accounts.usage_poll import UsagePoll
from litellm_context_relay.compaction.cache import CompactionCache
from litellm_context_relay.compaction.service import Compactions
from litellm_context_relay.config.settings import Settings
from litellm_context_relay.core import internal_errors
from litellm_context_relay.core.background import Background
from litellm_context_relay.core.errors import StoreError
from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.events.event import Event
from litellm_context_relay.events.reporter import Reporter
from litellm_context_relay.events.store import EventStore
from litellm_context_relay.handoff.delivery import HandoffDelivery
from litellm_context_relay.handoff.store import HandoffStore
from litellm_context_relay.handoff.writer import HandoffWriter
from litellm_context_relay.replay.service import Replay
from litellm_context_relay.sessions.finder import SessionFinder
from litellm_context_relay.sessions.forgetting import Forgetting
from litellm_context_relay.sessions.store import ThreadStore
from litellm_context_relay.sessions.stored_text import StoredText
from litellm_context_relay.store.client import RedisClient
from litellm_context_relay.store.keys import Keys
from litellm_context_relay.store.locks import Locks
from litellm_context_relay.store.outbox import Outbox


class Services:
    """One of each feature's service, shared by all requests of a worker."""

    def __init__(
        self, settings: Settings, redis: RedisClient, tokens: TokenCounter, clock: Callable[[], float] = time.time
    ) -> None:
        self.settings, self.redis, self.tokens, self.clock = settings, redis, tokens, clock
        self.keys = keys = Keys(settings.key_prefix)
        self.locks = Locks(redis, keys)
        self.background = Background()
        self.outbox = Outbox(redis)
        self.forgetting = Forgetting(redis, keys)
        self.accounts = AccountStore(keys)
        self.orders = OrderStore(keys)
        self.events = EventStore(keys)
        self.handoffs = HandoffStore(redis, keys)
        self.reporter = Reporter(self.events)
        self.tracker = AccountTracker(self.accounts, self.orders, clock)
        self.summary_queue = SummaryQueue()
        self.summary_budget = SummaryBudget(clock)
        self.usage_poll = UsagePoll(redis, self.accounts, self.tracker, self.background, clock)
        self.sessions = SessionFinder(ThreadStore(keys), clock)
        self.handoff_delivery = HandoffDelivery(self.handoffs, clock)
        self.handoff_writer = HandoffWriter(redis, self.handoffs, self.locks, self.reporter, self.forgetting, clock)
        self.stored_text = StoredText(redis, keys, settings)
        self.compactions = Compactions(CompactionCache(redis, keys, self.stored_text, time.time), self.locks, tokens)
        self.replay = Replay(redis, keys, self.stored_text)
        self.over_budget_until: Callable[[str], Awaitable[float | None]] = lambda account: asyncio.sleep(0)
        """When an account is back that a budget of LiteLLM's own has taken out. The adapter sets this."""
        internal_errors.listeners.append(self._report_internal_error)

    async def refresh_accounts(self, routes: Sequence[Route]) -> None:
        """Reads the accounts' states and the orders again. Without Redis, this worker keeps what it last knew."""
        with suppress(StoreError):
            (await self.redis.send_one(self.tracker.read, routes))()

    def is_observing(self, combo: str) -> bool:
        """Whether the combo is in observe mode, by the orders as last read or else by the config."""
        return self.tracker.orders.mode(combo, self.settings.for_combo(combo).mode) == "observe"

    async def with_budget(self, route: Route) -> Route:
        until = await self.over_budget_until(route.account.id)
        return replace(route, account=replace(route.account, over_budget_until=until)) if until else route

    def _report_internal_error(self, description: str, combo: str | None) -> None:
        event = Event(at=self.clock(), kind="internal_error", combo=combo, actions=("degraded",), reason=description)
        self.reporter.report(self.outbox.batch(), event)

    async def close(self) -> None:
        internal_errors.listeners.remove(self._report_internal_error)
        await self.background.close()
        await self.compactions.close()
        await self.locks.release_all()
        await self.outbox.send()
        with suppress(StoreError):
            await self.reporter.tally.flush(self.redis)
        await self.redis.close()
