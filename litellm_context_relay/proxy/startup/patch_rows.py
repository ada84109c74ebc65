"""The kinds of row in the table of patches, and how each is checked and applied."""

import functools
import inspect
import pkgutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from types import CodeType
from typing import Any

from litellm_context_relay.proxy import releases


@dataclass(frozen=True)
class Used:
    """An attribute of a LiteLLM module or class that we read or call."""

    owner: str
    """`module`, or `module:Class`."""
    name: str

    def __str__(self) -> str:
        return f"{self.owner.replace(':', '.')}.{self.name}"

    def is_present(self) -> bool:
        return hasattr(_find(self.owner), self.name)

    def apply(self) -> None:
        """Changes LiteLLM, if this row is a patch."""


@dataclass(frozen=True)
class Wrapped(Used):
    """A function that we replace with one that calls `wrapper(the original, ...)`."""

    wrapper: Callable[..., Any]

    def apply(self) -> None:
        wrap(_find(self.owner), self.name, self.wrapper)


@dataclass(frozen=True)
class Replaced(Used):
    """A value that we replace with `change(the old value)`."""

    change: Callable[[Any], object]

    def apply(self) -> None:
        owner = _find(self.owner)
        setattr(owner, self.name, self.change(getattr(owner, self.name)))


@dataclass(frozen=True)
class Appended(Used):
    """A list that we add `item` to."""

    item: object

    def is_present(self) -> bool:
        return isinstance(getattr(_find(self.owner), self.name, None), list)

    def apply(self) -> None:
        items = getattr(_find(self.owner), self.name)
        if self.item not in items:
            items.append(self.item)


class InCode(Used):
    """An instance attribute, argument or dictionary key. None exists at start, so we look in the owner's code."""

    def is_present(self) -> bool:
        return self.name in _names_in(_find(self.owner))


class UsedIfPresent(Used):
    """A name that only some supported releases have, and that we can do without."""

    def is_present(self) -> bool:
        return True


def if_present(*rows: Used) -> list[Used]:
    """Those of `rows` that this release has: for patches of a behaviour that the others do not have either."""
    return [row for row in rows if row.is_present()]


def first_present(*rows: Used) -> Used:
    """One row for something that lies in different places in different releases."""
    return next((row for row in rows if row.is_present()), rows[0])


def used(owner: str, *names: str) -> list[Used]:
    return [Used(owner, name) for name in names]


def in_code(owner: str, *names: str) -> list[Used]:
    return [InCode(owner, name) for name in names]


def install(rows: Sequence[Used]) -> None:
    """Applies every row. If LiteLLM lacks any of them, it applies none and raises ConfigError."""
    if missing := [str(row) for row in rows if not row.is_present()]:
        raise releases.unsupported(f"it lacks {', '.join(dict.fromkeys(missing))}")
    for row in rows:
        row.apply()


def wrap(owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
    """Replaces `owner.name` with a function that calls `wrapper(the original, ...)`."""
    stock = getattr(owner, name)

    async def awaiting(*args: Any, **kwargs: Any) -> Any:
        return await wrapper(stock, *args, **kwargs)

    def calling(*args: Any, **kwargs: Any) -> Any:
        return wrapper(stock, *args, **kwargs)

    replacement: Any = functools.wraps(stock)(awaiting if inspect.iscoroutinefunction(stock) else calling)
    # The proxy keeps only those router_settings that it finds in the constructor's signature.
    replacement.__signature__ = inspect.signature(stock)
    setattr(owner, name, replacement)


def _find(owner: str) -> Any:
    try:
        return pkgutil.resolve_name(owner)
    except (ImportError, AttributeError):
        return None


def _names_in(owner: Any) -> set[str]:
    """The names and strings in a function, or in the methods of a class."""
    members = vars(owner).values() if inspect.isclass(owner) else [owner]
    functions = [each for each in map(inspect.unwrap, members) if inspect.isfunction(each)]  # static methods too
    return {name for function in functions for name in _names_in_code(function.__code__)}


def _names_in_code(code: CodeType) -> Iterator[str]:
    yield from code.co_names + code.co_varnames
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in_code(constant)
        elif isinstance(constant, str):
            yield constant
