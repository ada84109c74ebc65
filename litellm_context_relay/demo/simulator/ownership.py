"""Ids, blobs and signatures that only the account that made them accepts."""

import base64
import hashlib
import json
import re
import secrets

from litellm_context_relay.core.text import utf8

ISSUED = re.compile(r"[a-z]+_51a0(?P<owner>[0-9a-f]{8})(?P<turn>[0-9a-f]{20})(?P<paired>[01])[0-9a-f]{2}")


def digest(text: str) -> str:
    return hashlib.sha256(utf8(text)).hexdigest()


def owner_tag(account: str) -> str:
    return digest(account)[:8]


def new_turn() -> str:
    return secrets.token_hex(10)


def issue_id(prefix: str, account: str, turn: str, position: int = 0, *, paired: bool = False) -> str:
    """`paired` marks an item that may only come back with the reasoning of its turn."""
    return f"{prefix}_51a0{owner_tag(account)}{turn}{paired:d}{position % 256:02x}"


def seal(account: str, text: str) -> str:
    return base64.b64encode(json.dumps([owner_tag(account), secrets.token_hex(8), text]).encode()).decode()


def unseal(account: str, blob: object) -> str | None:
    """The sealed text, or None if `account` did not make the blob."""
    try:
        owner, _, text = json.loads(base64.b64decode(str(blob), validate=True))
    except (ValueError, TypeError):
        return None
    return str(text) if owner == owner_tag(account) else None
