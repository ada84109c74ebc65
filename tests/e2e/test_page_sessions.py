"""The page's list of sessions and its dialog about one, in real Chromium."""

import json
import re
import time
from datetime import datetime, timedelta

from playwright.sync_api import expect

from litellm_context_relay.events.store import KEPT_EVENTS
from tests.support.operating import BEHIND_A_GATEWAY
from tests.support.page import at_both_widths, browser, button, page, poll, region, sign_in, width
from tests.support.rig import BOB, Account, combo, proxy

__all__ = ["browser", "page", "width"]

pytestmark = proxy(BEHIND_A_GATEWAY)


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
