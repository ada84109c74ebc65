"""A stream that breaks after content goes on from another account, or ends with its error."""

import json
import random

import pytest

from litellm_context_relay.core.records import Fault
from litellm_context_relay.wire.joining import Seam
from tests.support.fake_streams import Say, StreamedTalk

pytestmark = pytest.mark.anyio
every_api = pytest.mark.parametrize("api", ["chat", "responses", "messages"])

WHOLE = "The pump failed on Tuesday, because its seal had dried out, and so the cellar flooded overnight."
BROKEN = Say(WHOLE, breaks_after=17)
WORDS = ["pump", "seal", "the", "café", "水泵坏了", "\U0001f6b0", "it's", "\n\n", "    ", "so and so and so and", "0"]


def any_text(rng):
    return "Well, " + " ".join(rng.choices(WORDS, k=rng.randint(1, 40))) + " end."


def any_break(rng, api, say):
    say.breaks_after, say.error_event = rng.randrange(len(say.events(api, "a"))), rng.random() < 0.4
    say.half_event = not say.error_event and rng.random() < 0.5
    return say


class AnyContinuation:
    """A script whose answers repeat what they are asked to, start again, or stray. Some break too."""

    def __init__(self, rng, pool, api, whole, calls):
        self.rng, self.pool, self.api, self.whole, self.calls = rng, pool, api, whole, calls

    def pop(self, _):
        rng, body = self.rng, self.pool.calls[-1].body
        *history, last = body.get("messages") or body["input"]
        text = self.whole
        if history:
            old, asked = (json.loads(json.dumps(each["content"])) for each in (history[-1], last))
            old, asked = (each if isinstance(each, str) else each[0]["text"] for each in (old, asked))
            words = asked.partition(":\n\n")[2]
            assert self.whole.startswith(old) and old.rstrip().endswith(words)
            rest = self.whole[len(old.rstrip()) :]
            text = rng.choice([words + rest, f"Sure:\n{words}{rest}", self.whole, "Pardon? What was asked?"])
        say = Say(text, rng.randint(1, 30), thinks=rng.random() < 0.5, calls=self.calls)
        return any_break(rng, self.api, say) if len(self.pool.calls) == 1 or rng.random() < 0.25 else say


@every_api
@pytest.mark.parametrize("seed", range(4))
async def test_the_client_gets_the_right_text_or_an_error_wherever_a_stream_breaks(make_pool, api, seed):
    rng, pool, endings = random.Random(seed), make_pool(a={}, b={}, c={}, d={}), set()
    for case in range(40):
        whole, calls = any_text(rng), rng.random() < 0.3
        talk = StreamedTalk(pool, api, session=f"s{case}")
        talk.script = AnyContinuation(rng, pool, api, whole, calls)
        heard = await talk.say()
        if heard.failed:
            assert whole.startswith(heard.text) and heard.event.kind == "error"
        else:
            assert (heard.text, heard.calls, heard.event.kind) == (whole, calls, "turn")
        endings.add((heard.failed, "resumed" in heard.event.actions))
        pool.tried()
        await pool.pass_time(600)
    assert endings >= {(True, False), (False, True)}
    assert not [event.reason for event in pool.events if event.kind == "internal_error"]


@pytest.mark.parametrize(
    ("old", "new", "rest"),
    [
        ("and so the cel", "and so the cellar", "lar"),
        ("and so the cellar ", "and so the cellar flooded", "flooded"),
        ("he said “it\u2019s dry” and", 'he said\n"it\'s dry" and left', " left"),
        ("Hi", "Hi there", " there"),
        ("one two three four, one two three four", "one two three four, one two three four.", "."),
        ("That is all there is.", "is all there is. ", " "),
        ("That is the end of it.", "is the end of it.", ""),
        ("a wide r", "spectrum of light", None),
        ("and so the cellar flo", "lar flooded", None),
        ("and so the cellar flo", "and so the cellar flo", None),
    ],
)
@pytest.mark.parametrize("step", [1, 1000])
def test_the_seam(old, new, rest, step):
    seam = Seam(old)
    given = "".join(seam.cut(new[at : at + step]) for at in range(0, len(new), step))
    assert (given, seam.has_joined) == (rest or "", rest is not None)


def test_an_answer_that_goes_on_and_on_is_given_up():
    seam = Seam("and so the cellar flo")
    assert not seam.cut("Something else. " * 100) and seam.is_lost and not seam.cut("and so the cellar flooded")


@every_api
async def test_the_rest_is_asked_of_the_same_model_first_within_the_output_limit(make_pool, api):
    pool = make_pool(a={"model": "openai/m"}, b={"model": "other/n"}, c={"model": "azure/m"})
    limit = "max_output_tokens" if api == "responses" else "max_tokens"
    heard = await StreamedTalk(pool, api, Say(WHOLE * 3, 40, breaks_after=-6), Say(WHOLE * 3), **{limit: 500}).say()
    assert (heard.text, heard.event.account) == (WHOLE * 3, "c") and "resumed" in heard.event.actions
    assert 400 < pool.calls[-1].body[limit] < 500 and pool.tried() == "a c"


@every_api
async def test_answers_that_do_not_join_blame_no_account_and_move_no_session(make_pool, api):
    pool = make_pool(a={}, b={}, c={}, d={})
    talk = StreamedTalk(pool, api, BROKEN, Say("Pardon?"), Say("", calls=True))
    heard = await talk.say()
    assert heard.failed and (heard.event.account, heard.event.actions) == ("a", ()) and pool.tried() == "a b c"
    assert (await talk.send()).event.account == "b"


@every_api
async def test_the_client_gets_the_streams_own_error_when_no_account_can_go_on(make_pool, api):
    pool = make_pool(a={}, b={})
    pool["b"].fail(Fault.REQUEST)
    heard = await StreamedTalk(pool, api, Say(WHOLE, breaks_after=17, error_event=True)).say()
    assert "Overloaded" in json.dumps(heard.events[-1]) and heard.event.account == "a" and pool.tried() == "a b"


@pytest.mark.parametrize(
    ("api", "fields", "settings"),
    [
        ("chat", {"n": 2}, {}),
        ("chat", {"response_format": {"type": "json_object"}}, {}),
        ("responses", {"text": {"format": {"type": "json_schema", "schema": {}}}}, {}),
        ("responses", {}, {"history_ttl": 0}),
        ("messages", {}, {"resume": False}),
    ],
)
async def test_some_requests_are_never_resumed(make_pool, api, fields, settings):
    pool = make_pool(a={}, b={}, settings=settings)
    assert (await StreamedTalk(pool, api, BROKEN, Say(WHOLE), **fields).say()).failed and pool.tried() == "a"


@pytest.mark.parametrize(("api", "after"), [("chat", -3), ("responses", -4), ("messages", -4)])
async def test_a_break_in_a_call_is_left_to_the_clients_retry(make_pool, api, after):
    pool = make_pool(a={}, b={})
    talk = StreamedTalk(pool, api, Say(WHOLE, calls=True, breaks_after=after), session=None)
    assert (await talk.say()).failed and pool.tried() == "a"
    await pool.pass_time(60)
    assert (await talk.send()).event.account == "b"


@pytest.mark.parametrize("api", ["responses", "messages"])
@pytest.mark.parametrize("after", [4, 17], ids=["in reasoning", "in text"])
async def test_later_turns_go_without_the_reasoning_of_a_resumed_reply(make_pool, api, after):
    pool = make_pool(a={})
    talk = StreamedTalk(pool, api, Say(WHOLE, thinks=True, breaks_after=after), Say(WHOLE, thinks=True))
    assert (await talk.say()).text == WHOLE and ("thinking" in str(talk.items) or "reasoning" in str(talk.items))
    await talk.say()
    sent = pool.calls[-1].text
    assert WHOLE in sent and not any(word in sent for word in ("thinking", "reasoning", '"id"'))


async def test_a_chain_holds_the_resumed_answer_as_the_client_has_it(make_pool):
    pool = make_pool(a={}, b={})
    talk = StreamedTalk(pool, "responses", BROKEN, Say("Sure. " + WHOLE))
    talk.fields["previous_response_id"] = (await talk.say("What happened?")).events[-1]["response"]["id"]
    talk.items = []
    await talk.say("Why?")
    asked, answer, again = [item["content"] for item in pool.calls[-1].body["input"]]
    assert (asked, [part["text"] for part in answer], again) == ("What happened?", [WHOLE], "Why?")


async def test_the_retry_of_a_broken_chain_turn_goes_elsewhere_without_a_session_id(make_pool):
    pool = make_pool(a={}, b={}, settings={"resume": False})
    talk = StreamedTalk(pool, "responses", Say(), BROKEN, session=None)
    talk.fields["previous_response_id"] = (await talk.say()).events[-1]["response"]["id"]
    talk.items = []
    assert (await talk.say()).failed
    await pool.pass_time(60)
    assert (await talk.send()).event.account == "b"


async def test_the_retry_goes_elsewhere_even_if_it_must_be_adapted_there(make_pool):
    lacks = frozenset({"reasoning"})
    pool = make_pool(a={}, b={"lacks": lacks, "declared_lacks": lacks}, settings={"resume": False})
    talk = StreamedTalk(pool, "chat", BROKEN, reasoning_effort="high")
    assert (await talk.say()).failed
    retry = await talk.send()
    assert retry.event.account == "b" and "adapted" in retry.event.actions
