"""Codex with its built-in provider, which tries a WebSocket first and compacts on the server."""

import re
from dataclasses import replace

import pytest

from tests.clients.driving import ONLY_COMBOS, TASK, content, kinds, using
from tests.support.rig import Account, combo, proxy

pytestmark = [using("codex-built-in"), pytest.mark.timeout(600)]

WITH_A_STOCK_GROUP = replace(ONLY_COMBOS, strategy="group")


def survives_a_429(rig, agent):
    """Returns how the proxy answered each WebSocket handshake."""
    start = len(rig.output())
    agent.finishes(TASK, agent.reads(1, used=1), agent.reads(2), on="b")
    assert agent.story() == "a200 a429 b200 b200" and content(1) in agent.turns()[-1].text
    return re.findall(r'"WebSocket /v1/responses" \[?(\w+)', rig.output()[start:])


@proxy(ONLY_COMBOS)
def test_where_every_group_is_a_combo_one_refused_handshake_sends_it_to_http(rig, agent):
    assert survives_a_429(rig, agent) == ["426"]


@proxy(WITH_A_STOCK_GROUP)
@combo(a=Account(), b=Account(), c=Account(group="stock"))
def test_beside_a_stock_group_it_goes_to_http_once_its_first_frame_is_refused(rig, agent):
    assert set(survives_a_429(rig, agent)) == {"accepted"}


@proxy(ONLY_COMBOS)
def test_it_survives_a_move_after_compacting_on_the_server(rig, agent):
    replies = [agent.reads(1, 1700), agent.reads(2, 1700), agent.reads(3, 1700), agent.reads(4, used=1), agent.reads(5)]
    agent.finishes(TASK, *replies, on="b", options=["--config=model_auto_compact_token_limit=12000"])
    refused, moved, last = agent.turns("a")[-1], agent.turns("b")[0], agent.turns("b")[-1]
    assert refused.status == 429 and "compaction" in kinds(refused)
    assert content(1) not in str(refused.body), "only the encrypted item holds the early work"
    assert "compaction" not in kinds(moved) and TASK in moved.text
    assert all(moved.text.count(content(number)) == 1 for number in (1, 2, 3, 4))
    # The restored history is over Codex's limit again, so it compacts once more, now on b.
    assert "compaction" in kinds(last) and all(content(number) in last.text for number in (1, 2, 3, 4, 5))
