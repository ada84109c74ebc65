import asyncio
import json
import time
from pathlib import Path

import pytest

from benchmarks.transcripts import Step, ToolUse
from litellm_context_relay.compaction.cache import CompactionCache
from litellm_context_relay.compaction.service import Compactions, FitRequest
from litellm_context_relay.config.settings import read_settings
from litellm_context_relay.core.errors import CannotFit, StoreError
from litellm_context_relay.core.idle_cache import IDLE_SECONDS
from litellm_context_relay.core.records import Scope
from litellm_context_relay.core.tokens import load_tokens
from litellm_context_relay.sessions import index
from litellm_context_relay.sessions.stored_text import StoredText
from litellm_context_relay.store.budget import TimeBudget, current_budget
from litellm_context_relay.store.locks import Locks
from litellm_context_relay.summary.job import SummaryLimits
from litellm_context_relay.summary.model import Answer
from litellm_context_relay.summary.summariser import Summariser
from litellm_context_relay.wire import read
from tests.support.histories import APIS, history, problems, raw_items
from tests.support.store import call, eventually
from tests.support.summaries import EchoModel, conversation, facts_in, in_view, rounds, words

pytestmark = pytest.mark.anyio

TOKENS = load_tokens()
SCOPE = Scope("caller", "coder", "s1")
WINDOW = 4000
each_api = pytest.mark.parametrize("api", APIS)


class Worker:
    def __init__(self, redis, keys, model, clock=time.time, settings=None):
        self.locks, self.model = Locks(redis, keys), model
        stored_text = StoredText(redis, keys, read_settings(settings))
        self.compactions = Compactions(CompactionCache(redis, keys, stored_text, clock), self.locks, TOKENS)

    async def fit(self, conv, *, scope=SCOPE, pointer=None, ttl=600, window=WINDOW, limits=None, **options):
        summariser = Summariser([self.model], TOKENS, limits=limits)
        options |= {"window": window, "limit": window, "summariser": summariser, "pointer": pointer, "ttl": ttl}
        return await self.compactions.fit(FitRequest(scope, conv, **options))

    def watch_claims(self, failing=()):
        """Gives the time budget of each try for a lock. The tries with the numbers in `failing` get an error."""
        budgets, hold = [], self.locks.hold

        def watched(*args):
            budgets.append(current_budget())
            if len(budgets) in failing:
                raise StoreError("Redis did not answer")
            return hold(*args)

        self.locks.hold = watched
        return budgets


@pytest.fixture
def model():
    return EchoModel()


@pytest.fixture
def one(redis, keys, model):
    return Worker(redis, keys, model)


@pytest.fixture
def other(redis, keys, model):
    return Worker(redis, keys, model)


def long(count=20, api="chat", say="Next."):
    return conversation(api, rounds(count), say=say)


def facts_kept(compacted):
    return set(facts_in(in_view(compacted.conversation)))


async def stored(redis):
    return await call(redis, "KEYS", "context_relay:compaction:*")


async def test_what_fits_is_left_alone(one):
    compacted = await one.fit(conv := long(2))
    assert (compacted.conversation, compacted.variant, compacted.rung) == (conv, "", "none")


async def test_masking_and_refusing_call_no_model(one, model):
    assert (await one.fit(conversation("chat", rounds(10, prose=20, output=900), say="Next."))).rung == "mask"
    with pytest.raises(CannotFit):
        await one.fit(long(say=words(WINDOW)))
    assert not model.prompts


@each_api
@pytest.mark.parametrize("pointed", [True, False])
async def test_another_worker_reuses_the_same_bytes(one, other, model, api, pointed):
    first = await one.fit(long(api=api))
    grown = conversation(api, [*rounds(20), Step("user", "Next."), Step("assistant", "Done.")], "More.", "New date.")
    scope, pointer = (SCOPE, first.pointer) if pointed else (Scope("caller", "coder", "unnamed"), None)
    second = await other.fit(grown, scope=scope, pointer=pointer)
    assert (
        raw_items(api, second.conversation.body)[grown.lead : -2]
        == raw_items(api, first.conversation.body)[grown.lead :]
    )
    assert (first.fresh, second.fresh, second.variant, len(model.prompts)) == (True, False, first.variant, 1)
    assert "New date." in in_view(second.conversation)


async def test_moved_cache_marks_and_an_amended_last_message_change_nothing(one, other):
    first = await one.fit(conv := long(api="messages"))
    items = list(conv.body["messages"])
    items[2] = {"role": "user", "content": [{"type": "text", "text": items[2]["content"], "cache_control": {}}]}
    items[-1] = {"role": "user", "content": [{"type": "text", "text": text} for text in ("Next.", "And this.")]}
    second = await other.fit(conv.with_items(items))
    assert (second.fresh, second.variant) == (False, first.variant)
    assert second.conversation.items[-1].raw == items[-1]


async def test_each_extension_reads_the_last_summary_and_the_new_span_only(one, other, model):
    pointer, variants = None, set()
    for count in range(12, 45):
        compacted = await (one, other)[count % 2].fit(long(count, say=f"Please do part {count}."), pointer=pointer)
        assert facts_kept(compacted) == {f"FACT-{n}x" for n in range(count)}
        assert compacted.fresh == (compacted.variant not in variants)
        assert compacted.after <= (0.75 * WINDOW if compacted.fresh else WINDOW)
        pointer = compacted.pointer
        variants.add(compacted.variant)
    assert 2 < len(model.prompts) < len(variants)
    assert all(prompt.text.count("<notes>") == 1 for prompt in model.prompts[1:])
    asked = [line for prompt in model.prompts for line in prompt.text.splitlines() if line.startswith("<user>")]
    assert len(asked) == len(set(asked))


@each_api
@pytest.mark.parametrize("seed", range(3))
async def test_a_growing_history_is_valid_at_every_turn(one, api, seed):
    whole, pointer = read(api, history(api, seed, turns=14, words=150, result_words=900, images=False)), None
    for end in (cut for cut in whole.cuts() if whole.items[cut].role == "assistant"):
        compacted = await one.fit(whole.with_items(raw_items(api, whole.body)[:end]), pointer=pointer)
        assert problems(api, compacted.conversation.body) == []
        assert compacted.conversation.total(TOKENS) == compacted.after <= WINDOW
        pointer = compacted.pointer
    assert pointer


async def test_a_bridge_made_a_few_turns_early_serves_the_switch_without_a_call(one, other, model):
    bridge = await one.fit(long(say="Please do part 20."), window=WINDOW + 300)
    compacted = await other.fit(long(25), pointer=bridge.pointer)
    assert (compacted.fresh, len(model.prompts), len(facts_kept(compacted))) == (True, 1, 25)


@pytest.mark.parametrize("changed", [1, 21, 39])
async def test_an_edited_history_gets_no_summary_of_what_it_lacks(one, changed):
    first = await one.fit(long())
    steps = rounds(20)
    steps[changed] = Step("assistant", words(400))
    compacted = await one.fit(conversation("chat", steps, say="Next."), pointer=first.pointer)
    assert facts_kept(compacted) == facts_kept(first) - {f"FACT-{changed // 2}x"}


@pytest.mark.parametrize("continues", [True, False])
async def test_a_sliding_window_keeps_its_summary_only_if_it_continues_the_messages(one, other, model, continues):
    pointer = (await one.fit(long(say="Please do part 20."))).pointer
    for first in (1, 2):
        conv = conversation("chat", rounds(20, first=first), say=f"Please do part {20 + first}.")
        compacted = await other.fit(conv, pointer=pointer, continues=lambda messages: continues)
        pointer = compacted.pointer
        assert facts_kept(compacted) == {f"FACT-{n}x" for n in range(0 if continues else first, 20 + first)}
    assert len(model.prompts) == (1 if continues else 3)


async def test_a_compaction_is_renewed_before_the_history_takes_the_room_of_the_passages(one):
    pointer, fresh = None, []
    for count in range(20, 32):
        compacted = await one.fit(long(count, say=f"Please do part {count}."), pointer=pointer, passages=2400)
        assert compacted.after < WINDOW * 0.85
        pointer, fresh = compacted.pointer, [*fresh, compacted.fresh]
    assert 1 < sum(fresh) < 6


async def test_the_summary_in_a_record_of_the_first_release_is_carried_on(one, other, model, redis):
    pointer = (await one.fit(long(say="Please do part 20."))).pointer.partition("_")[0]
    (key,) = await stored(redis)
    dump = json.loads((Path(__file__).parent / "format_1" / "compaction.json").read_text())
    old, new = json.loads(next(iter(dump.values()))["value"]), json.loads(await call(redis, "GET", key))
    old |= {name: new[name] for name in ("window", "covers", "start", "summarised")}
    old["summary"]["summary"] += " FACT-released"
    await call(redis, "SET", key, json.dumps(old))
    extended = await other.fit(long(40), pointer=pointer)
    assert facts_kept(extended) >= {"FACT-released", "FACT-39x"} and "FACT-5x" not in model.prompts[-1].text


async def test_a_rewound_history_gets_no_summary_of_its_future(one):
    first = await one.fit(long())
    assert len(facts_kept(await one.fit(long(15), pointer=first.pointer))) == 15


async def test_a_branch_with_another_giant_result_shows_its_own(one):
    def ending_in(mark):
        tools = (ToolUse("run", {}, f"{mark} {words(9000)}"),)
        return conversation("chat", [*rounds(20), Step("user", "Run it."), Step("assistant", "", tools)])

    first = await one.fit(ending_in("FACT-left"))
    compacted = await one.fit(ending_in("FACT-right"), pointer=first.pointer)
    assert facts_kept(compacted) ^ facts_kept(first) == {"FACT-left", "FACT-right"}
    assert len(one.model.prompts) == 1


async def test_a_slightly_different_window_finds_the_same_result(one, other):
    await one.fit(long())
    assert not (await other.fit(long(), window=WINDOW - 50)).fresh


async def test_one_caller_never_gets_anothers(one, model):
    first = await one.fit(long())
    assert (await one.fit(long(), scope=Scope("stranger", "coder", "s1"), pointer=first.pointer)).fresh
    assert len(model.prompts) == 2


async def test_racing_requests_on_two_workers_make_one(one, other, model):
    results = await asyncio.gather(*((one, other)[n % 2].fit(long(say=f"Ask {n}.")) for n in range(10)))
    assert (len(model.prompts), sum(each.fresh for each in results), len({each.variant for each in results})) == (
        1,
        1,
        1,
    )
    assert [each.conversation.items[-1].text for each in results] == [f"Ask {n}." for n in range(10)]


async def test_a_summary_outlives_its_cancelled_request_and_serves_the_next_turn(one, model):
    model.gate = asyncio.Event()
    request = asyncio.create_task(one.fit(long(say="Please do part 20.")))
    await eventually(lambda: model.running)
    request.cancel()
    later = asyncio.create_task(one.fit(long(21)))
    await asyncio.sleep(0.05)
    model.gate.set()
    assert (len(facts_kept(await later)), len(model.prompts)) == (21, 1)


async def test_closing_ends_the_calls_and_frees_the_lock(one, model, redis):
    model.gate = asyncio.Event()
    request = asyncio.create_task(one.fit(long()))
    await eventually(lambda: model.running)
    await one.compactions.close()
    await asyncio.wait([request])
    assert (model.running, await call(redis, "KEYS", "*lock*")) == (0, [])


@pytest.mark.parametrize("failure", [Answer("I cannot help."), RuntimeError("a fault of ours")])
async def test_a_continuation_is_reused_and_then_upgraded_by_a_real_summary(one, model, failure):
    model.script = [failure]
    first = await one.fit(long(say="Please do part 20."))
    assert first.continued
    assert (await one.fit(long(21), pointer=first.pointer)).variant == first.variant
    upgraded = await one.fit(long(26), pointer=first.pointer)
    assert (upgraded.rung, len(facts_kept(upgraded))) == ("summary", 26)


async def test_a_record_has_a_version_and_an_expiry_and_is_forgotten_on_every_worker(one, other, redis, keys):
    await one.fit(long())
    (key,) = await stored(redis)
    assert json.loads(await call(redis, "GET", key))["v"] == 1
    assert 0 < await call(redis, "TTL", key) <= 600
    await other.fit(long(), scope=(second := Scope("caller", "coder", "s2")))
    await index.forget(redis, keys, second.session)
    assert not await stored(redis)
    assert (await one.fit(long())).fresh


async def test_with_no_ttl_nothing_reaches_redis_and_the_worker_still_reuses(one, redis):
    await one.fit(long(), ttl=0)
    assert not (await one.fit(long(), ttl=0)).fresh
    assert await call(redis, "KEYS", "*") == []
    one.compactions.cache.forget(SCOPE.session)
    assert (await one.fit(long(), ttl=0)).fresh


async def test_it_works_on_without_redis(one, redis):
    await one.fit(long())
    await redis.close()
    assert not (await one.fit(long())).fresh
    assert [(await one.fit(long(30))).fresh for _ in range(2)] == [True, False]


@pytest.mark.parametrize(
    "value", ["{", '{"v": 2}', '{"v": 1, "window": 4000, "rung": "mask", "covers": 40, "start": 99}']
)
async def test_a_corrupt_record_is_replaced(one, other, redis, value):
    first = await one.fit(long())
    await call(redis, "SET", (await stored(redis))[0], value)
    assert facts_kept(await other.fit(long(), pointer=first.pointer)) == facts_kept(first)


async def test_lone_surrogates_survive_the_store(one, other):
    conv = conversation("chat", [Step("user", "Half an emoji: \ud83d"), *rounds(20)], say="Next.")
    await one.fit(conv)
    compacted = await other.fit(conv)
    assert not compacted.fresh
    assert "Half an emoji: \ud83d" in in_view(compacted.conversation)


@pytest.mark.parametrize(("ttl", "held"), [(3000, 1), (0, 2)], ids=["in Redis", "nowhere else"])
async def test_a_worker_lets_go_of_an_idle_result_only_if_redis_has_it(redis, keys, model, ttl, held):
    now = time.time()
    worker = Worker(redis, keys, model, lambda: now)
    first = await worker.fit(long(), ttl=ttl)
    now += IDLE_SECONDS
    await worker.fit(long(), scope=Scope("another caller", "coder", "s2"), ttl=ttl)
    assert len(worker.compactions.cache._recipes) == held
    again = await worker.fit(long(), pointer=first.pointer, ttl=ttl)
    assert again.conversation.body == first.conversation.body and not again.fresh


async def test_a_session_that_stays_keeps_its_compaction_though_the_whole_history_would_fit(one, other):
    first = await one.fit(long(say="Please do part 20."))
    options = {"pointer": first.pointer, "window": 3 * WINDOW}
    assert (await other.fit(long(21), stay=True, **options)).variant == first.variant
    assert (await other.fit(long(21), **options)).variant == ""
    assert (await other.fit(long(2), stay=True, **options)).variant == "", "the client has replaced its history"


async def test_the_details_account_for_every_item(one):
    masked = await one.fit(conv := conversation("chat", rounds(10, prose=20, output=900), say="Next."))
    marks = in_view(masked.conversation).count("[removed: ")
    assert (masked.details.method, masked.details.dropped, masked.details.masked) == ("mask", 0, marks)
    assert masked.details.kept == len(conv.items) - conv.lead - marks

    summarised = await one.fit(conv := long())
    assert (summarised.details.method, summarised.details.masked) == ("summary", 0)
    assert summarised.details.dropped == summarised.start - conv.lead > 20
    assert summarised.conversation.items[-summarised.details.kept :] == conv.items[summarised.start :]


async def test_waiting_for_another_worker_spends_none_of_the_requests_time_and_outlasts_an_error(one, other, model):
    model.gate, budgets = asyncio.Event(), other.watch_claims(failing={2})
    making = asyncio.create_task(one.fit(long()))
    await eventually(lambda: model.running)
    with TimeBudget() as request:
        waiting = asyncio.create_task(other.fit(long()))
        await eventually(lambda: len(budgets) >= 3)
        model.gate.set()
        assert [each.fresh for each in await asyncio.gather(making, waiting)] == [True, False]
    assert len(model.prompts) == 1
    assert budgets[0] is request and all(budget not in (request, None) for budget in budgets[1:])


async def test_a_worker_that_loses_redis_while_it_waits_makes_its_own(one, other, model):
    model.gate, other.model = asyncio.Event(), EchoModel()
    making = asyncio.create_task(one.fit(long()))
    await eventually(lambda: model.running)
    other.watch_claims(failing=range(2, 1000))
    assert (await other.fit(long())).fresh
    model.gate.set()
    await making


async def test_stored_compactions_stay_within_the_history_limit(redis, keys, model):
    worker = Worker(redis, keys, model, settings={"history_limit": "10KB"})
    for first in range(0, 600, 50):
        await worker.fit(conversation("chat", rounds(20, first=first), say="Next."))

    async def within_limit():
        return 0 < sum([await call(redis, "STRLEN", key) for key in await stored(redis)]) <= 10_240

    await eventually(within_limit)


@each_api
async def test_a_clients_own_compaction_fills_the_window_and_a_model_reads_all_the_rest(one, redis, model, api):
    conv = conversation(api, rounds(30, prose=20, output=300), say="Summarise.")
    assert (await one.fit(conv, ttl=0)).rung == "mask"
    whole = await one.fit(conv, whole_window=True, pointer="given")
    assert (whole.rung, whole.pointer, len(facts_in(model.prompts[0].text))) == ("summary", "given", 30)
    assert 0.9 * WINDOW < whole.after <= WINDOW and problems(api, whole.conversation.body) == []
    assert not await stored(redis)


@pytest.mark.parametrize("answers", [True, False])
async def test_a_history_that_a_client_wrote_into_one_message_is_summarised_in_the_middle(one, model, answers):
    model.script = [] if answers else [Answer("No.")]
    said = "\n".join(f"[{step.role}]: {step.text}" for step in rounds(40))
    conv = conversation("chat", [], say=f"<conversation>\n{said}\n</conversation>\nWrite the summary.")
    whole = await one.fit(conv, whole_window=True)
    text = whole.conversation.items[-1].text
    assert text.startswith("<conversation>\n[user]: Please do part 0.") and text.endswith("Write the summary.")
    assert 0.7 * WINDOW < whole.after <= WINDOW
    assert (len(facts_kept(whole)) == 40, whole.continued) == (answers, not answers)


async def test_shorter_tool_descriptions_alone_are_a_compaction_that_lasts(one, other, model):
    def with_tools(conv):
        about = f"Does a job. {words(300)}"
        tools = [{"type": "function", "function": {"name": f"tool_{n}", "description": about}} for n in range(20)]
        return conv.with_fields(tools=tools)

    first = await one.fit(with_tools(long(1, say="Please do part 1.")))
    second = await other.fit(conv := with_tools(long(2)), pointer=first.pointer)
    assert (first.details.method, second.variant, second.fresh) == ("tools", first.variant, False)
    assert second.conversation.items == conv.items and not model.prompts


async def test_a_compaction_made_ahead_stores_nothing_when_its_summary_runs_out_of_time(one, model, redis):
    model.gate, hurried = asyncio.Event(), SummaryLimits(deadline=0.01)
    with pytest.raises(CannotFit):
        await one.fit(long(), ahead=True, limits=hurried)
    assert not await stored(redis)
    assert (await one.fit(long(), limits=hurried)).continued
