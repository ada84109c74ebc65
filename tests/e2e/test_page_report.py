"""The page's report, in real Chromium."""

import re

from playwright.sync_api import expect

from tests.support.operating import BEHIND_A_GATEWAY
from tests.support.page import at_both_widths, browser, page, region, sign_in
from tests.support.rig import Account, combo, eventually, proxy

__all__ = ["browser", "page"]

pytestmark = proxy(BEHIND_A_GATEWAY)
LONG_NAME = "firstname.middlename.lastname_" * 3 + "@example.com"
CHEAP = {"input_cost_per_token": 0, "output_cost_per_token": 1e-6}


@at_both_widths
@combo(a=Account(params=CHEAP), keys={"sk-{combo}-long": {"user_id": LONG_NAME}})
def test_the_reports_figures_stay_in_view_beside_a_long_name(rig, page, width):
    end_user = f"<b>{rig.name}</b>"
    rig.script("a", {"text": "word" + " word" * 418})  # 420 tokens, with the one that ends it
    assert rig.conversation(key=f"sk-{rig.name}-long", user=end_user).say().finished
    eventually(lambda: rig.admin(f"report?combo={rig.name}").json()["requests"])
    sign_in(page)
    report = region(page, "Report")
    row = report.get_by_role("row").filter(has_text=f"{end_user} via {LONG_NAME}")
    expect(row.get_by_role("cell").last).to_have_text("$0.00042")

    expect(report.get_by_text(re.compile(r"^From .*20\d\d.* to .*\d:\d\d"))).to_be_visible()
    expect(report.get_by_role("term").first).to_have_text("Cost")
    row.scroll_into_view_if_needed()
    for cell in (*row.get_by_role("cell").all(), *report.get_by_role("definition").all()):
        box = cell.bounding_box()
        assert 0 <= box["x"] <= box["x"] + box["width"] <= width
        assert cell.evaluate("cell => cell.scrollWidth <= cell.clientWidth")
    assert page.locator("#report").evaluate("card => card.scrollWidth <= card.clientWidth")
