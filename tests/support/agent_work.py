"""Coding agents at work on files held in memory, in the tool formats of four clients."""

import json

from benchmarks.transcripts import Step, ToolUse


class Agent:
    """`files` is the truth, and `steps` the history that shows parts of it."""

    def __init__(self, files):
        self.files, self.steps = files, [Step("user", "Tidy up the code.")]

    def use(self, name, arguments, output):
        self.steps.append(Step("assistant", "", (ToolUse(name, arguments, output),)))

    def read(self, path, first=1, count=None):
        lines = self.files[path].removesuffix("\n").split("\n")
        shown = lines[first - 1 :][:count]
        self.use(*self.reading(path, first, count, shown, len(lines) - first + 1 - len(shown)))

    def edit(self, path, old, new):
        if works := self.files[path].count(old) == 1:
            self.files[path] = self.files[path].replace(old, new)
        self.use(*self.editing(path, old, new, works))

    def write(self, path, text):
        self.files[path] = text
        self.use(*self.writing(path, text))

    def run(self, command, output=""):
        self.use("bash", {"command": command}, output)


class Pi(Agent):
    def reading(self, path, first, count, lines, more):
        notice = f"\n\n[{more} more lines in file. Use offset={first + len(lines)} to continue.]" if more else "\n"
        part = {"offset": first, "limit": count} if count else {}
        return "read", {"path": path, **part}, "\n".join(lines) + notice

    def editing(self, path, old, new, works):
        output = (
            f"Successfully replaced 1 block(s) in {path}." if works else f"Could not find the exact text in {path}."
        )
        return "edit", {"path": path, "edits": [{"oldText": old, "newText": new}]}, output

    def writing(self, path, text):
        return "write", {"path": path, "content": text}, f"Successfully wrote {len(text)} bytes to {path}"


class ClaudeCode(Agent):
    def reading(self, path, first, count, lines, more):
        listing = "\n".join(f"{number:>6}→{line}" for number, line in enumerate(lines, first))
        return (
            "Read",
            {"file_path": path, "offset": first, "limit": count},
            listing + "\n\n<system-reminder>\nA notice.\n</system-reminder>",
        )

    def editing(self, path, old, new, works):
        refusal = "<tool_use_error>String to replace not found in file.</tool_use_error>"
        output = f"The file {path} has been updated successfully." if works else refusal
        return "Edit", {"file_path": path, "old_string": old, "new_string": new}, output

    def writing(self, path, text):
        return "Write", {"file_path": path, "content": text}, f"File created successfully at: {path}"


class Opencode(Agent):
    def reading(self, path, first, count, lines, more):
        listing = "\n".join(f"{number}: {line}" for number, line in enumerate(lines, first))
        output = f"<path>{path}</path>\n<type>file</type>\n<content>{listing}\n\n(A notice)\n</content>"
        return "read", {"filePath": path, "offset": first, "limit": count}, output

    def editing(self, path, old, new, works):
        output = "Edit applied successfully." if works else "Error: Could not find oldString in the file."
        return "edit", {"filePath": path, "oldString": old, "newString": new}, output

    def writing(self, path, text):
        return "write", {"filePath": path, "content": text}, "Wrote file successfully."


class Codex(Agent):
    def reading(self, path, first, count, lines, more):
        command = f"sed -n '{first},{first + count - 1}p' {path}" if count else f"cat {path}"
        header = "Chunk ID: 1f\nWall time: 0.01 seconds\nProcess exited with code 0\nOutput:\n"
        return "exec_command", {"cmd": command}, header + "\n".join(lines) + "\n"

    def edit(self, path, old, new):
        """A patch holds whole lines, with some context."""
        if self.files[path].count(old) != 1:
            return
        before, _, after = self.files[path].partition(old)
        *above, head = before.split("\n")
        tail, *below = after.split("\n")
        self.files[path] = before + new + after
        rows = [" " + line for line in above[-3:]]
        rows += [sign + line for sign, text in (("-", old), ("+", new)) for line in (head + text + tail).split("\n")]
        rows += [" " + line for line in below[:-1][:3]]
        self.use(*self.patching(f"*** Update File: {path}\n@@\n" + "\n".join(rows)))

    def writing(self, path, text):
        return self.patching(f"*** Add File: {path}\n" + "\n".join("+" + line for line in text.splitlines()))

    def patching(self, body):
        output = json.dumps({"output": "Success. Updated the following files:\n", "metadata": {"exit_code": 0}})
        return "apply_patch", {"input": f"*** Begin Patch\n{body}\n*** End Patch"}, output


class CodeMode(Codex):
    """Codex with newer models, which call their tools from a JavaScript program."""

    def use(self, name, arguments, output):
        if name != "exec":
            text = json.dumps(arguments.get("input") or arguments.get("cmd") or arguments.get("command"))
            program = f"await tools.apply_patch({text})" if name == "apply_patch" else f"tools.shell({{cmd:{text}}})"
            printed = "{}" if name == "apply_patch" else output.rpartition("Output:\n")[2]
            if name in ("apply_patch", "exec_command", "bash"):
                name, arguments, output = "exec", {"input": program}, f"Script completed\nOutput:\n\n{printed}"
        super().use(name, arguments, output)


AGENTS = (Pi, ClaudeCode, Opencode, Codex, CodeMode)


def source(rng, lines):
    """Code-like text in which some lines repeat."""
    common = ("", "}", "    return None", "    pass")
    rows = (
        rng.choice(common) if rng.random() < 0.3 else f"    item_{rng.randrange(9999)} = load({rng.randrange(99)})"
        for _ in range(lines)
    )
    return "".join(row + "\n" for row in ("# top", *rows, "# end"))
