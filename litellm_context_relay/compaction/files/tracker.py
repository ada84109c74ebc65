"""Follows every file through a history."""

import posixpath
from collections import defaultdict
from collections.abc import Sequence

from litellm_context_relay.compaction.files.facts import Edited, MaybeChanged, TextSeen
from litellm_context_relay.compaction.files.known import KnownFile
from litellm_context_relay.compaction.files.tools import facts_of
from litellm_context_relay.wire.view import Call, Item


class FileTracker:
    """The text of each file as a history leaves it. Time is counted in tool results: `now` of them have been read."""

    def __init__(self, items: Sequence[Item]) -> None:
        self.files: dict[str, KnownFile] = {}
        self.now = 0
        self._by_name: defaultdict[str, set[str]] = defaultdict(set)
        calls: dict[str, Call] = {}
        for item in items:
            calls.update((call.id, call) for call in item.calls)
            for result in item.results:
                self.now += 1
                for fact in facts_of(calls[result.call_id], result) if result.call_id in calls else ():
                    if isinstance(fact, MaybeChanged):
                        self._forget(fact)
                    else:
                        self._apply(fact)

    def _forget(self, fact: MaybeChanged) -> None:
        if fact.names is None:
            self.files.clear()
        for name in fact.names or ():
            for path in self._by_name.get(name, ()):
                if fact.folders or posixpath.basename(path) == name:
                    self.files.pop(path, None)

    def _apply(self, fact: TextSeen | Edited) -> None:
        path = posixpath.normpath(fact.path)
        for other in self._other_spellings(path):
            # It may be the same file. An edit that quotes its text settles that; otherwise its text is in doubt.
            known = self.files.pop(other)
            if isinstance(fact, Edited) and any(fact.old in span.text for span in known.spans):
                self.files.setdefault(path, known)
        known = self.files.setdefault(path, KnownFile())
        for name in path.split("/"):
            self._by_name[name].add(path)
        known.at = self.now
        if isinstance(fact, TextSeen):
            known.see(fact, self.now)
        else:
            known.edit(fact, self.now)

    def _other_spellings(self, path: str) -> list[str]:
        namesakes = (self._by_name[posixpath.basename(path)] - {path}) & self.files.keys()
        return sorted(other for other in namesakes if _may_be(path, other) or _may_be(other, path))


def _may_be(full: str, short: str) -> bool:
    """Whether `short` is `full` as seen from a working folder, which a history does not state."""
    if short.startswith("/") or not (full.startswith(("/", "~", "..")) or short.startswith("..")):
        return False
    return f"/{full}".endswith("/" + short.replace("../", "").removeprefix("~/"))
