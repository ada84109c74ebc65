"""Finds the combo, account or session that an operator names, or says which one they may have meant."""

from collections.abc import Iterable, Mapping, Sequence

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.admin.listings import Listings
from litellm_context_relay.config.names import nearest

Combos = Mapping[str, Sequence[Route]]


class InvalidRequest(Exception):
    """An admin request that cannot be carried out. The message names the cause and the fix."""


class NotFound(InvalidRequest):
    """The request names a combo, account or session that does not exist."""


def find_combo(combos: Combos, name: str) -> Sequence[Route]:
    if name not in combos:
        raise NotFound(f"There is no combo {_quoted(name)}. {_hint(name, combos, 'This proxy has no combos.')}")
    return combos[name]


def find_account(combos: Combos, account: str, combo: str | None = None) -> Route:
    groups = combos.values() if combo is None else [find_combo(combos, combo)]
    routes = {route.account.id: route for group in groups for route in group}
    if account not in routes:
        lack = "There is no" if combo is None else f"Combo {_quoted(combo)} has no"
        raise NotFound(f"{lack} account {_quoted(account)}. {_hint(account, routes, 'There are no accounts.')}")
    return routes[account]


async def unknown_session(listings: Listings, session: str) -> NotFound:
    """The error for a session of which nothing is stored. Pass its stored name: a raw id may be a key."""
    recent = await listings.recent_sessions()
    if session in recent:
        return NotFound(f"Session {_quoted(session)} has been silent too long: only its events are left.")
    hint = _hint(session, recent, "No session has been seen lately.")
    return NotFound(f"Nothing is stored about session {_quoted(session)}. {hint}")


def _hint(name: str, valid: Iterable[str], otherwise: str) -> str:
    closest = nearest(name, sorted(valid))
    return otherwise if closest is None else f"Did you mean {_quoted(closest)}?"


def _quoted(name: str) -> str:
    return repr(name if len(name) <= 130 else f"{name[:130]}...")
