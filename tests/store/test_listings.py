import pytest

from litellm_context_relay.accounts.store import AccountStore
from litellm_context_relay.admin.listings import Listings
from litellm_context_relay.core.records import Scope
from litellm_context_relay.events.event import Event
from litellm_context_relay.events.listing import EventFilter, EventListing
from litellm_context_relay.events.store import EventStore
from litellm_context_relay.handoff.record import Handoff
from litellm_context_relay.handoff.store import HandoffStore
from litellm_context_relay.sessions.forgetting import Forgetting
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.codec import encode
from litellm_context_relay.store.connect import connect
from tests.support.redis_servers import HOST, cluster
from tests.support.store import call

pytestmark = pytest.mark.anyio


async def add_events(redis, keys, times, **fields):
    batch = Batch()
    for at in times:
        EventStore(keys).append(batch, encode(Event(at=at, kind="turn", **fields)))
    await redis.send(batch)


async def event_page(redis, keys, limit, cursor=None, **wanted):
    return await EventListing(redis, EventStore(keys)).page(EventFilter(**wanted), limit, cursor)


async def add_handoffs(redis, keys, combo, sessions):
    batch, store = Batch(), HandoffStore(redis, keys)
    text = dict.fromkeys(("from_account", "summary", "task_progress", "model"), "x")
    rest = {"key_decisions": (), "active_entities": (), "message_count": 1, "warning_threshold_pct": 0.85}
    for session in sessions:
        handoff = Handoff(session_id=session, combo_name=combo, generated_at=0, expires_at=1, **text, **rest)
        store.put(batch, Scope("caller", combo, session), "main", handoff, 600)
    await redis.send(batch)


async def all_handoffs(listings, limit, combo=None):
    found, cursor = await listings.handoffs(limit, None, combo)
    while cursor:
        page, cursor = await listings.handoffs(limit, cursor, combo)
        assert len(page) <= limit
        found += page
    return sorted(handoff.session_id for handoff in found)


async def test_pages_of_events_neither_skip_nor_repeat_while_new_ones_arrive(redis, keys):
    await add_events(redis, keys, range(250))
    found, cursor = await event_page(redis, keys, 70)
    while cursor:
        await add_events(redis, keys, [1000 + len(found)])
        page, cursor = await event_page(redis, keys, 70, cursor)
        found += page
    assert [event.at for event in found] == list(reversed(range(250)))


async def test_a_filter_matches_the_whole_field_and_passes_over_damaged_entries(redis, keys):
    await add_events(redis, keys, [1], session="one")
    await add_events(redis, keys, [2], session="one-more", reason='"session":"one"')
    await call(redis, "LPUSH", EventStore(keys).key, '"session":"one" and no JSON')
    found, cursor = await event_page(redis, keys, 10, session="one")
    assert ([event.at for event in found], cursor) == ([1], None)


@pytest.mark.parametrize("limit", [1, 7, 30, 200])
async def test_pages_of_handoffs_give_each_once(redis, keys, limit):
    sessions = sorted(f"s{n}" for n in range(30))
    await add_handoffs(redis, keys, "openai/*", sessions)
    await add_handoffs(redis, keys, "openai/other", ["z"])
    assert await all_handoffs(Listings(redis, keys), limit, "openai/*") == sessions
    assert await all_handoffs(Listings(redis, keys), limit) == [*sessions, "z"]


async def test_a_page_looks_at_only_a_part_of_a_large_redis(redis_server, keys):
    redis_server.client.flushall()
    redis_server.client.eval("for n = 1, 70000 do redis.call('SET', n, 1) end", 0)
    redis = connect(redis_server.url, None)
    await add_handoffs(redis, keys, "coder", ["a", "b", "c"])
    assert (await Listings(redis, keys).handoffs(50))[1] is not None
    assert await all_handoffs(Listings(redis, keys), 50) == ["a", "b", "c"]


async def check_forget(redis, keys):
    listings, batch = Listings(redis, keys), Batch()
    for session in ("a.c", "a.c-2", "abc"):
        await add_events(redis, keys, [1, 2], session=session)
        await add_handoffs(redis, keys, "coder", [session])
        AccountStore(keys).mark_too_large(batch, "spare", f"{session} caller main", 100)
    await redis.send(batch)

    assert await Forgetting(redis, keys).forget("a.c", ["work", "spare"], 0) == 4
    assert await EventListing(redis, EventStore(keys)).sessions() == {"a.c-2", "abc"} and not await listings.knows(
        "a.c"
    )
    assert await all_handoffs(listings, 1) == ["a.c-2", "abc"]
    assert await Forgetting(redis, keys).forget("a.c", ["work", "spare"], 0) == 0
    assert await Forgetting(redis, keys).forget("abc", ["spare"], 0, Scope("another", "coder", "abc")) == 0
    assert await Forgetting(redis, keys).forget("abc", ["spare"], 0, Scope("caller", "coder", "abc")) == 2
    assert await all_handoffs(listings, 1) == ["a.c-2"]


async def test_forget_takes_one_session_out_of_what_all_share(redis, keys):
    await check_forget(redis, keys)


async def test_listing_and_forgetting_work_across_a_cluster(tmp_path, keys):
    with cluster(tmp_path) as nodes:
        await check_forget(connect(None, {"startup_nodes": [{"host": HOST, "port": nodes[0].port}]}), keys)
