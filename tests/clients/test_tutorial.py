"""Follows docs/tutorial.md as a reader would, on other ports."""

import re
import sys
from pathlib import Path

from litellm_context_relay.core.processes import OFFLINE, Server, free_port

PAGE = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text()
READS_ON = "\nuntil context-relay handoffs | grep -q first; do sleep 1; done\n"
"""A reader takes a moment between the two turns, in which the handoff is written."""


def test_the_tutorial_prints_what_it_shows(tmp_path):
    port = free_port()
    page = PAGE.replace("4000", str(port)).replace("4100", str(free_port()))
    (config,), steps, shown = (re.findall(rf"```{kind}\n(.*?)```", page, re.DOTALL) for kind in ("yaml", "sh", "text"))
    (tmp_path / "tutorial.yaml").write_text(config)
    script = "".join(step + (READS_ON if "spend 0.9" in step else "") for step in steps)
    command = ["bash", "-ec", f'PATH="{Path(sys.executable).parent}:$PATH"\n{script}']
    with Server("reader", command, port, tmp_path, OFFLINE) as reader:
        assert reader.process.wait() == 0, reader.output()
    printed = reader.output().splitlines()
    assert [line for line in printed if re.match("x-context-relay-(account|action)", line)] == "".join(
        shown
    ).splitlines()
    assert any(re.search(r"work .*cooling", line) for line in printed)
