"""The admin routes: what they report, and who may ask."""

import json
from datetime import UTC, datetime, timedelta
from urllib.parse import quote

from tests.support.operating import BEHIND_A_GATEWAY, ROOT, VIEWER_KEYS, combo_status, states
from tests.support.rig import ADMIN, ALICE, BOB, Account, combo, eventually, proxy, two_proxies

READS = ("status", "events", "handoffs", "explain?session=main", "sessions", "report", "orders", "history?account={a}")
TOO_LARGE = "context too large for target model"


@two_proxies
@combo(a=Account(), b=Account(), c=Account(), d=Account(), e=Account(params={"api_key": "os.environ/NEVER_SET"}))
def test_every_worker_reports_the_same_states(rig):
    rig.set("a", used=1, resets_in=7200)
    rig.set("b", used=0.97)
    rig.set("c", used=0.9, weekly_used=0.4)
    assert [rig.conversation(session=name).say().account for name in ("one", "two")] == ["b", "c"]

    for worker in (0, 1):
        assert states(rig, proxy=worker) == ["cooling_down", "draining", "warning", "ready", "missing_credentials"]
    report = combo_status(rig, proxy=1)
    a, _, c, d, _ = report["accounts"]
    assert report["serving"] == [rig.id("c")] and report["thresholds"]["handoff_threshold"] == 0.85
    assert timedelta(hours=1) < datetime.fromisoformat(a["resets_at"]) - datetime.now(UTC) < timedelta(hours=3)
    assert "spent quota" in a["reason"]
    assert (c["used"], c["window"], c["model"]) == (0.9, 400_000, "openai/gpt-4.1")
    assert sorted(window["used"] for window in c["quota_windows"]) == [0.4, 0.9]
    assert d["used"] is None and d["resets_at"] is None


@combo(keys=VIEWER_KEYS)
def test_only_admins_read_and_only_full_admins_order(rig):
    rig.with_handoff()
    viewer, a = f"sk-{rig.name}-viewer", {"account": rig.id("a")}
    orders = {"disable": a, "enable": a, "reset": a, "use": a | {"combo": rig.name}, "forget": {"session": "main"}}
    for route in (read.format(a=rig.id("a")) for read in READS):
        assert [rig.admin(route, key=key).status_code for key in (ADMIN, viewer, ALICE)] == [200, 200, 403]
        assert rig.admin(route, key=None).is_error and rig.admin(route, key="sk-wrong").is_error
        assert ALICE not in rig.admin(route).text and "api_key" not in rig.admin(route).text
    for route, body in (orders | {"mode": {"mode": "observe"}}).items():
        assert [rig.admin(route, body, key=key).status_code for key in (viewer, ALICE)] == [403, 403]
    assert states(rig)[0] == "warning" and combo_status(rig)["mode"] == "on" and rig.handoffs()


@two_proxies
@combo(a=Account(), b=Account(window=8000))
def test_explain_and_status_name_an_account_that_is_too_small(rig):
    talk = rig.conversation(session=rig.name)
    talk.work(12)
    talk.say()

    decision = rig.admin(f"explain?session={rig.name}", proxy=1).json()
    assert (decision["combo"], decision["account"]) == (rig.name, rig.id("a"))
    assert [(one["eligible"], one["reason"]) for one in decision["accounts"]] == [(True, "ready"), (False, TOO_LARGE)]
    a, b = combo_status(rig)["accounts"]
    assert (a["sessions_too_large"], b["sessions_too_large"]) == (0, 1) and TOO_LARGE in b["reason"]


def test_explain_takes_an_odd_id_as_the_client_sent_it_and_shows_the_newest_caller(rig):
    odd = f"{rig.name}: {{a}} *"
    rig.conversation(session=odd).say()
    rig.set("a", used=1)
    rig.conversation(session=odd, key=BOB).say()

    decision = rig.admin(f"explain?session={quote(odd)}").json()
    assert decision["account"] == rig.id("b") and decision["session"].startswith("~")
    assert rig.admin(f"explain?session={decision['session']}").json()["at"] == decision["at"]


@two_proxies
def test_events_tell_the_story_newest_first_and_hold_no_conversation_text(rig):
    talk = rig.with_handoff()
    rig.set("a", used=1)
    talk.say()
    talk.say()

    page = rig.admin(f"events?combo={rig.name}", proxy=1)
    moved, handoff = page.json()["events"]
    assert (moved["previous"], moved["account"]) == (rig.id("a"), rig.id("b"))
    assert moved["actions"] == ["switched", "handoff"] and "spent quota" in moved["reason"]
    assert handoff["kind"] == "handoff" and "FACT-early" not in page.text


def test_listings_come_in_pages(rig):
    sessions = {f"{rig.name}-{n}" for n in range(3)}
    for session in sessions:
        rig.with_handoff(session=session)
    for route, field, total in (("handoffs", "sessionId", 3), ("events", "session", 3), ("sessions", "session", 3)):
        found, cursor = [], ""
        while cursor is not None:
            page = rig.admin(f"{route}?combo={rig.name}&limit=2{cursor and f'&cursor={cursor}'}").json()
            assert len(page[route]) <= 2
            found, cursor = found + page[route], page["next"]
        assert len(found) == total and {entry[field] for entry in found} == sessions
        for query in ("limit=0", "limit=100000", "cursor=nonsense"):
            assert rig.admin(f"{route}?{query}").status_code == 422
    (one,) = rig.admin(f"handoffs?session={rig.name}-1").json()["handoffs"]
    assert one["fromAccount"] == rig.id("a") and "FACT-early" in one["summary"]
    assert "cmdstat_keys" not in rig.redis.info("commandstats")


def test_a_handoff_with_a_lone_surrogate_is_listed(rig):
    rig.with_handoff()
    (key,) = rig.redis_keys("handoff")
    rig.redis.set(key, json.dumps(rig.handoffs()[0] | {"summary": "half \ud83d"}), keepttl=True)
    assert rig.admin(f"handoffs?combo={rig.name}").json()["handoffs"][0]["summary"] == "half \ud83d"


def test_an_unknown_name_gets_the_nearest_valid_one(rig):
    session = f"review-{rig.name}"
    rig.conversation(session=session).say()
    asked = [
        (f"status?combo={rig.name}x", None, rig.name),
        (f"events?combo={rig.name}x", None, rig.name),
        (f"report?combo={rig.name}x", None, rig.name),
        (f"sessions?combo={rig.name}x", None, rig.name),
        (f"history?account={rig.id('cc')}", None, rig.id("c")),
        (f"explain?session={session}x", None, session),
        (f"events?session={session}x", None, session),
        (f"handoffs?session={session}x", None, session),
        ("mode", {"mode": "on", "combo": f"{rig.name}x"}, rig.name),
        ("use", {"combo": rig.name, "account": rig.id("bb")}, rig.id("b")),
        ("use", {"combo": rig.name, "account": None, "session": f"{session}x"}, session),
        ("forget", {"session": f"{session}x"}, session),
        *((order, {"account": rig.id("cc")}, rig.id("c")) for order in ("reset", "disable", "enable")),
    ]
    for route, body, meant in asked:
        reply = rig.admin(route, body)
        assert reply.status_code == 404 and f"Did you mean '{meant}'?" in reply.json()["detail"], route


def test_a_malformed_order_changes_nothing(rig):
    orders = [
        ("use", {"combo": rig.name, "account": rig.id("b"), "sesion": "main"}),
        ("use", {"combo": rig.name, "account": rig.id("b"), "session": ""}),
        ("use", {"combo": rig.name}),
        ("mode", {"mode": "off"}),
        ("mode", {"mode": "observe", "combos": rig.name}),
        ("disable", {"account": [rig.id("a")]}),
        ("forget", {}),
    ]
    for route, body in orders:
        assert rig.admin(route, body).status_code == 422, body
    half = rig.http.post(
        f"{rig.url()}/context-relay/disable",
        content=json.dumps({"account": "\ud83d"}),
        headers={"authorization": f"Bearer {ADMIN}", "content-type": "application/json"},
    )
    assert half.is_client_error
    assert rig.admin(f"events?combo={rig.name}").json()["events"] == [] and combo_status(rig)["preferred"] is None


def test_the_openapi_page_describes_each_orders_body_and_takes_times_as_text(rig):
    paths = rig.http.get(f"{rig.url()}/openapi.json").json()["paths"]
    forget = paths["/context-relay/forget"]["post"]
    assert "Delete all" in forget["description"] and "ForgetOrder" in json.dumps(forget["requestBody"])
    for route in ("events", "report", "history"):
        (since,) = (one for one in paths[f"/context-relay/{route}"]["get"]["parameters"] if one["name"] == "since")
        assert {"type": "string"} in since["schema"]["anyOf"]
        refusal = rig.admin(f"{route}?account={rig.id('a')}&since=soon")
        assert refusal.status_code == 400 and "since must be a time" in refusal.text


@proxy(BEHIND_A_GATEWAY)
def test_the_routes_work_under_a_root_path(rig):
    reply = rig.http.get(f"{rig.url()}{ROOT}/context-relay/status", headers={"authorization": f"Bearer {ADMIN}"})
    assert rig.name in [one["name"] for one in reply.json()["combos"]]


@proxy(BEHIND_A_GATEWAY)
def test_with_redis_down_status_is_the_last_knowledge_and_orders_are_refused(rig):
    rig.set("a", used=1)
    rig.conversation().say()
    rig.redis_server.stop()
    try:
        store = rig.admin("status").json()["store"]
        assert (store["kind"], store["healthy"]) == ("redis", False) and store["problem"]
        for order in ("reset", "disable"):
            reply = rig.admin(order, {"account": rig.id("a")})
            assert reply.status_code == 503 and "when Redis is back" in reply.json()["detail"]
        assert rig.admin("events").status_code == 503
        assert states(rig) == ["cooling_down", "ready", "ready"]
    finally:
        rig.redis_server.start()
        eventually(lambda: rig.admin("status").json()["store"]["healthy"])
