"""A call that LiteLLM routes itself, with its own retries and fallbacks, while the relay watches each attempt."""

from collections.abc import Mapping, Sequence

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.config.error_rules import ErrorRule
from litellm_context_relay.core.internal_errors import reporting_errors
from litellm_context_relay.core.records import Failure, Fault, Json
from litellm_context_relay.proxy import state
from litellm_context_relay.proxy.calling import attempt
from litellm_context_relay.proxy.calling.account_call import read_reply
from litellm_context_relay.proxy.calling.failures import FailureReader, is_our_mistake
from litellm_context_relay.proxy.routers.calls import RouterCall
from litellm_context_relay.relay.ports import AttemptFailed, Served, StockWatcher


class StockCall:
    """Our patches on the Router tell it of each attempt. It catches our own errors, or LiteLLM would blame accounts."""

    def __init__(
        self,
        call: RouterCall,
        offered: Mapping[str, tuple[Route, Json]],
        watcher: StockWatcher,
        errors: Sequence[ErrorRule],
    ) -> None:
        self.model = call.kwargs["model"]
        self._call, self._offered, self._watcher, self._errors = call, offered, watcher, errors
        self._attempt = attempt.AttemptState(None, self)
        self._served_by, self._started = "", 0.0

    async def run(self) -> Served:
        """Raises AttemptFailed with LiteLLM's final error."""
        try:
            with attempt.within(self._attempt):
                response = await self._call.send_watched(self)
        except Exception as error:
            if is_our_mistake(error):
                raise
            raise AttemptFailed(error, Failure(Fault.REQUEST)) from None
        if self._served_by not in self._offered:  # one of the operator's fallbacks has answered
            return Served(response, None)
        served, _ = read_reply(self._call, self._failures(self._served_by), self._attempt, response)
        served.started = self._started
        return served

    async def admits(self, account: str) -> bool:
        barred = state.request().barred
        # A barred account is picked only by a call that names it, and to pick again would never end.
        if account not in self._offered or account in barred:
            return True
        with reporting_errors("claiming a declared quota", self._call.combo):
            if not await self._watcher.admits(self._offered[account][0]):
                barred.add(account)
        return account not in barred

    async def note(self, account: str, started: float, error: Exception | None) -> None:
        if error is None:
            self._served_by, self._started = account, started
            return
        self._attempt.headers = None
        with reporting_errors("noting a failed attempt", self._call.combo):
            if account in self._offered:
                failures = self._failures(account)
                await self._watcher.note_failure(failures.route, started, failures.of_error(error))

    def _failures(self, account: str) -> FailureReader:
        return FailureReader(*self._offered[account], self._call.kwargs, self._errors)
