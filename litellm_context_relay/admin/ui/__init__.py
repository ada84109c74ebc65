"""The operator's page: one document, put together from the files beside this one."""

import base64
import hashlib
from functools import cache
from importlib.resources import files

_SCRIPTS = ("dom", "chart", "accounts", "timeline", "sessions", "orders", "report", "polling", "page")


@cache
def load() -> tuple[str, dict[str, str]]:
    """The page, and headers that let it run its own script and style, and talk only to the proxy."""
    style, script = _read("page.css"), "".join(_read(f"{name}.js") for name in _SCRIPTS)
    html = _read("page.html").replace("/* style */", style).replace("/* script */", script)
    policy = (
        f"default-src 'none'; style-src {_source(style)}; script-src {_source(script)}; connect-src 'self'; "
        "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    )
    headers = {"content-security-policy": policy, "x-content-type-options": "nosniff", "referrer-policy": "no-referrer"}
    return html, headers


def _read(name: str) -> str:
    return (files(__package__) / name).read_text("utf-8")


def _source(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
