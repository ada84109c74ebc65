"""Asks the Codex back end how much of a login's quota is used."""

import time
from collections.abc import Mapping

import httpx

from litellm_context_relay.core.records import Quota
from litellm_context_relay.providers.chatgpt.quota import read_codex_usage
from litellm_context_relay.providers.fetch import fetch_json


async def read_usage(api_base: str, headers: Mapping[str, str], model: str = "") -> Quota | None:
    """The login's quota for `model`, or None on any failure. Only the host of `api_base` is asked."""
    try:
        base = httpx.URL(api_base)
        url = base.copy_with(path=base.path.rstrip("/").removesuffix("/codex") + "/wham/usage")
    except httpx.InvalidURL:
        return None
    return read_codex_usage(await fetch_json(url, headers), time.time(), model)
