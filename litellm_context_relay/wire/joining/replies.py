"""What the relay remembers of a reply that was joined from several rounds."""

from collections.abc import Sequence
from dataclasses import replace

from litellm_context_relay.core.records import Json
from litellm_context_relay.wire.joining.responses import is_hidden_call
from litellm_context_relay.wire.opaque import encrypted_blob
from litellm_context_relay.wire.values import without
from litellm_context_relay.wire.view import Reply

_NEED_NO_ID = ("message", "function_call", "custom_tool_call")


def joined_reply(rounds: Sequence[Reply]) -> Reply:
    """The rounds as the client saw them, but for the items that could not be sent to a provider again."""
    spoiled = spoiled_blobs(rounds)
    return replace(
        rounds[-1],
        id=rounds[0].id,
        output_tokens=sum(each.output_tokens or 0 for each in rounds) or None,
        blobs=[blob for each in rounds for blob in each.blobs],
        call_ids=[call_id for each in rounds for call_id in each.call_ids],
        output=[item for each in rounds for item in _replayable(each.output, spoiled)],
        text=[piece for each in rounds for piece in each.text],
    )


def spoiled_blobs(rounds: Sequence[Reply]) -> frozenset[str]:
    """The digests of the reasoning that the client gets, but that a provider would refuse on a later turn.

    Thinking after the first round is signed over hidden rounds, which are not sent again word for word.
    A reasoning item is taken only with the items that followed it, and one of those was a hidden call.
    """
    signed = {blob.digest for each in rounds[1:] for blob in each.blobs if blob.kind == "thinking"}
    beside_hidden = (item for each in rounds if any(map(is_hidden_call, each.output)) for item in each.output)
    blobs = filter(None, map(encrypted_blob, beside_hidden))
    return frozenset(signed | {blob.digest for blob in blobs if blob.kind == "reasoning"})


def _replayable(output: list[Json], spoiled: frozenset[str]) -> list[Json]:
    """Of a round with a hidden call, the other items stay without their ids, by which a provider would miss it."""
    broken_up = any(map(is_hidden_call, output))
    items = []
    for item in output:
        if item.get("type") == "reasoning":
            blob = encrypted_blob(item)
            items += [item] if (blob.digest not in spoiled if blob else not broken_up) else []
        elif not is_hidden_call(item):
            items.append(without(item, "id") if broken_up and item.get("type") in _NEED_NO_ID else item)
    return items
