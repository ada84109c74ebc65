"""The `*** Begin Patch` format of Codex and opencode."""

import posixpath
import re
from collections.abc import Iterator

from litellm_context_relay.compaction.files.facts import Edited, FileFact, TextSeen, maybe_changed

BEGIN = "*** Begin Patch"
_HEADER = re.compile(r"^\*\*\* (Add File|Update File|Delete File|Move to): (.+)\n?", re.M)
_HUNK = re.compile(r"^@@.*\n?", re.M)


def patch_facts(text: str, folder: str, *, applied: bool) -> Iterator[FileFact]:
    """A patch that failed may have been applied in part, so its files are doubted."""
    parts = _HEADER.split(text.partition(BEGIN)[2].partition("\n*** End Patch")[0])
    for action, name, body in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        path = posixpath.join(folder, name.strip())
        if not applied or action in ("Delete File", "Move to") or not body:
            yield maybe_changed(path)
        elif action == "Add File":
            lines = [line[1:] for line in body.split("\n") if line.startswith("+")]
            yield TextSeen(path, "\n".join(lines), whole=True, written=True)
        else:
            yield from (_hunk(path, hunk) for hunk in _HUNK.split(body) if hunk.strip())


def _hunk(path: str, hunk: str) -> FileFact:
    lines = [line for line in hunk.rstrip("\n").split("\n") if not line.startswith("*** ")]
    old = "\n".join(line[1:] for line in lines if not line.startswith("+"))
    new = [line[1:] for line in lines if not line.startswith("-")]
    # With no line kept on one side, the hunk does not say where the line breaks go.
    return Edited(path, old, "\n".join(new), unique=False) if old and new else maybe_changed(path)
