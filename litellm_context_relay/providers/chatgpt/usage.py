"""Asking the Codex back end how much of a login's quota is used."""

import asyncio
import time
from collections.abc import Callable, Mapping

import httpx

from litellm_context_relay.core.records import Quota
from litellm_context_relay.providers.chatgpt.quota import read_codex_usage

_TIMEOUT = 10.0


async def read_usage(api_base: str, headers: Mapping[str, str], clock: Callable[[], float] = time.time) -> Quota | None:
    """The login's quota, or None on any failure. No redirect is followed, so the token stays with `api_base`."""
    try:
        base = httpx.URL(api_base)
        url = base.copy_with(path=base.path.rstrip("/").removesuffix("/codex") + "/wham/usage")
        # In a thread, because making a client loads the certificate store, which takes tens of milliseconds.
        reply = await asyncio.to_thread(httpx.get, url, headers=headers, timeout=_TIMEOUT, follow_redirects=False)
        return read_codex_usage(reply.json(), clock()) if reply.status_code == 200 else None
    except (httpx.HTTPError, httpx.InvalidURL, ValueError, RecursionError):
        return None
