"""An operator's orders. Those about accounts and combos are the only keys that never expire."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, cast, get_args

from litellm_context_relay.store.batch import Batch, Command
from litellm_context_relay.store.keys import Keys

SESSION_ORDER_LIFE = 7 * 24 * 3600
Mode = Literal["on", "observe"]


@dataclass(frozen=True, slots=True)
class Orders:
    disabled: frozenset[str] = frozenset()
    use: Mapping[str, str] = field(default_factory=dict)
    """The preferred account, by combo."""
    modes: Mapping[str | None, Mode] = field(default_factory=dict)
    """By combo. None stands for all of them."""

    def mode(self, combo: str, configured: Mode) -> Mode:
        return self.modes.get(combo) or self.modes.get(None) or configured


_NONE = Orders()


class OrderStore:
    def __init__(self, keys: Keys) -> None:
        self._keys = keys
        self._key = keys.key("orders")
        self.steered_key = keys.key("steered")
        """The sessions that have an order of their own, each with the time at which that expires."""

    def read(self, batch: Batch) -> Callable[[], Orders]:
        slot = batch.add("HGETALL", self._key)
        return lambda: _orders(slot.value) if slot.value else _NONE

    def read_session_use(self, batch: Batch, session: str, combo: str) -> Command:
        return batch.add("HGET", self.session_key(session), combo)

    def disable(self, batch: Batch, account: str, disabled: bool) -> None:
        _put(batch, self._key, f"disabled:{account}", "1" if disabled else None)

    def use(self, batch: Batch, combo: str, account: str | None, session: str | None = None) -> None:
        if session is None:
            _put(batch, self._key, f"use:{combo}", account)
        else:
            _put(batch, self.session_key(session), combo, account)
            batch.add("EXPIRE", self.session_key(session), SESSION_ORDER_LIFE)

    def set_mode(self, batch: Batch, combo: str | None, mode: Mode | None) -> None:
        _put(batch, self._key, "mode" if combo is None else f"mode:{combo}", mode)

    def session_key(self, session: str) -> str:
        return self._keys.key("use", tag=session)


def _put(batch: Batch, key: str, name: str, value: str | None) -> None:
    if value is None:
        batch.add("HDEL", key, name)
    else:
        batch.add("HSET", key, name, value)


def _orders(fields: dict[str, str]) -> Orders:
    rows = [(*name.partition(":")[::2], value) for name, value in fields.items()]
    return Orders(
        disabled=frozenset(name for kind, name, _ in rows if kind == "disabled"),
        use={name: value for kind, name, value in rows if kind == "use"},
        modes={
            name or None: cast(Mode, value) for kind, name, value in rows if kind == "mode" and value in get_args(Mode)
        },
    )
