"""One login, kept fresh for many requests and workers at once."""

import asyncio
import logging
import time
from collections.abc import Callable
from pathlib import Path

from filelock import Timeout

from litellm_context_relay.providers.chatgpt.files import OAuthTokens, TokenFile
from litellm_context_relay.providers.chatgpt.issuer import DeadLogin, Issuer, LoginFailed

log = logging.getLogger(__name__)

# Ahead of stock LiteLLM's 60 s, so that its unlocked refresh of a shared file never comes first.
_REFRESH_AHEAD = 120.0
_PAUSE_AFTER_FAILURE = 30.0
# A back end that refuses a token just issued may have trouble of its own, so the login is tried again later.
_REFUSAL_LASTS = 15 * 60.0


class Login:
    """Hands out a login's tokens, and refreshes them when they expire or are refused."""

    def __init__(self, path: Path, issuer: Issuer, clock: Callable[[], float] = time.time) -> None:
        self._file, self._issuer, self._clock = TokenFile(path), issuer, clock
        self._refreshing = asyncio.Lock()
        self._paused_until = 0.0
        self._issued: OAuthTokens | None = None

    def alive(self) -> bool:
        return self._file.usable(self._clock()) is not None

    def account_id(self) -> str | None:
        """The ChatGPT account that the directory is signed in to, if the login is alive."""
        tokens = self._file.usable(self._clock())
        return tokens.account_id if tokens else None

    async def tokens(self) -> OAuthTokens:
        """Tokens that are good now, refreshed if that is due. Raises DeadLogin or LoginFailed."""
        tokens = self._usable()
        # A token that is issued with a short life would otherwise be refreshed for every request.
        ahead = 0.0 if tokens == self._issued else _REFRESH_AHEAD
        if tokens.refresh is None or self._clock() < tokens.expires_at - ahead:
            return tokens
        try:
            return await self.replace(tokens)
        except LoginFailed:
            if self._clock() < tokens.expires_at:
                return tokens
            raise

    async def replace(self, stale: OAuthTokens) -> OAuthTokens:
        """New tokens in place of `stale`. However many ask, on however many workers, one refresh is made."""
        async with self._refreshing:
            if (tokens := self._usable()) != stale:
                return tokens
            if self._clock() < self._paused_until:
                raise LoginFailed("the last refresh failed a moment ago")
            try:
                # The thread saves its result even if this request is cancelled meanwhile.
                return await asyncio.to_thread(self._refresh, stale)
            except LoginFailed as failure:
                self._paused_until = self._clock() + _PAUSE_AFTER_FAILURE
                log.warning("The ChatGPT login in %s was not refreshed: %s", self._file.path.parent, failure)
                raise

    async def refused(self, tokens: OAuthTokens) -> None:
        """Marks the login as dead for a while, because the back end refused tokens that had just been refreshed."""
        if self._file.usable(self._clock()) == tokens:
            until = self._clock() + _REFUSAL_LASTS
            await asyncio.to_thread(self._mark_dead, tokens, "a new token was refused", until)

    def _usable(self) -> OAuthTokens:
        tokens = self._file.usable(self._clock())
        if tokens is None:
            raise DeadLogin("the ChatGPT login is missing or dead")
        return tokens

    def _refresh(self, stale: OAuthTokens) -> OAuthTokens:
        try:
            with self._file.lock():
                if (tokens := self._usable()) != stale:
                    return tokens
                return self._renew(stale)
        except Timeout:
            raise LoginFailed("another process holds the login's lock") from None
        except OSError as error:
            raise LoginFailed(f"its directory cannot be written ({error.strerror})") from None

    def _renew(self, stale: OAuthTokens) -> OAuthTokens:
        try:
            if stale.refresh is None:
                raise DeadLogin("it has no refresh token")
            fresh = self._issuer.refresh(stale)
        except DeadLogin as refusal:
            # A program that does not take our lock may have used the refresh token first.
            if (tokens := self._usable()) != stale:
                return tokens
            self._mark_dead(stale, str(refusal), None)
            raise
        self._file.write(fresh)
        self._issued = self._file.read()
        return self._issued or fresh

    def _mark_dead(self, tokens: OAuthTokens, why: str, until: float | None) -> None:
        self._file.mark_dead(tokens, until)
        folder = self._file.path.parent
        log.warning("The ChatGPT login in %s is dead: %s. Run `context-relay login %s`.", folder, why, folder)
