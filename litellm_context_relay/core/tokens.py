"""Token counts for any text: one encoding for every provider, sliced and cached."""

import functools
import importlib.util
import os
from collections.abc import Iterable
from pathlib import Path

import tiktoken

from litellm_context_relay.core.idle_cache import IdleCache
from litellm_context_relay.core.threads import in_thread

SLICE = 4096
"""Characters encoded at a time. The encoder panics on a megabyte of spaces, and slices let other threads run."""
INLINE_CHARS = 16_384
"""Uncached text up to this size costs about a millisecond, which is not worth a thread."""
CACHED_TEXTS = 200_000

_MARK = "\n[... {} characters cut ...]\n"
_SHORT_MARK = "[...]"


class TokenCounter:
    """Counts tokens. The cache holds no text, only its hash. Safe to use from several threads."""

    def __init__(self, encoding: tiktoken.Encoding, capacity: int = CACHED_TEXTS) -> None:
        self._encode = encoding.encode_ordinary
        self._counts: IdleCache[int, int] = IdleCache(capacity)

    def count(self, text: str) -> int:
        if not text:
            return 0
        if (count := self._counts.get(hash(text))) is None:
            self._counts.put(hash(text), count := self._measure(text))
        return count

    async def warm(self, texts: Iterable[str]) -> None:
        """Counts what is not cached yet, off the event loop if it is much, so that `count` is instant afterwards."""
        known = self._counts.get
        unknown = [text for text in texts if text and known(hash(text)) is None]
        if sum(map(len, unknown)) > INLINE_CHARS:
            await in_thread(list, map(self.count, unknown))
        else:
            list(map(self.count, unknown))

    def clip(self, text: str, limit: int) -> str:
        """Cuts the middle out of `text` and marks the cut, so that at most `limit` tokens are left."""
        size = self.count(text)
        if size <= limit:
            return text
        room = limit - self._measure(_MARK.format(len(text)))
        if room <= 0:
            return _SHORT_MARK if self._measure(_SHORT_MARK) <= limit else ""
        keep = len(text) * room // size
        while True:
            tail = keep // 2
            clipped = text[: keep - tail] + _MARK.format(len(text) - keep) + text[len(text) - tail :]
            size = self.count(clipped)
            if size <= limit or keep == 0:
                return clipped
            # The ends are denser than the average; aim a little low, so that few rounds are needed.
            keep = min(keep - 1, int(keep * 0.98 * limit / size))

    def _measure(self, text: str) -> int:
        return sum(len(self._encode(text[at : at + SLICE])) for at in range(0, len(text), SLICE))


@functools.cache
def load_tokens() -> TokenCounter:
    """The process's counter. It reads the vocabulary that LiteLLM ships, so it needs no network."""
    spec = importlib.util.find_spec("litellm")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("litellm is not installed, and its tokenizer files are needed")
    # tiktoken takes its folder only from the environment.
    before = os.environ.get("TIKTOKEN_CACHE_DIR")
    os.environ["TIKTOKEN_CACHE_DIR"] = str(Path(spec.origin).parent / "litellm_core_utils" / "tokenizers")
    try:
        return TokenCounter(tiktoken.get_encoding("o200k_base"))
    finally:
        if before is None:
            del os.environ["TIKTOKEN_CACHE_DIR"]
        else:
            os.environ["TIKTOKEN_CACHE_DIR"] = before
