"""The page, in real Chromium. With PAGE_SCREENSHOTS set to a folder, each test leaves its last view there."""

import json
import os
import re
import shutil
import time
from datetime import datetime, timedelta

import pytest
from playwright.sync_api import expect, sync_playwright

from litellm_context_relay.events.store import KEPT_EVENTS
from tests.support.operating import BEHIND_A_GATEWAY, ROOT, VIEWER_KEYS, bare_environment, combo_status, states
from tests.support.rig import ADMIN, ALICE, BOB, Account, combo, eventually, provider_error, proxy, two_proxies

pytestmark = proxy(BEHIND_A_GATEWAY)
expect.set_options(timeout=20_000)
# The first is the same engine without the browser's own interface, which costs more than the page does.
BROWSERS = ("chromium-headless-shell", "chromium", "chromium-browser", "google-chrome")
IN_A_POOL = Account(info={"context_relay": {"quota": {"requests": 10, "window": "1h", "pool": "{combo}"}}})
at_both_widths = pytest.mark.parametrize("width", [1280, 360], ids=["desktop", "phone"])
ONE_COMBO = "{ const send = fetch; fetch = (url, how) => send(url.replace(/^status[?]/, '$&combo=COMBO'), how); }"
A_DAY_LATER = "() => { const now = Date.now; Date.now = () => now() + 25 * 3600 * 1000; }"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    """One window, in which each test gets a tab. Chromium takes a second to open a window."""
    program = next(filter(None, map(shutil.which, BROWSERS)), None)
    if program is None:
        if os.environ.get("CI", "").lower() in ("true", "1"):
            pytest.fail("Chromium is not installed, and CI must not skip the page's tests")
        pytest.skip("Chromium is not installed")
    env = bare_environment(tmp_path_factory.mktemp("chromium"))
    # Every name fails to resolve, so the browser can reach nothing but the proxy's address.
    flags = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=program, args=flags, env=env) as it,
    ):
        window = it.new_context()
        window.new_page()  # which keeps it open
        yield window


@pytest.fixture
def width():
    return 1280


@pytest.fixture
def page(browser, rig, width, request):
    """Fails the test on a script error, a breach of the page's policy, or a request to anywhere else."""
    root = ROOT if rig.fleet.setup is BEHIND_A_GATEWAY else ""
    base, faults, asked = f"{rig.url()}{root}/context-relay/", [], []
    with browser.new_page() as page:
        page.set_viewport_size({"width": width, "height": 800})
        # Searching a page with the combos of all tests takes seconds, so it asks for the status of this test's alone.
        if not request.node.get_closest_marker("crowded"):
            page.add_init_script(ONE_COMBO.replace("COMBO", rig.name))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("console", lambda line: "Failed to load resource" in line.text or faults.append(line.text))
        page.on("request", lambda request: asked.append(request.url))
        page.goto(f"{base}ui")
        yield page
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        if folder := os.environ.get("PAGE_SCREENSHOTS"):
            page.screenshot(path=f"{folder}/{request.node.name}.png")
    assert not faults
    assert all(url.startswith(base) and "sk-" not in url for url in asked)


def sign_in(page, key=ADMIN):
    expect(page.get_by_label("Admin key")).to_be_focused()
    page.keyboard.type(key)
    page.keyboard.press("Enter")


def poll(page):
    """Makes the page read the routes now, as it does by itself every few seconds."""
    page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")


def region(page, name):
    return page.get_by_role("region", name=name, exact=True)


def row(page, account):
    return page.get_by_role("listitem").filter(has=page.get_by_role("heading", name=account, exact=True))


def button(scope, name):
    return scope.get_by_role("button", name=name, exact=True)


def settled(page):
    expect(page.locator("button[aria-busy]")).to_have_count(0)


def quota(page, account, label="5h (primary)"):
    return row(page, account).get_by_role("group", name=label)


def lines(scope, name):
    """The points of each line of that class in a chart, as (percent of the width, percent used)."""
    drawn = (line.get_attribute("points").split() for line in scope.locator(f"svg .{name}").all())
    return [[(float(x), round(100 - float(y))) for x, y in (pair.split(",") for pair in line)] for line in drawn]


def test_the_page_holds_no_data_until_it_gets_an_admins_key_which_only_the_tab_keeps(rig, page):
    served = rig.admin("ui", key=None)
    assert rig.name not in served.text and "default-src 'none'" in served.headers["content-security-policy"]
    assert "unsafe" not in served.headers["content-security-policy"]
    for key, refusal in [("sk-wrong", "did not take that key"), (ALICE, "not an admin's key")]:
        sign_in(page, key)
        expect(page.get_by_role("alert")).to_contain_text(refusal)

    sign_in(page)
    expect(row(page, rig.id("a"))).to_be_visible()
    page.reload()
    expect(row(page, rig.id("a"))).to_be_visible()
    assert page.context.storage_state() == {"cookies": [], "origins": []}
    button(page, "Sign out").click()
    assert rig.name not in page.content() and page.evaluate("sessionStorage.length") == 0


def test_the_page_follows_a_move_as_it_happens(rig, page):
    talk = rig.with_handoff(session=rig.name)
    sign_in(page)
    a, handoffs = row(page, rig.id("a")), page.get_by_role("region", name="Live handoffs")
    expect(a).to_contain_text("Warning")
    meter = quota(page, rig.id("a")).get_by_role("meter")
    expect(meter).to_have_attribute("aria-valuenow", "90")
    bar, fill, mark = (part.bounding_box() for part in (meter, meter.locator(".fill"), meter.locator(".mark").first))
    assert fill["width"] / bar["width"] == pytest.approx(0.9, abs=0.01)
    assert (mark["x"] - bar["x"]) / bar["width"] == pytest.approx(0.85, abs=0.01)
    expect(handoffs.get_by_role("listitem").filter(has_text=rig.name)).to_contain_text("FACT-early")

    rig.set("a", used=1, resets_in=1200)
    talk.say()
    expect(a).to_contain_text(re.compile("Cooling down.*back in (19|20)m"))
    countdown = a.locator("time").first
    expect(countdown).not_to_have_text(countdown.inner_text())
    moved = page.get_by_role("listitem").filter(has_text=f"Moved {rig.id('a')} → {rig.id('b')}, with a handoff")
    expect(moved).to_contain_text("spent quota")
    expect(handoffs).not_to_contain_text(rig.name)


@pytest.mark.crowded
def test_orders_are_given_by_keyboard_and_the_focus_stays(rig, page):
    sign_in(page)
    b = rig.id("b")
    button(page, f"Use {b}").focus()
    page.keyboard.press("Enter")
    expect(button(page, f"Use {b}")).to_have_attribute("aria-pressed", "true")
    assert combo_status(rig)["preferred"] == b
    settled(page)
    for key in ("Space", "Tab", "Enter", "Tab", "Enter"):  # undo, Reset, Confirm
        page.keyboard.press(key)
    expect(page.get_by_role("region", name="Timeline")).to_contain_text(f"{b} is reset")
    expect(button(page, f"Use {b}")).to_have_attribute("aria-pressed", "false")
    for key in ("Tab", "Enter"):
        page.keyboard.press(key)
    expect(button(page, f"Enable {b}")).to_be_focused()
    assert states(rig) == ["ready", "disabled", "ready"]

    card = page.get_by_role("article", name=rig.name)
    button(card, "Observe").press("Enter")
    expect(card).to_contain_text("Only observing")
    button(page, "As configured").press("Enter")
    button(page, "Confirm").press("Enter")
    expect(card).to_contain_text("New sessions go to")


def test_a_session_is_explained_moved_and_forgotten(rig, page):
    talk = rig.with_handoff(session=rig.name)
    sign_in(page)
    page.get_by_label("Search sessions").fill(rig.name)
    page.keyboard.press("Enter")
    dialog = page.get_by_role("dialog", name=f"Session {rig.name}")
    expect(dialog).to_contain_text(f"Started on {rig.id('a')}")
    button(dialog, f"Use {rig.id('c')} for this session").click()
    expect(dialog).to_contain_text("Done:")
    assert talk.say().account == "c"

    button(dialog, "Forget this session").click()
    page.keyboard.press("Enter")  # on Cancel
    assert rig.admin(f"explain?session={rig.name}").status_code == 200
    button(dialog, "Forget this session").click()
    button(page, "Confirm").click()
    expect(dialog).to_be_hidden()
    assert rig.admin(f"explain?session={rig.name}").status_code == 404


@combo(a=Account(), b=Account(), keys=VIEWER_KEYS)
@pytest.mark.parametrize("width", [360])
def test_a_users_markup_stays_text_and_fits_a_phone_in_the_dark(rig, page):
    markup = "<img src=x onerror=alert(1)></p><script>alert(2)</script>" + "w" * 300
    rig.set("a", summary=json.dumps({"summary": markup, "keyDecisions": [markup], "taskProgress": markup}))
    rig.with_handoff()
    light = page.evaluate("getComputedStyle(document.body).backgroundColor")
    page.emulate_media(color_scheme="dark")
    sign_in(page, f"sk-{rig.name}-viewer")

    note = page.get_by_role("region", name="Live handoffs").get_by_role("listitem").filter(has_text=rig.name)
    note.locator("summary").click()
    expect(note.get_by_text(markup[:70])).to_have_count(3)
    assert page.locator("main img, main script").count() == 0
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") != light
    button(page, f"Disable {rig.id('a')}").click()
    expect(page.get_by_role("status")).to_contain_text("may read, but not give orders")


def test_the_page_says_when_redis_is_down(rig, page):
    with rig.redis_server.frozen():
        sign_in(page)
        expect(page.get_by_role("alert")).to_contain_text("Requests are still served")
        expect(row(page, rig.id("a"))).to_be_visible()
    eventually(lambda: rig.admin("status").json()["store"]["healthy"])
    poll(page)
    expect(page.get_by_role("banner")).to_contain_text("Redis up")


def add_earlier_readings(rig, account, shares, reset_after=None):
    """As if its 5-hour window had been at these shares, ten minutes apart, and reset 5 min after one of them."""
    key = f"context_relay:history:{{{rig.id(account)}}}:60"
    (newest,) = map(json.loads, eventually(lambda: rig.redis.zrange(key, -1, -1)))
    resets = newest["resets"]
    for steps, share in enumerate(reversed(shares), 1):
        at = newest["at"] - 600 * steps
        resets = resets | {"primary 18000s": round(at + 300)} if share == reset_after else resets
        point = newest | {"at": at, "windows": newest["windows"] | {"primary 18000s": share}, "resets": resets}
        rig.redis.zadd(key, {json.dumps(point): point["at"]})


@at_both_widths
@pytest.mark.crowded
@combo(a=Account(info={"context_relay": {"reserve": "20%"}}), b=Account())
def test_the_chart_the_report_and_the_sessions_show_who_uses_an_account_up(rig, page):
    rig.set("a", used=0.5, weekly_used=0.6, resets_in=7200)
    for session in ("billing", "search"):
        rig.conversation(session=f"{session}-{rig.name}").say()
    add_earlier_readings(rig, "a", [0.7, 0.75, 0.3, 0.4], reset_after=0.75)
    sign_in(page)

    page.get_by_label("Search sessions").fill(f"ing-{rig.name}")
    expect(region(page, "Sessions").get_by_role("listitem")).to_have_text([re.compile(f"billing.*on {rig.id('a')}")])
    reported = region(page, "Report").get_by_role("row").filter(has_text=rig.id("a"))
    expect(reported.get_by_role("cell", name="2", exact=True)).to_be_visible()
    a = row(page, rig.id("a"))
    a.scroll_into_view_if_needed()
    poll(page)
    hours, week = quota(page, rig.id("a")), quota(page, rig.id("a"), "7d (secondary)")
    expect(hours).to_contain_text(re.compile(r"50% of .*resets in [12]h.*% an hour · reaches its reserve in 3\dm"))
    expect(week).to_contain_text(re.compile(r"60% of .*resets in \dd.*Not rising"))
    expect(hours.get_by_role("figure")).to_contain_text(re.compile(r"100%0%4\dm.* agonow\+1\dm"))
    expect(page.get_by_role("article", name=rig.name)).to_contain_text(
        f"No forecast: no quota reading for {rig.id('b')}"
    )

    before, after = lines(hours, "past")
    assert [used for _, used in before + after] == [70, 70, 75, 75, 30, 30, 40, 40, 50, 50]
    ten_minutes = before[1][0] - before[0][0]
    assert after[0][0] - before[-1][0] == pytest.approx(ten_minutes / 2, rel=0.05)  # from the reset to the next reading
    (((now, _), (edge, reached)),) = lines(hours, "forecast")
    assert (reached - 50) / (edge - now) * ten_minutes == pytest.approx(10, rel=0.25)  # the past's slope
    assert float(hours.locator("svg .reserve").get_attribute("height")) == 20 and len(lines(week, "past")) == 1
    a.scroll_into_view_if_needed()


@at_both_widths
@combo(a=Account())
def test_a_reading_is_shown_through_its_last_seconds_and_then_leaves_a_gap(rig, page):
    rig.set("a", used=0.97, resets_in=80)
    rig.conversation().say()
    add_earlier_readings(rig, "a", [0.9])
    sign_in(page)
    hours = quota(page, rig.id("a"))
    expect(hours).to_contain_text(re.compile(r"97% of .*resets in (1m|\d+s)"))
    expect(hours).to_have_class(re.compile("draining"))

    hours.scroll_into_view_if_needed()
    rig.admin("reset", {"account": rig.id("a")}).raise_for_status()
    poll(page)
    expect(hours).to_contain_text("No quota reading")
    assert [[used for _, used in line] for line in lines(hours, "past")] == [[90, 90, 97, 97]]


@at_both_widths
@combo(a=Account(), b=Account(window=12_000))
def test_an_open_session_tells_its_story_and_keeps_up_with_it(rig, page):
    talk = rig.conversation(session=rig.name)
    talk.work(20)
    talk.say()
    sign_in(page)
    button(region(page, "Sessions"), rig.name).click()
    dialog = page.get_by_role("dialog", name=f"Session {rig.name}")
    story = region(dialog, "History").get_by_role("listitem")
    expect(story).to_have_count(1)

    rig.set("a", used=1, resets_in=1200)
    talk.say()
    talk.say()
    poll(page)
    moved = f"Moved {rig.id('a')} → {rig.id('b')}, compacted"
    moved += r".*By \w+: \d+\sitems? dropped, \d+ masked, \d+ kept; 0\srecalls"
    expect(story).to_have_text([re.compile(f"Started on {rig.id('a')}"), re.compile(moved)])
    expect(story.last).to_contain_text("spent quota (HTTP 429): ")
    expect(dialog).to_contain_text("Its sizes differ because")
    expect(dialog).to_contain_text(re.compile(r"as they stood at \d.*spent quota, back in (19|20)m"))

    def half_an_hour_later(route):
        status = route.fetch().json()
        route.fulfill(
            json=status | {"now": (datetime.fromisoformat(status["now"]) + timedelta(minutes=30)).isoformat()}
        )

    page.route("**/status?*", half_an_hour_later)
    poll(page)
    expect(dialog).to_contain_text("which has passed")
    expect(dialog).not_to_contain_text("back in")
    page.unroute_all(behavior="wait")


@at_both_widths
@combo(a=IN_A_POOL, b=IN_A_POOL)
def test_no_slip_of_the_hand_undoes_an_order_or_loses_a_count(rig, page):
    rig.conversation().say()
    sign_in(page)
    a, b = rig.id("a"), rig.id("b")
    button(page, f"Disable {b}").focus()
    page.keyboard.press("Enter")
    page.keyboard.press("Enter")
    expect(button(page, f"Enable {b}")).to_be_focused()
    button(page, f"Enable {b}").dispatch_event("click", {"detail": 2})  # a double click's second half
    questions = {
        f"Reset {a}": f"count of its declared quota starts again from zero, also for {b}",
        f"Disable {a}": f"No other account of {rig.name} can serve ({b}: disabled)",
    }
    for name, question in questions.items():
        button(page, name).click()
        expect(page.get_by_role("dialog")).to_contain_text(question)
        button(page, "Cancel").click()
    states_and_use = [(one["state"], one["used"]) for one in combo_status(rig)["accounts"]]
    assert states_and_use == [("ready", 0.1), ("disabled", 0.1)]

    button(page, f"Reset {rig.id('a')}").click()
    button(page, "Confirm").click()
    eventually(lambda: combo_status(rig)["accounts"][0]["used"] == 0)


def test_an_order_is_pending_until_the_proxy_has_answered(rig, page):
    held = []
    page.route("**/disable", lambda route: held.append(route))
    sign_in(page)
    disable = button(page, f"Disable {rig.id('b')}")
    disable.press("Enter")
    expect(disable).to_have_attribute("aria-busy", "true")
    rig.admin("disable", {"account": rig.id("b")}).raise_for_status()
    poll(page)
    expect(row(page, rig.id("b"))).to_contain_text("Disabled")
    page.keyboard.press("Enter")
    (only,) = held
    only.continue_()
    expect(button(page, f"Enable {rig.id('b')}")).to_be_enabled()
    assert states(rig)[1] == "disabled"


@at_both_widths
@combo(a=Account(), b=Account(), keys={"sk-{combo}-app": {"key_alias": "app"}})
def test_a_row_is_found_opened_and_forgotten_as_its_own_conversation(rig, page):
    ours = rig.conversation(session=rig.name, key=f"sk-{rig.name}-app", user=f"ida-{rig.name}")
    ours.say()
    rig.set("a", used=1)
    rig.conversation(session=rig.name, key=BOB).say()
    sign_in(page)
    rows, search = region(page, "Sessions").get_by_role("listitem"), page.get_by_label("Search sessions")
    for text, accounts in [(rig.name, "ba"), (rig.id("b"), "b"), (f"IDA-{rig.name}", "a")]:
        search.fill(text)
        search.press("Enter")
        expect(rows).to_have_text([re.compile(f"on {rig.id(account)}") for account in accounts])
        expect(page.get_by_role("dialog")).to_be_hidden()

    button(rows, rig.name).click()
    dialog = page.get_by_role("dialog", name=f"Session {rig.name}")
    expect(region(dialog, "Last request")).to_contain_text(
        f"Started on {rig.id('a')} · {rig.name} · ida-{rig.name} via"
    )
    expect(region(dialog, "History").get_by_role("listitem")).to_have_count(1)
    button(dialog, "Forget this session").click()
    expect(page.locator("#confirm")).to_contain_text(f"in {rig.name}, for ida-{rig.name} via app?")
    button(page, "Confirm").click()
    expect(dialog).to_be_hidden()
    search.fill(rig.name)
    expect(rows).to_have_text([re.compile(f"on {rig.id('b')}")])


def test_enter_opens_no_session_once_another_search_has_taken_its_place(rig, page):
    rig.conversation(session=rig.name).say()
    rig.set("a", used=1)
    rig.conversation(session=rig.name, key=BOB).say()
    sign_in(page)
    rows, search, held = region(page, "Sessions").get_by_role("listitem"), page.get_by_label("Search sessions"), []
    search.fill(rig.name)
    expect(rows).to_have_count(2)

    page.route("**/status?*", lambda route: held.append(route), times=1)
    search.press("Enter")
    search.fill(rig.id("b"))
    expect(rows).to_have_count(1)
    with page.expect_event("requestfinished", lambda request: request is held[0].request):
        held[0].continue_()
    search.fill(rig.name)
    expect(rows).to_have_count(2)
    expect(page.get_by_role("dialog")).to_be_hidden()


@at_both_widths
def test_a_session_keeps_its_move_past_side_calls_and_a_thousand_other_events(rig, page):
    talk = rig.conversation(session=rig.name)
    talk.say()
    rig.admin("disable", {"account": rig.id("a")}).raise_for_status()
    talk.say()
    talk.say()
    rig.admin("enable", {"account": rig.id("a")}).raise_for_status()
    assert rig.conversation(session=rig.name, system="Write a title.").say().account == "a"
    assert rig.conversation(session=rig.name, headers={"x-claude-code-agent-id": "child"}).say().account == "a"
    other = json.dumps({"v": 1, "at": time.time(), "kind": "order", "reason": "another"})
    rig.redis.lpush("context_relay:events", *[other] * KEPT_EVENTS)
    rig.redis.ltrim("context_relay:events", 0, KEPT_EVENTS - 1)
    try:
        sign_in(page)
        page.get_by_label("Search sessions").fill(rig.name)
        page.keyboard.press("Enter")
        dialog = page.get_by_role("dialog")
        expect(region(dialog, "Last request")).to_contain_text(f"Served by {rig.id('b')}")
        story = ["Started on", f"Moved {rig.id('a')} → {rig.id('b')}", "side call", "sub-agent"]
        expect(region(dialog, "History").get_by_role("listitem")).to_contain_text(story)
        expect(region(dialog, "History")).to_contain_text("may be gone")
        expect(region(page, "Sessions").get_by_role("listitem")).to_have_text([re.compile(f"on {rig.id('b')}")])
    finally:
        rig.redis.delete("context_relay:events")


@two_proxies
@at_both_widths
@combo(a=Account(), b=Account(), keys=VIEWER_KEYS)
def test_a_viewer_on_one_worker_sees_the_forecast_and_orders_of_another(rig, page):
    rig.set("a", error=provider_error(401, "Incorrect API key provided.", code="invalid_api_key"))
    rig.set("b", used=0.6, resets_in=14_000)
    assert rig.conversation(proxy=1).say().account == "b"
    add_earlier_readings(rig, "b", [0.4, 0.5])
    sign_in(page, f"sk-{rig.name}-viewer")
    card = page.get_by_role("article", name=rig.name)
    expect(card).to_contain_text(re.compile(r"At the present rate it runs out in [34]\dm"))
    expect(row(page, rig.id("a"))).to_contain_text(re.compile("refused credentials · tried again in"))
    button(page, f"Use {rig.id('b')}").click()
    expect(page.get_by_role("status")).to_contain_text("may read, but not give orders")

    for route, body in {"disable": {"account": rig.id("b")}, "mode": {"mode": "observe", "combo": rig.name}}.items():
        rig.admin(route, body, proxy=1).raise_for_status()
    poll(page)
    expect(row(page, rig.id("b"))).to_contain_text("Disabled, but still serving")
    order = region(page, "Standing orders").get_by_role("listitem").filter(has_text=f"{rig.id('b')} is disabled")
    expect(order).to_contain_text("does not hold in observe mode")
    card.scroll_into_view_if_needed()


@at_both_widths
def test_a_sessions_order_can_be_undone_after_its_decision_has_expired(rig, page):
    rig.conversation(session=rig.name).say()
    rig.admin("use", {"combo": rig.name, "account": rig.id("c"), "session": rig.name}).raise_for_status()
    rig.redis.delete(f"context_relay:latest:{{{rig.name}}}")
    sign_in(page)
    orders, undo = region(page, "Standing orders"), f"Undo: {rig.name} prefers {rig.id('c')} for {rig.name}"
    expect(button(orders, undo)).to_be_visible()
    button(orders, rig.name).click()
    dialog = page.get_by_role("dialog")
    button(dialog, undo).click()
    expect(dialog.get_by_role("status")).to_contain_text("stays there until 10m after its move (return_after)")
    expect(button(dialog, undo)).to_be_hidden()
    assert not rig.redis.exists(f"context_relay:use:{{{rig.name}}}")


@at_both_widths
def test_the_page_is_honest_about_a_proxy_that_does_not_answer(rig, page):
    sign_in(page)
    expect(region(page, "Report")).to_contain_text("Requests")
    page.route("**/status?*", lambda route: route.fulfill(status=502, body="Bad gateway"), times=1)
    page.reload()
    expect(page.get_by_role("alert")).to_contain_text("HTTP 502. Trying again")
    poll(page)
    expect(row(page, rig.id("a"))).to_be_visible()

    page.route("**/disable", lambda route: (route.fetch(), route.abort()))
    button(page, f"Disable {rig.id('a')}").click()
    expect(page.get_by_role("status")).to_contain_text("Not confirmed")
    expect(region(page, "Standing orders")).to_contain_text(f"{rig.id('a')} is disabled")
    expect(page.get_by_role("alert")).to_be_hidden()

    page.route("**/status?*", lambda route: route.abort())
    region(page, "Live handoffs").scroll_into_view_if_needed()
    poll(page)
    page.evaluate(A_DAY_LATER)  # `page.clock` would hold for the tabs of later tests too
    aged = r"does not answer.* These figures are from 1d 1h ago \(\d+/\d+/\d+, \d"
    expect(page.get_by_role("alert")).to_contain_text(re.compile(aged))
    expect(page.locator("#board")).to_have_css("filter", "grayscale(1)")
    expect(page.get_by_role("alert")).to_be_in_viewport(ratio=1)
    expect(page.get_by_role("banner")).to_contain_text("Not connected")
    assert page.evaluate("scrollY") > 0


@combo(a=Account(), b=Account(info={"id": None}))
def test_a_last_resort_a_first_failover_and_an_account_without_an_id_read_as_what_they_are(rig, page):
    rig.set("a", error=provider_error(500, "The server <b>stumbled</b>."))
    talk = rig.conversation(session=rig.name)
    sign_in(page)
    card = page.get_by_role("article", name=rig.name)
    expect(card.get_by_role("heading", level=4).last).to_have_text(re.compile(r"^openai/gpt-4.1 \(\w{8}\)$"))
    talk.say()
    poll(page)
    event = region(page, "Timeline").get_by_role("listitem").filter(has_text=rig.name).last
    expect(event).to_contain_text(re.compile(rf"Started on openai/gpt-4.1 \(\w{{8}}\) after {rig.id('a')} failed"))
    expect(event).to_contain_text("<b>stumbled</b>")

    # That lasts five seconds, which a slow machine may miss, so it is made to last.
    key = f"context_relay:cooldown:{{accounts}}:{rig.id('a')}"
    rig.redis.set(key, json.dumps(json.loads(rig.redis.get(key)) | {"until": time.time() + 60}), keepttl=True)
    poll(page)
    expect(row(page, rig.id("a"))).to_contain_text("Last resort")
