"""A proxy that is told to stop."""

import json

from tests.support.rig import ProxySetup, eventually, proxy


@proxy(ProxySetup())
def test_a_stopping_proxy_stores_its_last_turn_and_gives_up_its_locks(rig):
    talk, server = rig.conversation(), rig.fleet.proxies[0]
    rig.set("a", used=0.9, summary_fault="hang")
    assert talk.say().account == "a"
    eventually(rig.summaries)
    assert rig.redis_keys("lock:handoff")
    rig.set("a", used=0.1)
    other = rig.conversation(session="other")
    assert [other.say().account for _ in range(3)] == ["a"] * 3

    server.process.terminate()
    server.process.wait(60)
    rig.set("a", summary_fault=None)
    (key,) = (key for key in rig.redis_keys("session") if "{other}" in key)
    assert [json.loads(thread)["turns"] for thread in rig.redis.hvals(key)] == [3]
    assert not rig.redis_keys("lock:handoff") and "Traceback" not in server.output()
