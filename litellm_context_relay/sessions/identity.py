"""The session id and the end user that a client names, in whichever way it names them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from litellm_context_relay.core.records import Json
from litellm_context_relay.core.text import digest
from litellm_context_relay.wire.values import mapping

_SESSION_HEADERS = (
    "x-context-relay-session",
    "x-session-id",
    "x-claude-code-session-id",
    "session-id",
    "session_id",
    "x-opencode-session-id",
    "x-session-affinity",
    "x-litellm-session-id",
    "thread-id",
)
_AGENT_HEADERS = ("x-claude-code-agent-id", "thread-id")
_VENDOR_HEADER = re.compile(r"x-(?!parent-)[a-z0-9-]+-session-id")
# Claude Code puts it in `metadata.user_id`: as JSON, and in older versions at the end of a label.
_IN_USER_ID = re.compile(r'"session_id"\s*:\s*"([^"]+)"|_session_([0-9a-f-]{36})$')
_PLAIN = re.compile(r"(?!sk-)[A-Za-z0-9][A-Za-z0-9_.@+=-]{0,127}")
_HASHED = re.compile(r"~[0-9a-f]{16,24}")


@dataclass(frozen=True, slots=True)
class Identity:
    """What a request says of whose conversation it is."""

    session: str = ""
    """The name by which operators know it. Empty if the request gives none."""
    has_id: bool = False
    """`session` is an id. Otherwise it is a `prompt_cache_key`, which strangers may share."""
    agent: str = ""
    """Set for a sub-agent that shares its parent's id."""
    end_user: str = ""
    """A digest of the names that the request gives its end user."""

    @property
    def part(self) -> str:
        """Tells apart the sessions that share one id."""
        return "-".join(filter(None, (self.agent, self.end_user and f"u{self.end_user}")))


def identify(headers: Mapping[str, str], body: Json, end_user: str | None = None) -> Identity:
    """`headers` have lower-case names. `end_user` is the one that LiteLLM has found."""
    names = "\0".join(end_user_names(body, end_user))
    user = digest(names) if names else ""
    of_vendors = (value for name, value in headers.items() if _VENDOR_HEADER.fullmatch(name))
    given = _first(*map(headers.get, _SESSION_HEADERS)) or _first(*of_vendors) or _from_body(body)
    if given is None:
        hint = _first(body.get("prompt_cache_key"))
        return Identity(_name(hint) if hint else "", end_user=user)
    agent = _first(*map(headers.get, _AGENT_HEADERS), mapping(body.get("client_metadata")).get("thread_id"))
    own = _first(headers.get("session-id"), mapping(body.get("client_metadata")).get("session_id"), given)
    return Identity(_name(given), True, digest(agent) if agent and agent != own else "", user)


def end_user_names(body: Json, found_by_litellm: str | None) -> list[str]:
    """Each name that a request gives its end user. Claude Code's `user_id` names a session, and no person."""
    given = (
        found_by_litellm,
        body.get("user"),
        body.get("safety_identifier"),
        mapping(body.get("metadata")).get("user_id"),
    )
    names = dict.fromkeys(str(name).strip() for name in given if isinstance(name, str | int))
    return [name for name in names if name and not _IN_USER_ID.search(name[:2000])]


def _name(given: str) -> str:
    return given if _PLAIN.fullmatch(given) else f"~{digest(given)}"


def stored_name(session: str) -> str:
    """The name under which a session is stored, from its id as the client sent it or as a report shows it."""
    session = session.strip()
    return session if _HASHED.fullmatch(session) else _name(session)


def _from_body(body: Json) -> str | None:
    user = _first(mapping(body.get("metadata")).get("user_id"))
    found = _IN_USER_ID.search(user[:2000]) if user else None
    return _first(
        found and (found[1] or found[2]),
        mapping(body.get("client_metadata")).get("session_id"),
        mapping(body.get("metadata")).get("session_id"),
        body.get("litellm_session_id"),
    )


def _first(*values: object) -> str | None:
    return next((value.strip() for value in values if isinstance(value, str) and value.strip()), None)
