"""The page's sign-in, accounts and orders, in real Chromium."""

import json
import re
import time

import pytest
from playwright.sync_api import expect

from tests.support.operating import BEHIND_A_GATEWAY, VIEWER_KEYS, combo_status, states
from tests.support.page import at_both_widths, browser, button, page, poll, region, row, settled, sign_in, width
from tests.support.rig import ALICE, Account, combo, eventually, provider_error, proxy, two_proxies

__all__ = ["browser", "page", "width"]

pytestmark = proxy(BEHIND_A_GATEWAY)
IN_A_POOL = Account(info={"context_relay": {"quota": {"requests": 10, "window": "1h", "pool": "{combo}"}}})
A_DAY_LATER = "() => { const now = Date.now; Date.now = () => now() + 25 * 3600 * 1000; }"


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
