"""With `notify`, a user is told once of another model or a shortened history, and no model reads that."""

import pytest

from litellm_context_relay.core.records import Fault
from tests.support.conversation import prose
from tests.support.fake_streams import Say, StreamedTalk

pytestmark = pytest.mark.anyio
every_api = pytest.mark.parametrize("api", ["chat", "responses", "messages"])

NOTICE = "[relay] This reply is from small, with a window of 8,000 tokens. The preferred account is back in 1h.\n\n"


@pytest.fixture
def pool(make_pool):
    pool = make_pool(a={}, b={"model": "local/small", "window": 8000}, settings={"notify": True, "recall": False})
    pool.spend = lambda: pool["a"].fail(Fault.SPENT, retry_at=pool.now + 3600.5)
    return pool


@every_api
@pytest.mark.parametrize("answer", [Say(), Say(thinks=True), Say("", calls=True)], ids=["text", "thinking", "call"])
async def test_the_first_reply_from_another_model_opens_with_a_notice(pool, api, answer):
    talk = StreamedTalk(pool, api, Say(), answer)
    assert (await talk.say()).text == "Done."
    pool.spend()
    heard = await talk.say()
    assert (heard.text, heard.calls) == (NOTICE + answer.text, answer.calls)
    assert (await talk.say()).text == "Done." and "relay" not in pool.calls[-1].text


@every_api
async def test_a_shortened_history_is_told_of_once(pool, api):
    talk = StreamedTalk(pool, api)
    for n in range(12):
        talk.items += [{"role": "user", "content": f"Step {n}."}, {"role": "assistant", "content": prose(900, n)}]
    pool.spend()
    assert "The earlier conversation was shortened" in (await talk.say()).text
    assert (await talk.say()).text == "Done."


@pytest.mark.parametrize(
    "fields", [{"response_format": {"type": "json_object"}}, {"tool_choice": "required"}, {"n": 2}], ids=str
)
async def test_a_notice_that_would_spoil_a_reply_waits_for_the_next(pool, fields):
    talk = StreamedTalk(pool, "chat", **fields)
    pool.spend()
    assert (await talk.say()).text == "Done."
    talk.fields = {}
    assert (await talk.say()).text.startswith("[relay] This reply is from small")


async def test_a_move_to_the_same_model_is_not_told_of(make_pool):
    pool = make_pool(a={"model": "openai/m"}, b={"model": "azure/m"}, settings={"notify": True})
    talk = StreamedTalk(pool, "chat")
    await talk.say()
    pool["a"].fail(Fault.SPENT)
    heard = await talk.say()
    assert (heard.event.account, heard.text) == ("b", "Done.")


@every_api
async def test_a_reply_that_opened_with_a_notice_can_be_resumed(pool, api):
    whole = "The pump failed on Tuesday, because its seal had dried out."
    pool.spend()
    heard = await StreamedTalk(pool, api, Say(whole, breaks_after=10), Say(whole)).say()
    assert heard.text == NOTICE + whole and "relay" not in pool.calls[-1].text
