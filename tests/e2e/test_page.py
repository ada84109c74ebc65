"""The page, in real Chromium."""

import json
import os
import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.operating import BEHIND_A_GATEWAY, ROOT, VIEWER_KEYS, bare_environment, combo_status, states
from tests.support.rig import ADMIN, ALICE, Account, combo, eventually, proxy

pytestmark = proxy(BEHIND_A_GATEWAY)
expect.set_options(timeout=20_000)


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
def page(browser, rig):
    """Fails the test on a script error, a breach of the page's policy, or a request to anywhere else."""
    base, faults, asked = f"{rig.url()}{ROOT}/context-relay/", [], []
    with browser.new_context(viewport={"width": 1280, "height": 900}) as context:
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("console", lambda line: "Failed to load resource" in line.text or faults.append(line.text))
        page.on("request", lambda request: asked.append(request.url))
        page.goto(f"{base}ui")
        yield page
    assert not faults
    assert all(url.startswith(base) and "sk-" not in url for url in asked)


def sign_in(page, key=ADMIN):
    expect(page.get_by_label("Admin key")).to_be_focused()
    page.keyboard.type(key)
    page.keyboard.press("Enter")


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
    expect(a.locator("time")).not_to_have_text(a.locator("time").inner_text())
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
    page.get_by_label("Session id").fill(rig.name)
    page.keyboard.press("Enter")
    dialog = page.get_by_role("dialog", name=f"Session {rig.name}")
    expect(dialog).to_contain_text(f"Served by {rig.id('a')}")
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
def test_a_users_markup_stays_text_and_fits_a_phone_in_the_dark(rig, page):
    markup = "<img src=x onerror=alert(1)></p><script>alert(2)</script>" + "w" * 300
    rig.set("a", summary=json.dumps({"summary": markup, "keyDecisions": [markup], "taskProgress": markup}))
    rig.with_handoff()
    light = page.evaluate("getComputedStyle(document.body).backgroundColor")
    page.set_viewport_size({"width": 360, "height": 740})
    page.emulate_media(color_scheme="dark")
    sign_in(page, f"sk-{rig.name}-viewer")

    note = page.get_by_role("region", name="Live handoffs").get_by_role("listitem").filter(has_text=rig.name)
    note.locator("summary").click()
    expect(note.get_by_text(markup[:70])).to_have_count(3)
    assert page.locator("main img, main script").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") != light
    button(page, f"Disable {rig.id('a')}").click()
    expect(page.get_by_role("status")).to_contain_text("may read, but not give orders")


def test_the_page_says_when_redis_is_down(rig, page):
    with rig.redis_server.frozen():
        sign_in(page)
        expect(page.get_by_role("alert")).to_contain_text("Requests are still served")
        expect(row(page, rig.id("a"))).to_be_visible()
    eventually(lambda: rig.admin("status").json()["store"]["healthy"])
    expect(page.get_by_role("banner")).to_contain_text("Redis up")
