"""The command's HTTP client. It uses the standard library, which loads several times faster than httpx."""

import functools
import json
from collections.abc import Callable
from http.client import HTTPException
from typing import Any
from urllib.parse import urlencode, urlsplit
from urllib.request import HTTPErrorProcessor, Request, build_opener

import click

from litellm_context_relay.cli.terminal import printable
from litellm_context_relay.core.records import Json

URL_VARIABLE, KEY_VARIABLE = "LITELLM_PROXY_URL", "LITELLM_PROXY_API_KEY"
DEFAULT_URL = "http://localhost:4000"
_LONGEST_PAGE = 200
_SET_URL, _SET_KEY = f"--url or {URL_VARIABLE}", f"--key or {KEY_VARIABLE}"


class ProxyError(click.ClickException):
    """The proxy cannot be reached, or refuses. Click prints it as one line, and exits with status 1."""

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


class _AnyStatus(HTTPErrorProcessor):
    """Gives every answer back as it is. Following a redirect would hand the key to whichever host it names."""

    def http_response(self, request: Request, response: Any) -> Any:
        return response

    https_response = http_response


class Proxy:
    """The relay's routes on one proxy, called with one key."""

    def __init__(self, url: str, key: str, timeout: float = 15) -> None:
        """From an address and a key as people type them. Raises ProxyError if either is unusable."""
        self.url, self.key, self.timeout = base_url(url), key.strip(), timeout
        if not (self.key.isascii() and self.key.isprintable()):
            raise ProxyError(f"The key holds characters that no key has. Check {_SET_KEY}.")

    def get(self, route: str, **query: object) -> Json:
        given = urlencode({name: value for name, value in query.items() if value is not None}, errors="replace")
        return self._request(f"{route}?{given}" if given else route, None)

    def post(self, route: str, **order: str | None) -> Json:
        return self._request(route, json.dumps(order).encode())

    def listing(self, route: str, limit: int, **query: object) -> Json:
        """Up to `limit` entries, over as many pages as that takes."""
        entries: list[Json] = []
        cursor = None
        while True:
            page = self.get(route, limit=min(limit - len(entries), _LONGEST_PAGE), cursor=cursor, **query)
            entries += page[route]
            cursor = page["next"]
            if cursor is None or len(entries) >= limit:
                return page | {route: entries}

    def _request(self, path: str, body: bytes | None) -> Json:
        headers = {"content-type": "application/json"} | ({"authorization": f"Bearer {self.key}"} if self.key else {})
        request = Request(f"{self.url}/context-relay/{path}", body, headers)
        try:
            with build_opener(_AnyStatus).open(request, timeout=self.timeout) as reply:
                answer = _parsed(reply.read())
        except (OSError, HTTPException, UnicodeError) as error:
            cause = getattr(error, "reason", error)
            why = getattr(cause, "strerror", None) or cause
            raise ProxyError(f"Cannot reach {self.url}: {why}. Is the proxy running? Check {_SET_URL}.") from None
        if reply.status >= 300:
            raise ProxyError(self._explain(reply.status, answer))
        if not answer.keys() & {"now", "message"}:
            raise ProxyError(f"What answers at {self.url} is not a LiteLLM proxy with the relay. Check {_SET_URL}.")
        return answer

    def _explain(self, code: int, body: Json) -> str:
        detail, error = body.get("detail"), body.get("error")
        if 300 <= code < 400:
            return f"{self.url} redirects elsewhere. Give the proxy's final address with {_SET_URL}."
        if code in (404, 405) and detail in (None, "Not Found", "Method Not Allowed"):
            return (
                f"{self.url} has no context relay. Check {_SET_URL}, "
                "and that litellm_context_relay.handler is among the proxy's callbacks."
            )
        if not self.key and code in (400, 401, 403, 500):
            return f"No key was given. Pass an admin key with {_SET_KEY}."
        if code == 403 and isinstance(detail, str):
            return detail
        # LiteLLM without a database answers a wrong key with 400 or 500.
        if code in (401, 403) or (error and code in (400, 500)):
            return f"The proxy did not take the key as an admin's (HTTP {code}). Check {_SET_KEY}."
        if isinstance(detail, list):
            return "; ".join(f"{fault['loc'][-1]}: {fault['msg']}" for fault in detail)
        return detail if isinstance(detail, str) else f"The proxy answered with HTTP {code}. Its log may say why."


def proxy_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds --url, --key and --json. The command gets `proxy` and `as_json`."""
    url_help = f"The proxy, with any root path. By default {URL_VARIABLE}, else {DEFAULT_URL}."

    @click.option("--url", metavar="URL", envvar=URL_VARIABLE, default=DEFAULT_URL, help=url_help)
    @click.option("--key", metavar="KEY", envvar=KEY_VARIABLE, default="", help="An admin key.", show_envvar=True)
    @click.option("--json", "as_json", is_flag=True, help="Print JSON.")
    @functools.wraps(command)
    def with_proxy(url: str, key: str, **arguments: Any) -> None:
        command(proxy=Proxy(url, key), **arguments)

    return with_proxy


def base_url(typed: str) -> str:
    """The proxy's root, also from the address that a client or a browser was given."""
    try:
        url = urlsplit(typed.strip() if "://" in typed else f"http://{typed.strip()}")
        usable = url.scheme in ("http", "https") and url.hostname and url.port != 0 and url.username is None
    except ValueError:
        usable = False
    if not usable:
        raise ProxyError(f"The proxy's address must look like http://localhost:4000. Check {_SET_URL}.")
    path = url.path.rstrip("/").removesuffix("/v1").removesuffix("/context-relay/ui")
    return f"{url.scheme}://{url.netloc}{path}"


def _parsed(body: bytes) -> Json:
    try:
        value = json.loads(body)
    except ValueError:
        return {}
    return value if isinstance(value, dict) else {}
