"""The ways in which an account goes wrong. Many wordings are made up, so that no rule of the plugin can know them."""

from dataclasses import dataclass

from tests.support.rig import provider_error as error

STATUSES = (
    400,
    400,
    400,
    401,
    402,
    403,
    403,
    404,
    405,
    408,
    409,
    410,
    413,
    415,
    422,
    424,
    429,
    451,
    500,
    502,
    503,
    529,
)
SUBJECTS = ("tenant", "upstream", "workspace", "route", "payload", "shard", "La solicitud", "\u8bf7\u6c42")
COMPLAINTS = ("is in state 7", "was declined", "is not ready", "failed check E41", "no es v\u00e1lida", "\u5931\u8d25")


@dataclass(frozen=True)
class Trouble:
    name: str
    settings: dict
    """For the simulator."""
    states_its_end: bool = False
    """The provider says until when the account is out."""
    policy: bool = False


NONE = Trouble("none", {})
KNOWN = (
    Trouble("spent until a reset", {"used": 1}, states_its_end=True),
    Trouble("spent with no reset", {"used": 1, "dialect": "openai"}),
    Trouble("no credit, as a 400", {"used": 1, "dialect": "anthropic"}),
    Trouble("nearly spent", {"used": 0.97}),
    Trouble("throttled for long", {"error": error(429, "Slow down.", {"retry-after": "900"})}, states_its_end=True),
    Trouble("throttled once", {"error": error(429, "Slow down.", {"retry-after": "1"}), "times": 1}),
    Trouble("429 for the request", {"error": error(429, "Error", {"x-should-retry": "true"}, type="rate_limit_error")}),
    Trouble("bad key", {"error": error(401, "Incorrect API key provided.", code="invalid_api_key")}),
    Trouble("one server error", {"error": error(500, "Internal error."), "times": 1}),
    Trouble("gateway page", {"error": {"status": 502, "body": "<html><h1>502 Bad Gateway</h1></html>"}}),
    Trouble("content filter", {"error": error(400, "The prompt was filtered.", code="content_filter")}, policy=True),
    Trouble("error as finish reason", {"finish_reason": "network_error"}),
    Trouble("false overflow", {"error": error(400, "This model's maximum context length is 100 tokens."), "times": 1}),
    *(
        Trouble(f"stream: {fault}", {"fault": fault})
        for fault in ("early", "empty", "quit_early", "cut", "late", "quit")
    ),
)
LIMITS = (
    {"max_images": 0},
    {"max_images": 1},
    {"max_bytes": 20_000},
    {"takes_reasoning": False},
    {"affordable_output": 4000},
    {"max_output": 4096},
    {"window": 4000},
    {"window": 4000, "overflow_error": error(400, "Too many words for this shard.")},
    {"window": 8000, "shared_window": True},
    {"window": 4000, "truncates": True},
    {"token_scale": 0.6},
    {"token_scale": 1.5},
    {"reports_usage": False},
    {"stores_responses": False},
)
"""What an account may be unable to do, for a whole case and without the config saying so."""


def some_trouble(rng):
    if rng.random() < 0.6:
        return rng.choice(KNOWN)
    status, words = rng.choice(STATUSES), f"{rng.choice(SUBJECTS)} {rng.choice(COMPLAINTS)}"
    body = rng.choice([{"error": {"message": words}}, {"detail": words}, {"code": 7, "msg": words}, words, ""])
    return Trouble(f"{status} {body!r}", {"error": {"status": status, "body": body}})
