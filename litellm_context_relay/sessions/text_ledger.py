"""The sizes and expiries of the keys whose text counts against one limit."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from litellm_context_relay.store.batch import Batch, Command


@dataclass(frozen=True, slots=True)
class TextLedger:
    """Two sorted sets, `NAME:expiries` and `NAME:sizes`. It deletes no text, which may lie in any cluster slot."""

    name: str

    def count(self, batch: Batch, key: str, size: int, how: Literal["add", "set"], ttl: float, limit: int) -> Command:
        """The reply lists the oldest keys that must go, or `key` alone if it is over the limit by itself."""
        life, now = math.ceil(ttl * 1000), int(time.time() * 1000)
        return batch.script(__package__, "text_count", self._keys(), [key, size, how, life, limit, now])

    def remove(self, batch: Batch, keys: Sequence[str]) -> None:
        batch.script(__package__, "text_remove", self._keys(), keys)

    def _keys(self) -> list[str]:
        return [f"{self.name}:expiries", f"{self.name}:sizes"]
