"""What a client has got of a stream that no joiner has read, from which one can catch up after a break."""

from litellm_context_relay.wire.view import Reply


class PassedChunks:
    """Of a run of text deltas it keeps only the first, since keeping all would slow every long stream."""

    def __init__(self, reply: Reply) -> None:
        """`reply` is filled in by the stream's reader, before each chunk is added here."""
        self._reply = reply
        self._kept: list[tuple[object, list[str]]] = []
        self._pieces, self._is_in_text = len(reply.text), False

    def add(self, chunk: object) -> None:
        reply = self._reply
        # Bytes may hold other events beside the text, and cost nothing to keep.
        is_text = len(reply.text) == self._pieces + 1 and not (reply.called or reply.finished or type(chunk) is bytes)
        if is_text and self._is_in_text:
            self._kept[-1][1].append(reply.text[-1])
        else:
            self._kept.append((chunk, []))
        self._pieces, self._is_in_text = len(reply.text), is_text

    def take(self) -> list[tuple[object, list[str]]]:
        """Each kept chunk, with the text of each delta that followed it."""
        kept, self._kept = self._kept, []
        return kept
