"""Alerts, from two workers through LiteLLM's own alerting to a webhook."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.support.rig import Account, ProxySetup, combo, eventually, proxy


class Webhook(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.texts.append(json.loads(self.rfile.read(int(self.headers["content-length"])))["text"])
        self.send_response(200)
        self.end_headers()


SERVER = ThreadingHTTPServer(("127.0.0.1", 0), Webhook)  # bound now, since the proxies' settings need its port
ALERTING = ProxySetup(
    count=2,
    config={"general_settings": {"alerting": ["slack"], "alert_types": ["outage_alerts"]}},
    env={"SLACK_WEBHOOK_URL": f"http://127.0.0.1:{SERVER.server_port}/hook", "DEFAULT_FLUSH_INTERVAL_SECONDS": "1"},
)


@pytest.fixture
def received():
    with SERVER:
        SERVER.texts = []
        threading.Thread(target=SERVER.serve_forever, args=[0.01], daemon=True).start()
        yield SERVER.texts
        SERVER.shutdown()


@proxy(ALERTING)
@combo(a=Account(), b=Account())
def test_each_alert_reaches_the_webhook_once(received, rig):
    for spent, alert in [("a", f"is down to its last account, {rig.id('b')}"), ("b", "is out: no account can serve")]:
        rig.set(spent, used=1)
        for worker in (0, 1):
            rig.conversation(proxy=worker).say()
        eventually(lambda: any(alert in text for text in received))  # noqa: B023 (called at once)

    # A worker stores its counts and then looks at the combo, so both have looked again by the second time.
    for requests in (6, 8):
        for worker in (0, 1):
            rig.conversation(proxy=worker).say()
        eventually(lambda: rig.admin(f"report?combo={rig.name}").json()["requests"] == requests)  # noqa: B023
    assert len(received) == rig.output().count("context-relay alert:") == 2
    assert not any("Num Alerts" in text for text in received)
