import json
import random
import sys
import tracemalloc

import pytest

from benchmarks.transcripts import Step
from litellm_context_relay.compaction import Ladder
from litellm_context_relay.compaction.files.excerpts import Excerpts
from litellm_context_relay.compaction.files.tracker import GAP, MOST_CHARACTERS, FileTracker
from litellm_context_relay.core.tokens import load_tokens
from tests.support.agent_work import AGENTS, ClaudeCode, CodeMode, Pi, source
from tests.support.summaries import conversation

TOKENS = load_tokens()
TEXT = "one = 1\ntwo = 2\nthree = 3"
each_agent = pytest.mark.parametrize("kind", AGENTS)


def passages(agent):
    conv = conversation("chat", agent.steps)
    return FileTracker(conv, len(conv.items)).passages


def known(agent):
    """All tracked text, with whatever a client prints round a file's lines."""
    return "\n".join(passage.text for passage in passages(agent))


def excerpts(agent, budget, in_view=()):
    conv = conversation("chat", agent.steps)
    return Excerpts(FileTracker(conv, len(conv.items)), conv.items, TOKENS).within(budget, in_view)


def numbered_file(name, lines):
    return "".join(f"{name} says line {n}.\n" for n in range(lines))


def having_read(kind=Pi, path="src/a.py"):
    agent = kind({path: TEXT + "\n"})
    agent.read(path)
    return agent


def act(agent, rng):
    path = rng.choice(sorted(agent.files))
    lines, draw = agent.files[path].splitlines(), rng.random()
    if draw < 0.03:
        agent.read(path)
    elif draw < 0.4:
        agent.read(path, rng.randint(1, len(lines) - 1), rng.randint(2, 25))
    elif draw < 0.93:
        old = "\n".join(lines[rng.randrange(1, len(lines) - 1) : -1][: rng.randint(1, 5)]).strip("\n")
        agent.edit(
            path, old, rng.choice(("", old + "\n")) + "\n".join(source(rng, rng.randint(1, 3)).split("\n")[1:-2])
        )
    elif draw < 0.96:
        agent.write(path, source(rng, 40))
    else:
        agent.files[path] = agent.files[path].replace("load", "fetch")
        agent.run(f"sed -i 's/load/fetch/g' {path}")


@each_agent
@pytest.mark.parametrize("seed", range(12))
def test_no_line_that_is_tracked_without_a_warning_has_left_its_file(kind, seed):
    rng = random.Random(seed)
    agent, checked = kind({f"src/{name}.py": source(rng, 60) for name in "ab"}), 0
    for _ in range(40):
        act(agent, rng)
        for passage in (each for each in passages(agent) if not each.changed_by):
            lines = {line for line in passage.text.split("\n") if "item_" in line and GAP not in line}
            checked += len(lines)
            assert lines <= set(agent.files[passage.paths[0]].split("\n"))
    assert checked > 100


@each_agent
@pytest.mark.parametrize("seed", range(5))
def test_a_file_that_was_read_whole_stays_exact_through_its_edits(kind, seed):
    rng = random.Random(seed)
    agent = kind({"src/a.py": source(rng, 60)})
    agent.read("src/a.py")
    for n in range(20):
        line = rng.choice([line for line in agent.files["src/a.py"].split("\n") if "item_" in line])
        agent.edit("src/a.py", line, rng.choice((f"{line}\n    item_added_{n} = 0", f"    item_changed_{n} = 1")))
        assert agent.files["src/a.py"].strip() in known(agent)


@each_agent
def test_edits_are_applied_in_place_and_a_refused_one_is_not(kind):
    agent = having_read(kind)
    agent.edit("src/a.py", "two = 2", "two = 22\nextra = 0")
    agent.edit("src/a.py", " = ", "=")
    assert "one = 1\ntwo = 22\nextra = 0\nthree = 3" in known(agent)


def test_several_reads_in_one_command_and_a_tool_that_we_do_not_know_give_text():
    agent = CodeMode({"src/b.py": numbered_file("b", 4)})
    program = f"text(await tools.exec_command({{cmd:{json.dumps('cat src/a.py' + chr(10) + 'nl -ba src/b.py')}}}))"
    listing = "".join(f"{n:>6}\t{line}\n" for n, line in enumerate(agent.files["src/b.py"].splitlines(), 1))
    agent.use("exec", {"input": program}, f"Script completed\nOutput:\n{TEXT}\n{listing}")
    agent.use("open_document", {"path": "c.md"}, numbered_file("c", 3))
    agent.edit("src/b.py", "line 2.", "goodbye")
    assert all(text.strip() in known(agent) for text in (TEXT, agent.files["src/b.py"], numbered_file("c", 3)))


def test_an_edit_leaves_the_same_text_in_another_file_alone():
    agent = Pi({"one/a.py": TEXT + "\n", "two/a.py": TEXT + "\n"})
    agent.read("one/a.py")
    agent.read("two/a.py")
    agent.edit("two/a.py", "two = 2", "changed")
    assert [passage.text.strip() for passage in passages(agent)] == [TEXT, agent.files["two/a.py"].strip()]


@pytest.mark.parametrize(
    "command",
    [
        "sed -i '' 's/1/2/' src/a.py",
        "cd src && echo x >> a.py",
        "find . -name '*.py' | xargs sed -i s/a/b/",
        "perl -pi -e 's/a/b/' src/*.py",
        "sed -i s/a/b/ src/*.py",
        "for f in $(ls); do sed -i s/a/b/ $f; done",
        "sed -i '' s/a/b/ src/{a,b}.py",
        "for f in a b; do sed -i '' s/a/b/ src/$f.py; done",
        "sed -i '' s/a/b/ `grep -rl one`",
        "python - <<'END'\nopen('src/a.py', 'w')\nEND",
        "cp other.py src/a.py",
        "cp backup/a.py src",
        "rm -rf src",
        "ls\nmv src/a.py b.py",
        "git checkout .",
        "git stash",
        "ruff format",
        "npx prettier --write .",
    ],
)
def test_a_command_that_may_change_a_file_is_named_beside_its_text(command):
    agent = having_read()
    agent.run(command)
    assert [passage.changed_by for passage in passages(agent)] == [command]
    assert "may_have_changed_since_by=" in excerpts(agent, 1000)


@pytest.mark.parametrize(
    "command",
    [
        "pytest src/a.py 2>&1 | tail",
        "grep -i 'x > y' src/a.py > found.txt",
        "cp src/a.py /tmp/copy.py",
        "git add src/a.py && git commit -m 'Change the format'",
        "git checkout -b topic",
        "sed -i 's/a.*/b/g' src/b.py",
    ],
)
def test_other_commands_leave_it(command):
    agent = having_read()
    agent.run(command)
    assert TEXT in known(agent) and "may_have_changed" not in excerpts(agent, 1000)


@pytest.mark.parametrize(("target", "kept"), [("src/b.py", True), ("src/a.py", False)])
def test_the_empty_suffix_of_bsd_sed_names_no_file(target, kept):
    agent = having_read(path="/repo/src/a.py")
    agent.run(f"sed -i '' 's/1/2/' {target}")
    assert (not passages(agent)[0].changed_by) == kept


@pytest.mark.parametrize(
    ("name", "arguments", "output"),
    [
        ("rewrite_file", {"target": "src/a.py"}, "done"),
        ("edit", {"path": "src/a.py", "oldText": "one", "newText": "uno"}, "Operation aborted"),
        ("edit", {"path": "src/a.py", "oldText": "one", "newText": "uno"}, "Updated. The user modified your changes."),
        ("edit", {"path": "src/a.py", "oldText": 3}, "Successfully replaced text"),
        ("apply_patch", {"input": "*** Begin Patch\n*** Delete File: src/a.py\n*** End Patch"}, "Success."),
    ],
)
def test_after_a_call_whose_effect_is_unclear_neither_the_old_nor_the_new_text_is_shown(name, arguments, output):
    agent = having_read()
    agent.use(name, arguments, output)
    assert not any(text in excerpts(agent, 1000) for text in ("= 1", "uno"))


def test_the_same_read_again_replaces_the_text():
    agent = having_read()
    agent.files["src/a.py"] = numbered_file("changed by hand", 3)
    agent.read("src/a.py")
    assert known(agent) == agent.files["src/a.py"]


def test_an_edit_of_every_occurrence_is_applied_to_each():
    agent = having_read(ClaudeCode)
    arguments = {"file_path": "src/a.py", "old_string": " = ", "new_string": "=", "replace_all": True}
    agent.use("Edit", arguments, "The file src/a.py has been updated.")
    assert TEXT.replace(" = ", "=") in known(agent)


def test_one_file_under_two_spellings_is_not_shown_stale():
    agent = having_read(path="/repo/src/a.py")
    agent.use("edit", {"path": "./src/a.py", "oldText": "one", "newText": "uno"}, "Successfully replaced text")
    assert known(agent).strip() == TEXT.replace("one", "uno")


@each_agent
def test_a_small_budget_goes_to_the_newest_text_in_one_exact_stretch(kind):
    agent = kind({name: numbered_file(name, 300) for name in ("old.py", "new.py")})
    agent.read("old.py")
    agent.read("new.py")
    shown = excerpts(agent, 600)
    assert numbered_file("new.py", 60) in shown and "old.py" not in shown
    assert 500 < TOKENS.count(shown) <= 600


def test_the_lines_round_a_name_that_was_just_mentioned_come_first():
    agent = Pi({"a.py": numbered_file("above", 300) + "def parse_header():\n" + numbered_file("below", 300)})
    agent.read("a.py")
    agent.steps.append(Step("user", "Now mend parse_header."))
    assert "above says line 299.\ndef parse_header():\nbelow says line 0." in excerpts(agent, 300)


@each_agent
def test_text_is_shown_once_however_often_it_was_read(kind):
    agent = kind({"a.py": numbered_file("a", 100)})
    agent.read("a.py")
    agent.read("a.py", 1, 60)
    assert [excerpts(agent, 5000).count(f"line {n}.") for n in (30, 90)] == [1, 1]
    assert "line 30." not in excerpts(agent, 5000, in_view=[agent.steps[-1].tools[0].output])


def paged_reads(size, rng):
    agent = Pi({"big.py": source(rng, 12 * size)})
    for page in range(size):
        agent.read("big.py", 12 * page + 1, 12)
    return agent


def namesakes(size, rng):
    agent = ClaudeCode({f"part_{n}/index.ts": source(rng, 6) for n in range(size)})
    for path in agent.files:
        agent.read(path)
        agent.edit(path, "# top", "# start")
    return agent


def many_commands(size, rng):
    agent = Pi({f"src/f{n}.py": source(rng, 6) for n in range(size)})
    for n, path in enumerate(agent.files):
        agent.read(path)
        agent.run(f"rm -f out{n}.log")
    return agent


def lines_run(agent):
    """The lines of Python that one compaction runs: a measure of work that no busy machine changes."""
    conv, count = conversation("chat", agent.steps, say="Next."), 0

    def trace(*_):
        nonlocal count
        count += 1
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        Ladder(conv, TOKENS, window=4000, limit=4000, base=None).continued()
    finally:
        sys.settrace(before)
    return count


@pytest.mark.parametrize("history", [paged_reads, namesakes, many_commands])
def test_work_grows_in_line_with_the_history(history):
    small, large = (lines_run(history(size, random.Random(size))) for size in (75, 300))
    assert large < 5 * small


@pytest.mark.parametrize(("files", "rounds", "factor"), [(1, 9, 10), (1, 1, 50_000), (300, 1, 2000)])
def test_edits_that_multiply_text_are_bounded(files, rounds, factor):
    agent = ClaudeCode({})
    for n in range(files):
        agent.write(f"f{n}.ts", "x" * (50 if files > 1 else 50_000 // 10 ** (rounds // 2)))
        edit = {"file_path": f"f{n}.ts", "old_string": "x", "new_string": "x" * factor, "replace_all": True}
        for _ in range(rounds):
            agent.use("Edit", edit, "The file has been updated.")
    conv = conversation("chat", agent.steps)
    tracemalloc.start()
    try:
        FileTracker(conv, len(conv.items))
        assert tracemalloc.get_traced_memory()[1] < 4 * MOST_CHARACTERS
    finally:
        tracemalloc.stop()
