"""What format version 1 wrote still opens. `tests.support.record_store` made the fixtures, and adds new kinds."""

import ast
import json
from pathlib import Path

import pytest

from litellm_context_relay import store, wire
from litellm_context_relay.accounts import store as accounts
from litellm_context_relay.accounts.account import Account, Route
from litellm_context_relay.accounts.declared import Counters
from litellm_context_relay.accounts.orders import Orders, OrderStore
from litellm_context_relay.accounts.state import Cooldown, Limits, Reading
from litellm_context_relay.admin.listings import Listings
from litellm_context_relay.compaction.recipe import Recipe
from litellm_context_relay.config.account import AccountSettings, DeclaredQuota
from litellm_context_relay.config.settings import read_settings
from litellm_context_relay.core.records import Fault, Scope
from litellm_context_relay.events.event import Event
from litellm_context_relay.events.listing import EventFilter
from litellm_context_relay.handoff.record import Backoff, Handoff
from litellm_context_relay.handoff.store import HandoffStore, KeptText
from litellm_context_relay.planning.history import Point
from litellm_context_relay.replay.blobs import Owner
from litellm_context_relay.replay.chains import ChainItem, ChainPointer, ChainStore
from litellm_context_relay.sessions import index
from litellm_context_relay.sessions.forgetting import Forgetting
from litellm_context_relay.sessions.store import ThreadStore
from litellm_context_relay.sessions.stored_text import StoredText
from litellm_context_relay.sessions.thread import Thread
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.codec import decode, encode

pytestmark = pytest.mark.anyio

FIXTURES = Path(__file__).with_name("format_1")
DUMPS = {path.stem: json.loads(path.read_text()) for path in FIXTURES.glob("*.json")}
RECORDS = {
    "backoff": Backoff,
    "blobs": Owner,
    "chain": ChainItem,
    "compaction": Recipe,
    "cooldown": Cooldown,
    "decision": Event,
    "events": Event,
    "file": Owner,
    "first_turns": Event,
    "history": Point,
    "latest": Event,
    "handoff": Handoff,
    "kept": KeptText,
    "limits": Limits,
    "quota": Reading,
    "item": ChainPointer,
    "response": ChainPointer,
    "session": Thread,
    "trail": Thread,
}
PLAIN = {"count", "index", "lock", "orders", "orphans", "report", "sessions", "steered", "text", "too_large", "use"}
"""Numbers, names and tokens, which are not decoded."""


def values(kind):
    found = [list(entry["value"]) if entry["type"] == "zset" else entry["value"] for entry in DUMPS[kind].values()]
    return [raw for v in found for raw in (v.values() if isinstance(v, dict) else v if isinstance(v, list) else [v])]


def holds(new, old):
    """Fields may have been added, at any depth."""
    if isinstance(old, dict):
        return isinstance(new, dict) and all(name in new and holds(new[name], old[name]) for name in old)
    if isinstance(old, list):
        return isinstance(new, list) and len(new) == len(old) and all(map(holds, new, old))
    return new == old


def test_every_kind_of_key_has_a_fixture():
    sources = Path(store.__file__).parents[1].rglob("*.py")
    calls = [node for path in sources for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Call)]
    kinds = [call.args[0] for call in calls if ast.unparse(call.func).endswith(("keys.key", "keys.scoped"))]
    named = {kind.value for kind in kinds if isinstance(kind, ast.Constant)} | set(accounts._KINDS.values())
    assert named == set(DUMPS) == set(RECORDS) | PLAIN
    assert [ast.unparse(kind) for kind in kinds if not isinstance(kind, ast.Constant)] == ["kind"]  # those of _KINDS


@pytest.mark.parametrize("kind", RECORDS)
def test_a_record_opens_with_nothing_lost(kind):
    assert values(kind)
    for raw in values(kind):
        record = decode(RECORDS[kind], raw)
        assert record is not None and holds(json.loads(encode(record)), json.loads(raw)), raw


async def restore(redis, *dumps):
    batch = Batch()
    for key, entry in (pair for dump in dumps for pair in dump.items()):
        value = entry["value"]
        match entry["type"]:
            case "string":
                batch.add("SET", key, value)
            case "list":
                batch.add("RPUSH", key, *value)
            case "hash":
                batch.add("HSET", key, *(word for pair in value.items() for word in pair))
            case "zset":  # The index's scores are expiry times, which must not pass.
                batch.add("ZADD", key, *(word for member in value for word in (10**14, member)))
    await redis.send(batch)


@pytest.fixture
async def restored(redis):
    await restore(redis, *DUMPS.values())
    return redis


@pytest.fixture
def scope():
    (key,) = (key for key in DUMPS["handoff"] if "{main}" in key)
    return Scope(key.split(":")[4], "coder", "main")


async def test_the_accounts_and_the_orders_are_found_where_they_were_put(restored, keys):
    batch, known, orders = Batch(), accounts.AccountStore(keys), OrderStore(keys)
    declared = AccountSettings(quota=(DeclaredQuota("requests", 1000, 5 * 3600),))
    states, ordered = known.read(batch, ["coder.a", "coder.b"]), orders.read(batch)
    counted = Counters(keys).read(batch, Route(Account("coder.a", "coder", "openai", "m", settings=declared)), 0)
    used, too_large = orders.read_session_use(batch, "main", "coder"), known.count_too_large(batch, "coder.b", 0)
    await restored.send(batch)
    a, b = states()
    assert (a.cooldown.fault, a.reading.windows[0].used, b.limits.refused > 2000) == (Fault.SPENT, 1, True)
    assert ordered() == Orders(frozenset({"coder.b"}), {"coder": "coder.c"}, {"coder": "observe"})
    assert counted()[0].used > 0 and used.value == "coder.c" and too_large.value == 1


async def test_a_session_is_found_with_its_handoff_and_can_be_forgotten(restored, keys, scope):
    batch, threads, handoffs = Batch(), ThreadStore(keys), HandoffStore(restored, keys)
    read = threads.read_session(batch, threads.session_key(scope, ""))
    await restored.send(batch)
    (thread,) = read()
    handoff, _ = await handoffs.read(scope, thread.due.name)
    assert handoff.summary in await handoffs.read_kept(scope, thread.kept.digest)
    decision, *_ = await Listings(restored, keys).latest(EventFilter(session="main"))
    assert decision.account == thread.account == "coder.b"
    assert set(DUMPS["compaction"]) <= set(await index.members(restored, keys, "main"))
    await Forgetting(restored, keys).forget("main", ["coder.b"], 0)
    assert await handoffs.read(scope, thread.due.name) == (None, None)


async def test_every_response_leads_to_its_whole_history(restored, keys, scope):
    chains, batch = ChainStore(restored, keys, StoredText(restored, keys, read_settings(None))), Batch()
    reads = [chains.read_pointer(batch, scope, key.rpartition(":")[2]) for key in DUMPS["response"]]
    await restored.send(batch)
    pointers = [read() for read in reads]
    histories = [await chains.load(scope, pointer.place, pointer.tip) for pointer in pointers]
    longest = max(histories, key=len)
    assert "Größe: 5 €" in str(longest[0].item) and longest[-1].account == "coder.b"


async def test_a_chain_with_repeated_items_opens_whole(redis, keys):
    dump = json.loads((FIXTURES / "variants" / "changing_first_message.json").read_text())
    await restore(redis, dump)
    (pointer,) = (p for entry in dump.values() if (p := decode(ChainPointer, entry["value"])) and p.joined)
    chains = ChainStore(redis, keys, StoredText(redis, keys, read_settings(None)))
    items = await chains.load(Scope("caller", "coder", "session"), pointer.place, pointer.tip)
    assert len(items) == 7 and items[0].item["content"] == "It is 2 o'clock."
    assert [each.item["content"][:11] for each in items[1::2]] == ["Question 0.", "Question 1.", "Question 2."]


def test_a_history_keeps_the_digests_under_which_it_was_stored():
    call = {"id": "c", "type": "function", "function": {"name": "read", "arguments": "{}"}}
    messages = [
        {"role": "system", "content": "Be brief."},
        {"role": "user", "content": "Fix é."},
        {"role": "assistant", "content": None, "tool_calls": [call]},
        {"role": "tool", "tool_call_id": "c", "content": "text"},
    ]
    conv = wire.read("chat", {"messages": messages})
    assert (conv.system_digest, conv.digest(1), conv.prefix(4)) == (
        "213c22ed7234eb11116e1e88f314c73c",
        "e490ef87bff7d2cf42f2eec4a8829c0f",
        "0361bca1379d0f5e337ed5e2f3104ed6",
    )
