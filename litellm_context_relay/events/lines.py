"""An event as a log line and as reply headers."""

from urllib.parse import quote

from litellm_context_relay.events.event import Event, Headline

_LONGEST_HEADER = 900
_PRINTABLE = "".join(map(chr, range(0x20, 0x7F)))


def log_line(event: Event) -> str:
    fields = {
        "combo": event.combo,
        "session": event.session,
        "from": event.previous,
        "account": event.account,
        "action": ",".join(event.actions),
    }
    named = " ".join(f"{name}={value}" for name, value in fields.items() if value)
    line = f"context-relay {event.kind}: {named}" + (f" ({event.reason})" if event.reason else "")
    return line if line.isprintable() else ascii(line)[1:-1]


def headers(headline: Headline | None) -> dict[str, str]:
    if headline is None:
        return {}
    values = {"account": headline.account, "action": headline.action, "reason": headline.reason or "first choice"}
    return {f"x-context-relay-{name}": _one_line(value) for name, value in values.items() if value is not None}


def _one_line(text: str) -> str:
    if not (text.isascii() and text.isprintable()):
        text = quote(text, safe=_PRINTABLE, errors="backslashreplace")
    return text.strip() if len(text) <= _LONGEST_HEADER else text[: _LONGEST_HEADER - 3] + "..."
