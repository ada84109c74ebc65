"""Finds the combo, account or time that an operator names, or says what they may have meant."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.config.names import nearest
from litellm_context_relay.core.durations import parse_duration

Combos = Mapping[str, Sequence[Route]]
_LONGEST_AGE = 1e9
"""A larger number of seconds is a time since the epoch."""


class InvalidRequest(Exception):
    """An admin request that cannot be carried out. The message names the cause and the fix."""


class NotFound(InvalidRequest):
    """The request names a combo, account or session that does not exist."""


def find_combos(combos: Combos, only: str | None) -> Combos:
    """All combos, or `only` the one named. Raises NotFound if there is no such combo."""
    if only is not None and only not in combos:
        raise NotFound(f"There is no combo {quoted(only)}. {hint(only, combos, 'This proxy has no combos.')}")
    return combos if only is None else {only: combos[only]}


def routes_by_id(combos: Combos) -> dict[str, Route]:
    """Each account once, though it may be in several combos."""
    return {route.account.id: route for routes in combos.values() for route in routes}


def find_account(combos: Combos, account: str, combo: str | None = None) -> Route:
    """By its id. One whose id LiteLLM made up is also found by its label, or by the start of the id that this shows."""
    routes = routes_by_id(find_combos(combos, combo))
    if account in routes:
        return routes[account]
    labelled = [r for r in routes.values() if r.account.label == account or r.account.label.endswith(f"({account})")]
    if len(labelled) == 1:
        return labelled[0]
    lack = "There is no" if combo is None else f"Combo {quoted(combo)} has no"
    raise NotFound(f"{lack} account {quoted(account)}. {hint(account, routes, 'There are no accounts.')}")


def hint(name: str, valid: Iterable[str], otherwise: str) -> str:
    closest = nearest(name, sorted(valid))
    return otherwise if closest is None else f"Did you mean {quoted(closest)}?"


def quoted(name: str) -> str:
    return repr(name if len(name) <= 130 else f"{name[:130]}...")


def parse_time(name: str, text: str, now: float) -> float:
    """Epoch seconds from RFC 3339 (UTC unless it says otherwise), from epoch seconds, or from an age such as `2h`."""
    with suppress(ValueError, OverflowError):
        # An offset's `+` arrives as a space unless it was escaped.
        time = datetime.fromisoformat(re.sub(r"(:[\d.]+) (\d\d:?\d\d)$", r"\1+\2", text.strip().upper()))
        if "-" in text:
            return time.replace(tzinfo=time.tzinfo or UTC).timestamp()
    seconds = parse_duration(text)
    if seconds is None:
        raise InvalidRequest(f"{name} must be a time such as 2030-01-31T14:05:00Z, or an age such as 2h or 7d.")
    return seconds if seconds > _LONGEST_AGE else now - seconds
