"""A tab of real Chromium on the page. With PAGE_SCREENSHOTS set to a folder, each test leaves its last view there."""

import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.operating import BEHIND_A_GATEWAY, ROOT, bare_environment
from tests.support.rig import ADMIN

expect.set_options(timeout=20_000)
# The first is the same engine without the browser's own interface, which costs more than the page does.
BROWSERS = ("chromium-headless-shell", "chromium", "chromium-browser", "google-chrome")
at_both_widths = pytest.mark.parametrize("width", [1280, 360], ids=["desktop", "phone"])
ONE_COMBO = "{ const send = fetch; fetch = (url, how) => send(url.replace(/^status[?]/, '$&combo=COMBO'), how); }"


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
