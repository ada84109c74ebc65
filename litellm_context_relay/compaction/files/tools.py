"""The read, edit, write and shell tools of pi, Claude Code, opencode and Codex, told apart by name and arguments."""

import re
from collections.abc import Iterator

from litellm_context_relay.compaction.files.facts import Edited, FileFact, MaybeChanged, TextSeen, maybe_changed
from litellm_context_relay.compaction.files.listing import numbered, plain, printed
from litellm_context_relay.compaction.files.patch import BEGIN, patch_facts
from litellm_context_relay.compaction.files.shell import files_named_in, shell_facts
from litellm_context_relay.core.records import Json
from litellm_context_relay.summary.touched import arguments_of, path_of, strings_of
from litellm_context_relay.wire.view import Call, Result

_LONGEST = 200_000  # characters; searching more at once would hold up the event loop
_SHELLS = frozenset({"bash", "shell", "shell_command", "exec_command", "local_shell", "local_shell_call"})
_HARMLESS = re.compile(r"grep|glob|find|search|list|^ls$|todo|plan|fetch|read|view")
_SPELLINGS = (("oldText", "newText"), ("old_string", "new_string"), ("oldString", "newString"))
_DONE = re.compile(r"success|has been updated|file created|^(?:ok|done)\W*$", re.I)
_NOT_AS_ASKED = re.compile(r"\b(?:error|failed|not|unsuccessful\w*|user modified)\b", re.I)
_REFUSED = re.compile(r"could not find|not found|found \d+ |found multiple|no changes|not been read|must read", re.I)


def facts_of(call: Call, result: Result) -> Iterator[FileFact]:
    """An unknown tool gives no text, and casts doubt on the files that it names."""
    name, arguments = call.name.lower(), arguments_of(call)
    path = path_of(arguments)
    if len(result.text) > _LONGEST:
        result = Result(result.call_id, "", failed=True)
    if len(call.arguments) > _LONGEST:
        yield maybe_changed(path) if path else MaybeChanged()
    elif name in ("read", "read_file") and path:
        yield from () if result.failed else _read(name, path, arguments, result.text)
    elif name in ("edit", "multiedit", "write") and path:
        yield from _change(path, arguments, result)
    elif name in _SHELLS or name in ("apply_patch", "patch"):
        yield from _command(arguments, result)
    elif not _HARMLESS.search(name) or "replace" in name:
        yield files_named_in("\n".join(strings_of(arguments)))


def _read(name: str, path: str, arguments: Json, output: str) -> Iterator[FileFact]:
    if name != "read" or "path" not in arguments:
        return numbered(path, output)
    offset = arguments.get("offset") or 1  # only pi calls it `path`, and it prints no numbers
    if not isinstance(offset, int):
        return iter(())
    return plain(path, output, max(1, offset), to_the_end=not arguments.get("limit"))


def _change(path: str, arguments: Json, result: Result) -> Iterator[FileFact]:
    # Only one of the three APIs flags a failed call, so the wording decides.
    verdict = result.text.lstrip()[:1000].partition("\n")[0].replace(path, "")
    if result.failed or _NOT_AS_ASKED.search(verdict.partition("(")[0]) or not _DONE.search(verdict):
        if not _REFUSED.search(verdict):
            yield maybe_changed(path)
    elif isinstance(content := arguments.get("content"), str):
        yield TextSeen(path, content.removesuffix("\n"), whole=True, written=True)
    else:
        edits = arguments.get("edits")
        yield from (_edit(path, edit) for edit in (edits if isinstance(edits, list) else [arguments]))


def _edit(path: str, edit: object) -> FileFact:
    if isinstance(edit, dict):
        for old, new in _SPELLINGS:
            if edit.get(old) and isinstance(edit[old], str) and isinstance(edit.get(new), str):
                return Edited(path, edit[old], edit[new], every=bool(edit.get("replace_all") or edit.get("replaceAll")))
    return maybe_changed(path)


def _command(arguments: Json, result: Result) -> Iterator[FileFact]:
    folder = str(arguments.get("workdir") or "")
    output = None if result.failed else result.text
    if patch := next((text for text in strings_of(arguments) if BEGIN in text), None):
        if not patch.lstrip().startswith((BEGIN, "apply_patch")):  # after a `cd`, its paths mean something else
            output = None
        return patch_facts(patch, folder, applied=(printed(output or "") or "").startswith("Success"))
    command = arguments.get("command") or arguments.get("cmd") or ""
    if isinstance(command, list):
        command = command[2] if len(command) == 3 and command[1] in ("-c", "-lc") else " ".join(map(str, command))
    return shell_facts(str(command), folder, output)
