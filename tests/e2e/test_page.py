"""The page, in real Chromium. With PAGE_SCREENSHOTS set to a folder, each test leaves its last view there."""

import json
import os
import re
import shutil
import time
from datetime import datetime, timedelta

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.operating import BEHIND_A_GATEWAY, ROOT, VIEWER_KEYS, bare_environment, combo_status, states
from tests.support.rig import ADMIN, ALICE, Account, combo, eventually, provider_error, proxy

pytestmark = proxy(BEHIND_A_GATEWAY)
expect.set_options(timeout=20_000)
at_both_widths = pytest.mark.parametrize("width", [1280, 360], ids=["desktop", "phone"])


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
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
        yield it


@pytest.fixture
def width():
    return 1280


@pytest.fixture
def page(browser, rig, width, request):
    """Fails the test on a script error, a breach of the page's policy, or a request to anywhere else."""
    base, faults, asked = f"{rig.url()}{ROOT}/context-relay/", [], []
    with browser.new_context(viewport={"width": width, "height": 800}) as context:
        page = context.new_page()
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
    meter = a.get_by_role("meter")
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


def test_orders_are_given_by_keyboard_and_the_focus_stays(rig, page):
    sign_in(page)
    b = rig.id("b")
    button(page, f"Use {b}").focus()
    page.keyboard.press("Enter")
    expect(button(page, f"Use {b}")).to_have_attribute("aria-pressed", "true")
    assert combo_status(rig)["preferred"] == b
    for key in ("Space", "Tab", "Enter"):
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


def add_earlier_readings(rig, account, shares):
    """As if the account's present windows had been at these shares, ten minutes apart."""
    key = f"context_relay:history:{{{rig.id(account)}}}:60"
    (newest,) = map(json.loads, eventually(lambda: rig.redis.zrange(key, -1, -1)))
    for steps, share in enumerate(reversed(shares), 1):
        point = newest | {"at": newest["at"] - 600 * steps, "windows": dict.fromkeys(newest["windows"], share)}
        rig.redis.zadd(key, {json.dumps(point): point["at"]})


@at_both_widths
@combo(a=Account(info={"context_relay": {"reserve": "20%"}}), b=Account())
def test_the_chart_the_report_and_the_sessions_show_who_uses_an_account_up(rig, page):
    rig.set("a", used=0.5, resets_in=7200)
    for session in ("billing", "search"):
        rig.conversation(session=f"{session}-{rig.name}").say()
    add_earlier_readings(rig, "a", [0.3, 0.4])
    sign_in(page)

    page.get_by_label("Search sessions").fill(f"ing-{rig.name}")
    expect(region(page, "Sessions").get_by_role("listitem")).to_have_text([re.compile(f"billing.*on {rig.id('a')}")])
    expect(
        region(page, "Report").get_by_role("row").filter(has_text=rig.id("a")).get_by_role("cell").nth(2)
    ).to_have_text("2")
    a = row(page, rig.id("a"))
    a.scroll_into_view_if_needed()
    poll(page)
    expect(a).to_contain_text(re.compile(r"an hour · reaches its reserve in 3\dm"))
    chart = a.get_by_role("img", name=f"Use of {rig.id('a')} over time")

    def line(name):
        return [tuple(map(float, pair.split(","))) for pair in chart.locator(name).get_attribute("points").split()]

    assert [100 - y for _, y in line(".past")][:3] == [30, 40, 50]
    (now, _), (runs_out, top) = line(".forecast")
    assert (
        now < runs_out < line(".reset")[0][0] and top == float(chart.locator(".reserve").get_attribute("height")) == 20
    )
    a.scroll_into_view_if_needed()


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
@combo(a=Account(info={"context_relay": {"quota": {"requests": 10, "window": "1h"}}}), b=Account())
def test_no_slip_of_the_hand_undoes_an_order_or_loses_a_count(rig, page):
    rig.conversation().say()
    sign_in(page)
    button(page, f"Disable {rig.id('b')}").click()
    button(page, f"Enable {rig.id('b')}").dispatch_event("click", {"detail": 2})  # a double click's second half
    button(page, f"Reset {rig.id('a')}").click()
    expect(page.get_by_role("dialog")).to_contain_text("count of its declared quota")
    button(page, "Cancel").click()
    assert [(one["state"], one["used"]) for one in combo_status(rig)["accounts"]] == [
        ("ready", 0.1),
        ("disabled", None),
    ]

    button(page, f"Reset {rig.id('a')}").click()
    button(page, "Confirm").click()
    eventually(lambda: combo_status(rig)["accounts"][0]["used"] == 0)


@at_both_widths
def test_a_sessions_order_can_be_undone_after_its_decision_has_expired(rig, page):
    rig.conversation(session=rig.name).say()
    rig.admin("use", {"combo": rig.name, "account": rig.id("c"), "session": rig.name}).raise_for_status()
    rig.redis.delete(f"context_relay:decision:{{{rig.name}}}", f"context_relay:latest:{{{rig.name}}}")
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
    expect(page.get_by_role("alert")).to_contain_text(re.compile(r"does not answer. Last updated at \d"))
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
