import random

import pytest

from litellm_context_relay.compaction.files.excerpts import Excerpts
from litellm_context_relay.compaction.files.tracker import FileTracker
from litellm_context_relay.core.tokens import load_tokens
from tests.support.agent_work import AGENTS, ClaudeCode, Pi, source
from tests.support.summaries import conversation

TOKENS = load_tokens()
TEXT = "one = 1\ntwo = 2\nthree = 3"
each_agent = pytest.mark.parametrize("kind", AGENTS)


def tracker_of(agent):
    return FileTracker(conversation("chat", agent.steps).items)


def known(agent):
    return {path: [run.text for run in file.spans] for path, file in tracker_of(agent).files.items() if file.spans}


def having_read(kind=Pi, path="src/a.py"):
    agent = kind({path: TEXT + "\n"})
    agent.read(path)
    return agent


def act(agent, rng):
    path = rng.choice(sorted(agent.files))
    text, draw = agent.files[path], rng.random()
    if draw < 0.03:
        agent.read(path)
    elif draw < 0.4:
        agent.read(path, rng.randint(1, text.count("\n")), rng.randint(1, 25))
    elif draw < 0.93:
        start = rng.randrange(len(text) - 8)
        old = text[start : min(len(text) - 7, start + rng.randint(1, 150))]
        agent.edit(path, old, rng.choice(("", old + "\n", "")) + source(rng, rng.randint(0, 3))[6 : -rng.randint(5, 9)])
    elif draw < 0.96:
        agent.write(path, source(rng, 40))
    else:
        agent.files[path] = text.replace("load", "fetch")
        agent.run(f"sed -i 's/load/fetch/g' {path}")


@each_agent
@pytest.mark.parametrize("seed", range(25))
def test_whatever_is_known_of_a_file_is_in_it_at_the_stated_line(kind, seed):
    rng = random.Random(seed)
    agent, checked = kind({f"src/{name}.py": source(rng, 60) for name in "ab"}), 0
    for _ in range(40):
        act(agent, rng)
        for path, file in tracker_of(agent).files.items():
            for run in file.spans:
                checked += 1
                assert run.text in agent.files[path]
                assert len(run.uses) == run.text.count("\n") + 1
                if run.line:
                    assert agent.files[path].split("\n")[run.line - 1 :][: len(run.uses)] == run.text.split("\n")
    assert checked > 20


@each_agent
def test_edits_are_applied_in_place_and_a_refused_one_is_not(kind):
    agent = having_read(kind)
    agent.edit("src/a.py", "two = 2", "two = 22\nextra = 0")
    agent.edit("src/a.py", " = ", "=")
    assert known(agent) == {"src/a.py": ["one = 1\ntwo = 22\nextra = 0\nthree = 3"]}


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
def test_a_command_that_may_change_a_file_drops_its_text(command):
    agent = having_read()
    agent.run(command)
    assert known(agent) == {}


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
    assert known(agent) == {"src/a.py": [TEXT]}


@pytest.mark.parametrize(("target", "kept"), [("src/b.py", {"/repo/src/a.py": [TEXT]}), ("src/a.py", {})])
def test_the_empty_suffix_of_bsd_sed_names_no_file(target, kept):
    agent = having_read(path="/repo/src/a.py")
    agent.run(f"sed -i '' 's/1/2/' {target}")
    assert known(agent) == kept


@pytest.mark.parametrize(
    ("name", "arguments", "output"),
    [
        ("rewrite_file", {"target": "src/a.py"}, "done"),
        ("edit", {"path": "src/a.py", "oldText": "one", "newText": "1"}, "Operation aborted"),
        ("edit", {"path": "src/a.py", "oldText": "nine", "newText": ""}, "Successfully replaced text"),
        ("edit", {"path": "src/a.py", "oldText": 3}, "Successfully replaced text"),
        ("apply_patch", {"input": "*** Begin Patch\n*** Delete File: src/a.py\n*** End Patch"}, "Success."),
        ("apply_patch", {"input": "*** Begin Patch\n*** Update File: src/a.py\n-one = 1\n+1\n*** End Patch"}, "failed"),
    ],
)
def test_a_call_whose_effect_is_unclear_drops_the_text(name, arguments, output):
    agent = having_read()
    agent.use(name, arguments, output)
    assert known(agent) == {}


@pytest.mark.parametrize(
    ("name", "arguments", "output"),
    [
        ("read", {"path": "a.py"}, "ENOENT: no such file or directory"),
        ("read", {"path": "a.png"}, "Read image file [image/png]"),
        ("Read", {"file_path": "a.py"}, "File does not exist."),
        ("open_file", {"path": "a.py"}, TEXT),
        ("bash", {"command": "cat a.py"}, "cat: a.py: No such file or directory"),
        ("bash", {"command": "cat a.py b.py"}, TEXT),
        ("bash", {"command": "cat a.py | sort"}, TEXT),
        ("shell", {"command": ["bash", "-lc", "cat a.py"]}, "one…200 tokens truncated…two"),
        ("exec_command", {"cmd": "cat a.py"}, "Wall time: 1\nProcess exited with code 1\nOutput:\nno"),
    ],
)
def test_output_that_is_not_the_file_is_never_taken_for_it(name, arguments, output):
    agent = Pi({})
    agent.use(name, arguments, output)
    assert known(agent) == {}


def test_a_line_that_a_read_tool_may_have_cut_is_left_out():
    agent = ClaudeCode({"a.py": f"first\n{'x' * 2000}\nlast\n"})
    agent.read("a.py")
    assert known(agent) == {"a.py": ["first", "last"]}


def test_a_read_that_contradicts_the_known_text_replaces_all_of_it():
    agent = having_read()
    agent.files["src/a.py"] = "changed by hand\nagain\n"
    agent.read("src/a.py", 1, 1)
    assert known(agent) == {"src/a.py": ["changed by hand"]}


def test_an_edit_of_every_occurrence_is_applied_to_each():
    agent = having_read(ClaudeCode)
    arguments = {"file_path": "src/a.py", "old_string": " = ", "new_string": "=", "replace_all": True}
    agent.use("Edit", arguments, "The file src/a.py has been updated.")
    assert known(agent) == {"src/a.py": [TEXT.replace(" = ", "=")]}


def test_one_file_under_two_spellings_is_not_shown_stale():
    agent = having_read(path="/repo/src/a.py")
    agent.use("edit", {"path": "./src/a.py", "oldText": "one", "newText": "uno"}, "Successfully replaced text")
    assert known(agent) == {"src/a.py": [TEXT.replace("one", "uno")]}


@each_agent
def test_a_small_budget_goes_to_one_exact_run_round_the_last_edit(kind):
    rng = random.Random(1)
    agent = kind({"edited.py": source(rng, 300) + "# mark\n" + source(rng, 300), "read.py": source(rng, 300)})
    agent.read("edited.py")
    agent.edit("edited.py", "# mark", "# moved")
    agent.read("read.py")
    shown = Excerpts(tracker_of(agent), TOKENS).within(600)
    opening, *lines, _ = shown.split("\n")
    assert 'path="edited.py"' in opening
    assert "# moved" in lines[10:-10]
    assert "\n".join(lines) in agent.files["edited.py"]
    assert 500 < TOKENS.count(shown) <= 600


def test_more_is_kept_below_an_edit_than_above_it():
    agent = Pi({"plan.md": "".join(f"- [ ] step {n}.\n" for n in range(1000))})
    agent.read("plan.md")
    agent.edit("plan.md", "[ ] step 500.", "[x] step 500.")
    above, below = Excerpts(tracker_of(agent), TOKENS).within(1500).split("[x] step 500.")
    assert below.count("step") > 2 * above.count("step") > 20


def test_a_part_just_read_outranks_an_edit_that_work_has_moved_on_from():
    agent = Pi({name: "".join(f"{name} line {n}.\n" for n in range(300)) for name in ("done.py", "next.py")})
    agent.read("done.py")
    agent.edit("done.py", "line 100.", "changed")
    for _ in range(8):
        agent.run("pytest")
    agent.read("next.py", 100, 60)
    shown = Excerpts(tracker_of(agent), TOKENS).within(400)
    assert "next.py line 120." in shown
    assert "changed" not in shown
