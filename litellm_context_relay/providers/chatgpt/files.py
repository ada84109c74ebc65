"""A login on disk: `auth.json` in LiteLLM's format, with a lock file and a file that marks it as dead."""

import base64
import contextlib
import hashlib
import json
import math
import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from filelock import FileLock

from litellm_context_relay.core.numbers import number
from litellm_context_relay.core.records import Json
from litellm_context_relay.wire.values import mapping

_AUTH_CLAIM = "https://api.openai.com/auth"
_LOCK_WAIT = 30.0


@dataclass(frozen=True, slots=True)
class OAuthTokens:
    """The credentials of one ChatGPT login."""

    access: str = field(repr=False)
    refresh: str | None = field(repr=False)
    identity: str | None = field(repr=False)
    account_id: str | None
    expires_at: float
    """Infinite where unknown: such a token is used until it is refused."""

    @property
    def digest(self) -> str:
        return hashlib.sha256(ascii((self.access, self.refresh)).encode()).hexdigest()[:16]


def read_tokens(record: Json) -> OAuthTokens | None:
    """The tokens in a token file or in the issuer's reply, which use the same names."""
    access, refresh, identity = (_token(record.get(name)) for name in ("access_token", "refresh_token", "id_token"))
    if access is None:
        return None
    claims = [mapping(_claims(token).get(_AUTH_CLAIM)) for token in (identity, access)]
    ids = [record.get("account_id"), *(claim.get("chatgpt_account_id") for claim in claims)]
    expires_at = number(record.get("expires_at")) or number(_claims(access).get("exp")) or math.inf
    return OAuthTokens(access, refresh, identity, next(filter(None, map(_token, ids)), None), expires_at)


def _token(value: object) -> str | None:
    """`value` if it is valid in a header. An HTTP client's error for a bad header would quote the token."""
    text = value.strip() if isinstance(value, str) else ""
    return text if text and text.isascii() and text.isprintable() else None


def _claims(token: str | None) -> Json:
    try:
        return mapping(json.loads(base64.urlsafe_b64decode((token or "").split(".")[1] + "===")))
    except (IndexError, ValueError, RecursionError):
        return {}


class _JsonFile:
    """A JSON file that is parsed again only when it has changed, so that a read usually costs one `stat`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._cached: tuple[object, Json] = (None, {})

    def read(self) -> Json:
        try:
            stat = self.path.stat()
            stamp = (stat.st_ino, stat.st_mtime_ns, stat.st_size)
            if stamp != self._cached[0]:
                self._cached = (stamp, mapping(json.loads(self.path.read_bytes())))
        except (OSError, ValueError, RecursionError):
            return {}
        return self._cached[1]

    def write(self, record: Json) -> None:
        """Writes the file with mode 600, and in one step, so that no reader sees half of it."""
        target, text = self.path.resolve(), json.dumps(record, indent=2)
        descriptor, draft = tempfile.mkstemp(dir=target.parent, prefix=f".{target.name}.")
        try:
            with open(descriptor, "w", encoding="ascii") as file:
                file.write(text)
                file.flush()
                os.fsync(descriptor)
            try:
                os.replace(draft, target)
            except OSError:  # a file mounted into a container can be written but not replaced
                target.write_text(text, encoding="ascii")
        finally:
            Path(draft).unlink(missing_ok=True)
        self._cached = (None, {})


class TokenFile:
    """The files of one login. Several processes may share them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._auth = _JsonFile(path)
        self._death = _JsonFile(path.with_name(f"{path.name}.dead"))
        self._parsed: tuple[Json, OAuthTokens | None] = ({}, None)
        self._unsaved_death: Json = {}

    def read(self) -> OAuthTokens | None:
        record = self._auth.read()
        if record is not self._parsed[0]:
            # The Codex CLI keeps the same names one level down.
            self._parsed = (record, read_tokens(mapping(record.get("tokens")) or record))
        return self._parsed[1]

    def write(self, tokens: OAuthTokens) -> None:
        """Saves new tokens, which ends a mark as dead. Call it with the lock held."""
        old = self._auth.read()
        new: Json = {
            "access_token": tokens.access,
            "refresh_token": tokens.refresh,
            "id_token": tokens.identity,
            "account_id": tokens.account_id,
        }
        if mapping(old.get("tokens")):
            self._auth.write(old | {"tokens": new})
        else:
            self._auth.write(new | {"expires_at": int(tokens.expires_at) if tokens.expires_at < math.inf else None})
        self._death.path.unlink(missing_ok=True)

    def lock(self) -> FileLock:
        """The lock for a refresh. A refresh token works once, so one process at a time may use it."""
        return FileLock(f"{self.path}.lock", timeout=_LOCK_WAIT, mode=0o600)

    def mark_dead(self, tokens: OAuthTokens, until: float | None) -> None:
        """Notes that these tokens are refused. The note stops counting when the file holds others."""
        death = {"v": 1, "login": tokens.digest, "until": until}
        self._unsaved_death = death
        with contextlib.suppress(OSError):  # in a read-only directory each worker finds out for itself
            self._death.write(death)
            self._unsaved_death = {}

    def usable(self, now: float) -> OAuthTokens | None:
        """The tokens, unless they are missing, marked dead, or expired with no way to renew them."""
        tokens = self.read()
        if tokens is None or (tokens.refresh is None and tokens.expires_at <= now):
            return None
        for death in (self._death.read(), self._unsaved_death):
            if death and death.get("login") == tokens.digest and now < (number(death.get("until")) or math.inf):
                return None
        return tokens


def token_file(token_dir: str) -> Path:
    return Path(os.path.abspath(os.path.expanduser(token_dir)), "auth.json")


def default_token_file(environment: Mapping[str, str] = os.environ) -> Path:
    """The one login that stock LiteLLM knows."""
    stock = token_file(environment.get("CHATGPT_TOKEN_DIR", "~/.config/litellm/chatgpt"))
    return stock.parent / environment.get("CHATGPT_AUTH_FILE", stock.name)
