"""A message item of the Responses API whose events the relay writes itself."""

from dataclasses import dataclass, field

from litellm_context_relay.core.records import Json


@dataclass(slots=True)
class OutputMessage:
    """A message of one text part, at `place` in the reply's output."""

    id: str
    place: int
    pieces: list[str] = field(default_factory=list)

    @property
    def item(self) -> Json:
        return {"id": self.id, "type": "message", "role": "assistant", "status": "completed", "content": [self._part]}

    def opening(self) -> list[Json]:
        item = self.item | {"status": "in_progress", "content": []}
        return [self._item_event("added", item), self._event("content_part.added", part=self._part | {"text": ""})]

    def delta(self, text: str) -> Json:
        self.pieces.append(text)
        return self._event("output_text.delta", delta=text, logprobs=[])

    def closing(self) -> list[Json]:
        return [
            self._event("output_text.done", text=self._part["text"], logprobs=[]),
            self._event("content_part.done", part=self._part),
            self._item_event("done", self.item),
        ]

    @property
    def _part(self) -> Json:
        return {"type": "output_text", "text": "".join(self.pieces), "annotations": [], "logprobs": []}

    def _event(self, kind: str, **fields: object) -> Json:
        place = {"item_id": self.id, "output_index": self.place, "content_index": 0}
        return {"type": f"response.{kind}", **place, **fields}

    def _item_event(self, stage: str, item: Json) -> Json:
        return {"type": f"response.output_item.{stage}", "output_index": self.place, "item": item}
