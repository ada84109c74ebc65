"""The fit gate: what is sent as it is, where it goes, and what is refused."""

import base64
import random
import re

import pytest

from tests.support.conversation import prose
from tests.support.rig import (
    Account,
    combo,
    eventually,
    every_api,
    on,
    provider_error,
    spread,
    streamed,
    streamed_or_not,
    two_proxies,
)

SMALL = Account(window=8000)
TOO_LARGE = "context too large for target model"


def long_talk(rig, rounds=12, **options):
    """A conversation of about a thousand tokens a round."""
    talk = rig.conversation(**options)
    talk.work(rounds)
    return talk


@spread("responses-whole", modes=["whole"])
@combo(a=Account(state={"used": 1}), b=SMALL, c=Account())
def test_a_later_account_that_fits_beats_compacting_for_an_earlier_one(rig):
    reply = long_talk(rig).say()
    assert reply.account == "c" and TOO_LARGE in reply.reason and "compacted" not in reply.actions
    assert rig.tried() == "a c" and rig.last().tokens == rig.calls()[0].tokens and not rig.summaries()


@combo(a=Account(window=12_800))
def test_no_margin_applies_on_the_account_where_the_session_is(rig):
    talk = long_talk(rig)
    assert not talk.say().actions and not talk.say().actions
    assert rig.last().body["messages"][1:] == talk.items[:-1]


@pytest.mark.parametrize(
    "expected",
    [
        pytest.param("b", marks=combo(a=Account(), b=Account(window=15_400), c=Account()), id="same-provider"),
        pytest.param("c", marks=combo(a=Account(), b=Account(15_400, "messages"), c=Account()), id="other-provider"),
        pytest.param("c", marks=combo(a=Account(), b=Account(window=13_800), c=Account()), id="no-headroom"),
    ],
)
def test_a_move_needs_a_margin_that_is_wider_across_providers(rig, expected):
    talk = long_talk(rig)
    assert 12_000 < talk.say().input_tokens < 12_400
    rig.set("a", used=1)
    assert talk.say().account == expected and rig.tried() == f"a a {expected}"


@combo(a=Account(state={"token_scale": 2}), b=Account(window=20_000, state={"token_scale": 2}), c=Account())
def test_the_estimate_starts_from_the_usage_that_the_provider_reported(rig):
    talk = long_talk(rig)
    talk.say()
    rig.set("a", used=1)
    assert talk.say().account == "c" and not rig.calls("b")


@combo(a=Account(window=None, model="openai/gpt-4", state={"window": 100_000}))
def test_a_window_known_only_from_the_catalogue_is_tried_before_compacting(rig):
    reply = long_talk(rig).say()
    assert reply.account == "a" and not reply.actions and rig.last().tokens > 12_000


@two_proxies
@pytest.mark.parametrize(("api", "stream"), [("chat", False), ("messages", True), ("responses", False)])
@combo(a=Account(state={"window": 8000}), b=Account())
def test_an_overflow_moves_on_teaches_a_stated_window_and_cools_nothing(rig, api):
    assert long_talk(rig).say().account == "b"
    assert long_talk(rig, 14, session="second", proxy=1).say().account == "b"
    assert rig.conversation(session="short").say("A short job.").account == "a"
    assert rig.tried() == ("a b a b a" if api == "responses" else "a b b a")  # that API's error has no number


@every_api
@streamed
@combo(a=Account(state={"window": 8000, "overflow_in_stream": True}), b=Account(), upstream="bridge")
def test_an_overflow_inside_a_stream_moves_on_unseen(rig):
    assert long_talk(rig).say().account == "b" and rig.tried() == "a b"


@combo(a=Account(), b=Account())
def test_throttling_that_speaks_of_tokens_is_not_an_overflow(rig):
    message = "Too many tokens, please wait before trying again."
    rig.set("a", error=provider_error(429, message, {"retry-after": "1"}), times=1)
    assert long_talk(rig).say().account == "b"
    names = (f"new-{n}" for n in range(1000))
    eventually(lambda: long_talk(rig, session=next(names)).say().account == "a")
    assert rig.last().tokens > 12_000


@combo(a=SMALL, b=Account())
def test_an_image_costs_a_bounded_number_of_tokens(rig):
    data = base64.b64encode(random.Random(0).randbytes(600_000)).decode()
    content = [{"type": "image_url", "image_url": {"url": f"data:image/png;base64,{data}"}}]
    assert rig.conversation().say(content).account == "a"
    assert rig.last().body["messages"][-1]["content"] == content


@every_api
@pytest.mark.parametrize(
    "limit",
    [
        pytest.param(
            4096, marks=combo(a=Account(info={"max_output_tokens": 4096}, state={"max_output": 4096})), id="declared"
        ),
        pytest.param(3000, marks=combo(a=Account(state={"max_output": 3000})), id="learned"),
        pytest.param(8000, marks=combo(a=Account(window=20_000, state={"shared_window": True})), id="shared-window"),
    ],
)
def test_an_output_limit_that_the_account_cannot_give_is_lowered(rig, api, limit):
    name = "max_output_tokens" if api == "responses" else "max_tokens"
    reply = long_talk(rig, **{name: 16_000}).say()
    assert reply.account == "a" and "compacted" not in reply.actions
    assert limit / 2 <= rig.last().body[name] <= limit


@every_api
@combo(
    a=SMALL,
    big=Account(group="big"),
    config={"router_settings": {"context_window_fallbacks": [{"{combo}": ["{combo}-big"]}]}},
)
def test_the_operators_context_window_fallbacks_beat_compacting(rig):
    assert long_talk(rig).say().account == "big" and rig.last().tokens > 12_000 and not rig.summaries()


@every_api
@streamed_or_not
@combo(a=SMALL, b=Account(window=9000))
def test_a_message_that_fits_nowhere_gets_the_error_that_clients_act_on(rig, api):
    reply = rig.conversation().say(prose(12_000))
    size, maximum = re.search(r"prompt is too long: (\d+) tokens > (\d+) maximum", reply.error).groups()
    assert reply.status == 400 and int(size) >= 12_000 and int(maximum) <= 9000 and not rig.summaries()
    assert api == "messages" or reply.error_fields["code"] == "context_length_exceeded"


@pytest.mark.parametrize(
    "headers",
    [
        pytest.param({}, marks=combo(a=SMALL, settings={"compaction": False}), id="compaction-off"),
        pytest.param({"x-context-relay-rewrite": "off"}, marks=combo(a=SMALL), id="rewrite-off"),
    ],
)
def test_where_compacting_is_turned_off_a_long_history_is_refused(rig, headers):
    reply = long_talk(rig, headers=headers).say()
    assert reply.status == 400 and reply.error_fields["code"] == "context_length_exceeded" and not rig.summaries()


@on("responses")
@combo(a=Account(state={"used": 1}), b=SMALL)
def test_when_the_only_account_that_fits_is_out_the_answer_is_its_reset(rig):
    reply = rig.conversation().say(prose(12_000))
    assert reply.status == 429 and int(reply.headers["retry-after"]) > 3000 and not rig.summaries()
