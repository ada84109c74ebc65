import asyncio
import json
import threading
import time
from datetime import datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from litellm_context_relay.core.records import QuotaWindow
from litellm_context_relay.providers.polls import SOURCES, usage_endpoint, usage_poll
from tests.support.provider_errors import HOUR, NOW

DAY = 24 * HOUR
ZAI = [
    {"type": "TOKENS_LIMIT", "unit": 3, "number": 5, "percentage": 87, "nextResetTime": (NOW + HOUR) * 1000},
    {"type": "CREDIT_LIMIT", "unit": 6, "number": 1, "percentage": 1},
    {"type": "TIME_LIMIT", "unit": 5, "number": 1, "percentage": 100},
]
KIMI = {
    "usage": {"limit": "100", "remaining": "60", "resetTime": "2026-12-11T12:00:00.000000Z"},
    "limits": [{"window": {"duration": 300, "timeUnit": "TIME_UNIT_MINUTE"}, "detail": {"limit": "50", "used": "50"}}],
}
MINIMAX = {
    "model_name": "general",
    "current_interval_remaining_percent": 10,
    "remains_time": 3_600_000,
    "current_weekly_remaining_percent": 75,
    "weekly_remains_time": 86_400_000,
}
KEY = {"limit": 10, "limit_remaining": 2.5, "usage": 900, "free_model_daily_requests": {"limit": 50, "remaining": 5}}


def at(day):
    return datetime.fromisoformat(f"{day}T00:00Z").timestamp()


# fmt: off
READINGS = {
    "zai/glm": ({"data": {"limits": ZAI}}, [("5h", 0.87, NOW + HOUR, 5 * HOUR), ("168h", 0.01, None, 7 * DAY)]),
    "zai/refused": ({"code": 1001, "success": False}, []),
    "moonshot/kimi": (KIMI, [("plan", 0.4, NOW + DAY), ("5h", 1, None, 5 * HOUR)]),
    "moonshot/monthly": ({"usages": {"limit_month_total": {"used_ratio": 0.98, "reset_time": "2026-12-11T12:00:00Z"}}},
                         [("720h", 0.98, NOW + DAY, 30 * DAY)]),
    "moonshot/both": (KIMI | {"usages": {"limit_5h": {"used_ratio": 0}, "limit_7d": {"used_ratio": 0.5}}},
                      [("5h", 1, None, 5 * HOUR), ("plan", 0.4, NOW + DAY), ("168h", 0.5, None, 7 * DAY)]),
    "minimax/m2": ({"model_remains": [MINIMAX | {"model_name": "video", "remains_time": 9}, MINIMAX]},
                   [("interval", 0.9, NOW + HOUR), ("weekly", 0.25, NOW + DAY)]),
    "minimax/no-week": ({"model_remains": [MINIMAX | {"current_weekly_status": 3}]}, [("interval", 0.9, NOW + HOUR)]),
    "minimax/refused": ({"base_resp": {"status_code": 1004}, "model_remains": [MINIMAX]}, []),
    "openrouter/for-ever": ({"data": KEY}, [("key limit", 0.75)]),
    "openrouter/weekly": ({"data": KEY | {"limit_reset": "weekly"}}, [("key limit", 0.75, at("2026-12-14"))]),
    "openrouter/monthly": ({"data": KEY | {"limit_reset": "monthly"}}, [("key limit", 0.75, at("2027-01-01"))]),
    "openrouter/overdrawn": ({"data": KEY | {"limit_remaining": -0.2}}, [("key limit", 1)]),
    "openrouter/no-cap": ({"data": KEY | {"limit": None, "limit_remaining": None}}, []),
    "openrouter/qwen:free": ({"data": KEY}, [("free requests", 0.9, at("2026-12-11"), DAY)]),
}
# fmt: on


@pytest.mark.parametrize("model", READINGS)
def test_each_source_is_read_in_its_own_units(model):
    body, expected = READINGS[model]
    (source,) = (source for source in SOURCES if model.startswith(f"{source.provider}/"))
    assert list(source.read(body, model, NOW)) == [QuotaWindow(*window) for window in expected]


@pytest.mark.parametrize(
    ("provider", "base", "url"),
    [
        ("zai", "https://api.z.ai/api/coding/paas/v4", "https://api.z.ai/api/monitor/usage/quota/limit"),
        ("zai", "https://api.z.ai/api/paas/v4", None),
        ("zai", None, None),
        ("anthropic", "https://api.kimi.com/coding", "https://api.kimi.com/coding/v1/usages"),
        ("openai", "https://api.kimi.ai/coding/v1", "https://api.kimi.ai/coding/v1/usages"),
        ("anthropic", "https://api.minimax.cn/anthropic", "https://api.minimax.cn/v1/token_plan/remains"),
        ("moonshot", "https://api.moonshot.ai/v1", None),
        ("minimax", "https://api.minimaxi.com/anthropic", "https://api.minimaxi.com/v1/token_plan/remains"),
        ("openrouter", None, "https://openrouter.ai/api/v1/key"),
        ("openai", "https://openrouter.ai/api/v1", "https://openrouter.ai/api/v1/key"),
        ("openrouter", "https://gateway.test:8443/or/api/v1?x=1", "https://gateway.test:8443/or/api/v1/key"),
        ("openai", "https://openrouter.ai.gateway.test/api/v1", None),
        ("openai", None, None),
        ("openrouter", "http://host:port", None),
    ],
)
def test_only_the_accounts_own_host_is_ever_the_address(provider, base, url, monkeypatch):
    monkeypatch.delenv(f"{provider.upper()}_API_BASE", raising=False)
    endpoint = usage_endpoint(provider, base)
    assert (endpoint and str(endpoint[1])) == url


class Endpoint(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append((self.path, self.headers["authorization"]))
        status, body = self.server.answer
        self.send_response(status)
        self.send_header("location", "/elsewhere")
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), Endpoint) as server:
        server.asked, server.base = [], f"http://127.0.0.1:{server.server_port}/api/v1"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_a_poll_asks_once_with_the_accounts_key(server):
    server.answer = 200, json.dumps({"data": KEY | {"limit_reset": "daily"}})
    started = time.time()
    (window,) = asyncio.run(usage_poll("openrouter", "openrouter/x", server.base, "sk-own")()).windows
    assert window.used == 0.75 and window.resets_at > started and server.asked == [("/api/v1/key", "Bearer sk-own")]


def test_litellms_variables_stand_in_for_a_base_and_key_that_are_not_set(server, monkeypatch):
    server.answer = 200, json.dumps({"data": KEY})
    monkeypatch.setenv("OPENROUTER_API_BASE", server.base)
    monkeypatch.delenv("OPENROUTER_API_KEY", raising=False)
    assert usage_poll("openrouter", "openrouter/x", None, None) is None
    monkeypatch.setenv("OPENROUTER_API_KEY", "sk-env")
    assert asyncio.run(usage_poll("openrouter", "openrouter/x", None, None)()) and server.asked[0][1] == "Bearer sk-env"


@pytest.mark.parametrize(
    "answer",
    [(307, ""), (429, json.dumps({"data": KEY})), (200, "<html>"), (200, "[]"), (200, "[" * 5000), (200, " " * 2**20)],
    ids=["redirect", "throttled", "page", "list", "nested", "huge"],
)
def test_any_other_answer_is_no_reading_and_leads_nowhere_else(server, answer):
    server.answer = answer
    assert asyncio.run(usage_poll("openrouter", "openrouter/x", server.base, "sk-own")()) is None
    assert len(server.asked) == 1


def test_a_key_that_no_header_can_carry_is_no_reading(server):
    assert asyncio.run(usage_poll("openrouter", "openrouter/x", server.base, "sk-\u00e9\n")()) is None
