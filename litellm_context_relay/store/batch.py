"""Commands gathered from several features, to be sent in one round trip."""

from collections.abc import Callable, Sequence
from functools import cache
from importlib.resources import files
from typing import Any

from litellm_context_relay.core.text import utf8

Argument = str | bytes | int | float

_LARGE_BYTES = 1 << 20


class Command:
    """One command and, once its batch is sent, its reply.

    `value` is a str, int or list as Redis sent it (HGETALL gives a dict). It is None until the batch is sent,
    and if the command failed; `answered` tells those cases from a nil reply.
    """

    __slots__ = ("answered", "arguments", "name", "value")

    def __init__(self, name: str, arguments: Sequence[Argument]) -> None:
        self.name = name.upper()
        # Encoded here, so that a bad argument fails its own caller and not the batches that are sent with it.
        self.arguments = [as_bytes(argument) for argument in arguments]
        self.value: Any = None
        self.answered = False


class Batch:
    """A list of commands. Those on one key or hash tag run in order. A batch is not atomic; a script is.

    On a cluster, the keys of one command or script must share a hash tag.
    """

    __slots__ = ("_extensible", "callbacks", "commands")

    def __init__(self) -> None:
        self.commands: list[Command] = []
        self.callbacks: list[Callable[[], None]] = []
        self._extensible: dict[tuple[str, str], Command] = {}

    def __len__(self) -> int:
        return len(self.commands)

    def add(self, name: str, *arguments: Argument) -> Command:
        """Adds a command, with one argument for each word: `add("SET", key, value, "PX", 1000)`."""
        command = Command(name, arguments)
        self.commands.append(command)
        return command

    def script(self, package: str, name: str, keys: Sequence[str], args: Sequence[Argument] = ()) -> Command:
        """Adds the script `lua/<name>.lua` of `package`. Once Redis knows it, only its hash is sent."""
        return self.add("EVAL", _source(package, name), len(keys), *keys, *args)

    def extend_script(self, package: str, name: str, key: str, args: Sequence[Argument]) -> None:
        """Like `script`, but all calls for one script and key become one command, with their arguments joined."""
        if command := self._extensible.get((name, key)):
            command.arguments += map(as_bytes, args)
        else:
            self._extensible[name, key] = self.script(package, name, [key], args)

    def when_answered(self, callback: Callable[[], None]) -> None:
        """Calls `callback` once Redis has answered or refused each command."""
        self.callbacks.append(callback)

    def is_large(self) -> bool:
        """Whether sending it may take long enough to be mistaken for an outage."""
        return sum(sum(map(len, command.arguments)) for command in self.commands) > _LARGE_BYTES


def as_bytes(argument: Argument) -> bytes:
    if isinstance(argument, str):
        return utf8(argument)
    if isinstance(argument, bytes):
        return argument
    if isinstance(argument, int):
        return b"%d" % argument
    if isinstance(argument, float):
        return b"%r" % argument
    raise TypeError(f"Redis takes text and numbers, not {type(argument).__name__}")


@cache
def _source(package: str, name: str) -> bytes:
    return (files(package) / "lua" / f"{name}.lua").read_bytes()
