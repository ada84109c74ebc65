"""docs/redis.md: its redis-cli lines are run, and its claims about stored text and sizes are checked."""

import re
import subprocess
from pathlib import Path

import pytest
import yaml

from tests.support.conversation import prose
from tests.support.deployment import kinds
from tests.support.operating import BEHIND_A_GATEWAY, bare_environment, stored_text
from tests.support.rig import Account, combo, eventually, on, proxy

REPOSITORY = Path(__file__).parents[2]
DOC = (REPOSITORY / "docs" / "redis.md").read_text()
OPERATIONS = (REPOSITORY / "docs" / "operations.md").read_text()
KEY_ROWS = re.findall(r"^\| `(\w+)[^|]*` \| (\w+) \| ([^|]+) \| [^|]+ \| `(redis-cli .+)` \|$", DOC, re.MULTILINE)
DOCUMENTED = {kind for kind, *_ in KEY_ROWS}
SLOW_TO_APPEAR = {"orphans"}
ONLY_READ = {"decision"}
FIRST = re.search(r"^first\(\).*", DOC, re.MULTILINE)[0]
CLEAN_UP = re.search(r"^redis-cli --scan .* DEL .*", OPERATIONS, re.MULTILINE)[0]
NO_TEXT = yaml.safe_load(re.search(r"```yaml\n(callback_settings:.*?)```", DOC, re.DOTALL)[1])
SMALL = Account(window=12_000)

pytestmark = proxy(BEHIND_A_GATEWAY)


@pytest.fixture
def redis(rig):
    """Emptied, so that all that is found is this test's own."""
    rig.redis.flushall()
    return rig.redis


def shell(rig, line, home):
    for example, ours in {"coder": rig.name, ":work": f":{rig.id('a')}", ":spare": f":{rig.id('c')}"}.items():
        line = line.replace(example, ours)
    script = f'redis-cli() {{ command redis-cli -p {rig.redis_server.port} "$@"; }}\n{FIRST}\n{line}'
    return subprocess.check_output(["bash", "-c", script], env=bare_environment(home), text=True).strip()


def make_every_kind_of_key(rig):
    """It leaves a summary call hanging on b, for the lock."""
    talk = rig.conversation(session="billing", prompt_cache_key="k", include=["reasoning.encrypted_content"])
    talk.work(20)
    rig.set("a", used=0.9)
    talk.say()
    eventually(rig.handoffs)
    rig.set("a", used=1)
    assert "handoff" in talk.say().actions
    rig.conversation(session=None).say([{"type": "input_file", "file_id": "file-1"}])

    rig.set("b", used=0.9)
    rig.conversation(session="waiting").say()
    eventually(lambda: any(h["sessionId"] == "waiting" for h in rig.handoffs()))
    rig.set("b", summary="no JSON")
    rig.conversation(session="failing").say()
    eventually(lambda: rig.redis_keys("backoff"))

    rig.set("b", used=0.1, window=15_000, summary=None)
    assert "compacted" in talk.say().actions
    rig.set("b", used=0.9, summary_fault="hang")
    rig.conversation(session="hanging").say()
    eventually(lambda: any("hanging" in key for key in rig.redis_keys("lock")))
    rig.admin("use", {"combo": rig.name, "account": rig.id("b"), "session": "billing"}).raise_for_status()
    rig.admin("disable", {"account": rig.id("a")}).raise_for_status()


@on("responses")
@combo(a=Account(info={"context_relay": {"quota": {"requests": 1000, "window": "1h"}}}), b=Account(), c=SMALL)
def test_each_documented_key_has_its_type_and_life_and_is_read_by_its_line(rig, redis, tmp_path):
    try:
        make_every_kind_of_key(rig)
        eventually(lambda: kinds(redis.scan_iter()) >= DOCUMENTED - SLOW_TO_APPEAR)
        keys = {key.split(":")[1]: key for key in redis.scan_iter()}
        assert set(keys) <= DOCUMENTED
        for kind, stored_as, life, line in (row for row in KEY_ROWS if row[0] in keys):
            left = redis.ttl(keys[kind])
            assert redis.type(keys[kind]) == stored_as and (left == -1) == (life == "no expiry"), kind
            if fixed := re.fullmatch(r"(\d+) ([hd])(, or .*)?", life):
                assert left == pytest.approx(int(fixed[1]) * {"h": 3600, "d": 86400}[fixed[2]], abs=240), kind
            printed = shell(rig, line, tmp_path)
            assert printed and not printed.startswith(("ERR", "WRONGTYPE")), line
    finally:
        rig.set("b", summary_fault=None)
    eventually(lambda: not any("hanging" in key for key in rig.redis_keys("lock")))
    redis.set("another:key", 1)
    shell(rig, CLEAN_UP, tmp_path)
    assert redis.exists("another:key") and not kinds(redis.scan_iter("context_relay:*")) & {
        "orders",
        "session",
        "chain",
    }


def test_every_kind_of_key_that_has_a_fixture_is_documented():
    assert {
        path.stem for path in (REPOSITORY / "tests" / "store" / "format_1").glob("*.json")
    } == DOCUMENTED | ONLY_READ


@on("responses")
@combo(a=Account(), b=SMALL, settings=NO_TEXT["callback_settings"]["context_relay"])
def test_the_documented_settings_store_no_text(rig, redis):
    talk = rig.conversation().user("The plan is SECRET-plan.").assistant("Noted.")
    talk.work(20)
    rig.set("a", used=0.9)
    talk.say()
    rig.set("a", used=1)
    assert "compacted" in talk.say().actions and "SECRET-plan" in rig.last().text
    assert rig.name in stored_text(redis) and not re.search("SECRET|FACT-|Take step", stored_text(redis))


@combo(a=Account(), b=Account(window=32_000))
def test_the_sizes_are_as_documented(rig, redis):
    def kilobytes(*kinds):
        keys = [key for kind in kinds for key in redis.scan_iter(f"context_relay:{kind}*") if key.split(":")[1] == kind]
        return sum(redis.memory_usage(key, samples=0) for key in keys) / 1000

    def after_turns(turns, **options):
        redis.flushall()
        talk = rig.conversation(**options)
        for _ in range(turns):
            talk.say()
            rig.admin("orders")  # which sends the writes that the worker has gathered
        return kilobytes("session", "trail", "latest", "index", "response", "blobs") / (turns if options else 1)

    measured = {"A session with an id": after_turns(10), "Each turn without an id": after_turns(10, session=None)}
    measured["An event"] = kilobytes("first_turns")
    measured["Each Responses turn"] = after_turns(10, api="responses")
    redis.flushall()
    rig.conversation(api="responses").say(prose(100_000))
    measured["A stored chain"] = eventually(lambda: kilobytes("chain"))
    talk = rig.conversation(session="long")
    talk.work(50, said=500, read=1500)
    rig.set("a", used=0.9, summary=f'{{"summary": "{prose(400)}"}}')
    talk.say()
    eventually(lambda: kilobytes("handoff") and kilobytes("compaction"))
    measured |= {"A handoff": kilobytes("handoff"), "A compaction": kilobytes("compaction")}

    print(*(f"{name}: {size:.1f} KB" for name, size in measured.items()), sep="\n")
    for name, size in measured.items():
        stated = re.search(rf"^\| {name}[^|]*\| ([\d.]+) KB", DOC, re.MULTILINE)
        assert size == pytest.approx(float(stated[1]), rel=0.5), name
