"""Commands gathered from several owners, to be sent in one round trip."""

from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import Any

Argument = str | bytes | int | float


class Command:
    """One command, and the place where its reply arrives.

    `value` is a str, int or list as Redis sent it (HGETALL gives a dict). It is None until the batch is sent,
    and if the command failed; `answered` tells those cases from a nil reply.
    """

    __slots__ = ("answered", "arguments", "key", "name", "packed", "value")

    def __init__(self, command: Sequence[Argument], key: Argument | None = None) -> None:
        self.name = str(command[0]).upper()
        self.arguments = command[1:]
        self.key = key  # picks the cluster node
        self.packed = _pack(command)
        self.value: Any = None
        self.answered = False

    def fill(self, reply: Any) -> None:
        self.value = dict(zip(reply[::2], reply[1::2], strict=True)) if self.name == "HGETALL" else reply
        self.answered = True


class Batch:
    """Commands on one key or hash tag run in order. A batch is not atomic; a script is.

    On a cluster, the keys of one command or script must share a hash tag.
    """

    __slots__ = ("slots",)

    def __init__(self) -> None:
        self.slots: list[Command] = []

    def __len__(self) -> int:
        return len(self.slots)

    def add(self, *command: Argument) -> Command:
        """Add a command, one word an argument: `add("SET", key, value, "PX", 1000)`."""
        slot = Command(command, command[1] if len(command) > 1 else None)
        self.slots.append(slot)
        return slot

    def script(self, package: str, name: str, keys: Sequence[str], args: Sequence[Argument] = ()) -> Command:
        """Add the script `lua/<name>.lua` of `package`."""
        # EVAL, not EVALSHA: the scripts are short, and no restart or failover can then cost a second round trip.
        slot = Command(("EVAL", _source(package, name), len(keys), *keys, *args), keys[0] if keys else None)
        self.slots.append(slot)
        return slot


def as_bytes(argument: Argument) -> bytes:
    if isinstance(argument, str):
        return argument.encode("utf-8", "surrogatepass")
    if isinstance(argument, bytes):
        return argument
    if isinstance(argument, int):
        return b"%d" % argument
    if isinstance(argument, float):
        return b"%r" % argument
    raise TypeError(f"Redis takes text and numbers, not {type(argument).__name__}")


def _pack(command: Sequence[Argument]) -> bytes:
    """Packed when added, so a bad argument fails its own caller and not those who share the connection."""
    words = [b"$%d\r\n%b\r\n" % (len(word), word) for word in map(as_bytes, command)]
    return b"*%d\r\n%b" % (len(words), b"".join(words))


@cache
def _source(package: str, name: str) -> bytes:
    return (files(package) / "lua" / f"{name.removesuffix('.lua')}.lua").read_bytes()
