"""Prometheus gauges of each account's and combo's state, set from the status report."""

import math
from datetime import datetime
from functools import cache
from importlib.util import find_spec
from typing import get_args

from litellm_context_relay.accounts.health import Status
from litellm_context_relay.admin.lookup import Combos
from litellm_context_relay.admin.status import is_usable
from litellm_context_relay.admin.views import AccountView, ComboView
from litellm_context_relay.core.records import Fault
from litellm_context_relay.events.metrics import MOST_NAMES


class Gauges:
    """With several workers, the value that was set last is the one that is served."""

    def __init__(self) -> None:
        from prometheus_client import Gauge

        def gauge(name: str, text: str, *labels: str) -> Gauge:
            return Gauge(f"context_relay_{name}", text, ["combo", *labels], multiprocess_mode="mostrecent")

        self._used = gauge("quota_used_ratio", "Share of an account's quota used; 1 while it is spent.", "account")
        self._state = gauge("account_state", "1 for the state that an account is in, else 0.", "account", "state")
        self._reset = gauge("account_reset_timestamp_seconds", "When it resets or is back; 0 if unknown.", "account")
        self._ready = gauge("accounts_ready", "Accounts of a combo that can serve, or can within 90 seconds.")
        self._left = gauge("runs_out_in_seconds", "Time until a combo is forecast to run out; +Inf if it is not.")
        self._shown: set[tuple[str, str]] = set()
        self._measured: set[tuple[str, str]] = set()

    def show(self, combo: ComboView, now: datetime) -> None:
        accounts = [account for account in combo.accounts if self._admit(combo.name, account.id)]
        if not accounts:
            return
        ready = sum(is_usable(account, now) for account in combo.accounts)
        left = (combo.runs_out_at - now).total_seconds() if combo.runs_out_at else math.inf
        self._ready.labels(combo.name).set(ready)
        self._left.labels(combo.name).set(left if ready else 0)
        for account in accounts:
            self._show_account(combo.name, account)

    def retire_all_but(self, combos: Combos) -> None:
        """A series cannot be taken out of the workers' shared files, so that of a deleted account becomes NaN."""
        existing = {(name, route.account.id) for name, routes in combos.items() for route in routes}
        for combo, account in self._shown - existing:
            series = [self._used.labels(combo, account), self._reset.labels(combo, account)]
            series += [self._state.labels(combo, account, state) for state in get_args(Status)]
            series += [] if combo in combos else [self._ready.labels(combo), self._left.labels(combo)]
            for one in series:
                one.set(math.nan)

    def _show_account(self, combo: str, account: AccountView) -> None:
        for state in get_args(Status):
            self._state.labels(combo, account.id, state).set(state == account.state)
        self._reset.labels(combo, account.id).set(account.resets_at.timestamp() if account.resets_at else 0)
        used = 1 if account.fault == Fault.SPENT else account.used
        if used is not None:
            self._measured.add((combo, account.id))
        if (combo, account.id) in self._measured:  # a reading that has lapsed was of a window that has reset
            self._used.labels(combo, account.id).set(used or 0)

    def _admit(self, combo: str, account: str) -> bool:
        if len(self._shown) < MOST_NAMES and (combo + account).isprintable():
            self._shown.add((combo, account))
        return (combo, account) in self._shown


@cache  # a registry takes each name once
def load_gauges() -> Gauges | None:
    """None unless prometheus-client is installed."""
    return Gauges() if find_spec("prometheus_client") else None
