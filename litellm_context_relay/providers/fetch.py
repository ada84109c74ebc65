"""One GET for a usage endpoint. It carries a credential, so it follows no redirect."""

import asyncio
import json
import time
from collections.abc import Mapping

import httpx

_TIMEOUT = 10.0
_LARGEST_BODY = 1_000_000


async def fetch_json(url: httpx.URL, headers: Mapping[str, str]) -> object:
    """The JSON of a reply with status 200, or None after any failure."""
    # In a thread, because making a client loads the certificate store, which takes tens of milliseconds.
    return await asyncio.to_thread(_get, url, headers)


def _get(url: httpx.URL, headers: Mapping[str, str]) -> object:
    deadline, body = time.monotonic() + _TIMEOUT, b""
    try:
        with httpx.stream("GET", url, headers=headers, timeout=_TIMEOUT, follow_redirects=False) as reply:
            if reply.status_code != 200:
                return None
            for chunk in reply.iter_bytes():
                body += chunk
                if len(body) > _LARGEST_BODY or time.monotonic() > deadline:
                    return None
        return json.loads(body)
    except (httpx.HTTPError, httpx.InvalidURL, ValueError, RecursionError):
        return None
