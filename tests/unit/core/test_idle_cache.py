import random

from litellm_context_relay.core.idle_cache import IDLE_SECONDS, IdleCache


def test_an_entry_lasts_while_it_is_recent_and_is_gone_when_it_is_long_idle():
    rng, now, capacity = random.Random(1), 0.0, 8
    recent, uses, outcomes = IdleCache(capacity, lambda: now), [], set()
    for _ in range(3000):
        now += rng.uniform(0, IDLE_SECONDS / 5)
        key = int(rng.expovariate(0.1))
        last = next((at for at in reversed(range(len(uses))) if uses[at][0] == key), None)
        found = recent.get(key)
        if last is not None:
            idle, others = now - uses[last][1], len({other for other, _ in uses[last + 1 :]})
            if idle < IDLE_SECONDS and others < capacity:
                assert found == -key
                outcomes.add("kept")
            elif idle > 4 * IDLE_SECONDS or others > 2 * capacity:
                assert found is None
                outcomes.add("gone")
        recent.put(key, -key)
        uses.append((key, now))
    assert outcomes == {"kept", "gone"}


def test_one_long_history_fits_wherever_the_generations_turn():
    for earlier in range(10):
        recent = IdleCache(10)
        for key in range(-earlier, 10):
            recent.put(key, key)
        assert [recent.get(key) for key in range(10)] == list(range(10))
