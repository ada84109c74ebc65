"""What the relay remembers of a reply that was joined from several rounds."""

from collections.abc import Sequence
from dataclasses import replace

from litellm_context_relay.wire.joining.joiner import CUT_SIGNATURE, HIDDEN_TOOL
from litellm_context_relay.wire.joining.responses import is_hidden_call
from litellm_context_relay.wire.opaque import encrypted_blob, item_id_digest
from litellm_context_relay.wire.values import digest_of
from litellm_context_relay.wire.view import Reply


def is_in_hidden_call(reply: Reply) -> bool:
    """Whether a stream is in the middle of a call of the hidden tool, with no text or other call for the client."""
    is_over = reply.error or reply.stop_reason or reply.finished or any(map(is_hidden_call, reply.output))
    return reply.called == {HIDDEN_TOOL} and not (reply.text or is_over)


def joined_reply(rounds: Sequence[Reply], *, resumed: bool = False) -> Reply:
    """The rounds as the client saw them."""
    return replace(
        rounds[-1],
        id=rounds[0].id,
        output_tokens=sum(each.output_tokens or 0 for each in rounds) or None,
        blobs=[blob for each in rounds for blob in each.blobs],
        call_ids=[call_id for each in rounds for call_id in each.call_ids],
        output=[item for each in rounds for item in each.output if not is_hidden_call(item)],
        text=[piece for each in rounds for piece in each.text],
        spoiled=_spoiled(rounds, resumed),
    )


def _spoiled(rounds: Sequence[Reply], resumed: bool) -> frozenset[str]:
    """The digests of the reasoning and item ids that the client gets, but that later turns must go without.

    Thinking after the first round is signed over hidden rounds, which are not sent again word for word. By the ids
    of a round's items a provider would miss its hidden call, and reasoning is taken only with an item to follow it.
    No provider wrote a resumed reply as the client has it, so all of its reasoning and ids go.
    """
    spoiled = {blob.digest for each in rounds[1:] for blob in each.blobs if blob.kind == "thinking"}
    if resumed:
        spoiled |= {blob.digest for each in rounds for blob in each.blobs if blob.kind in ("thinking", "reasoning")}
        spoiled.add(digest_of(CUT_SIGNATURE))
    for output in (each.output for each in rounds if resumed or any(map(is_hidden_call, each.output))):
        spoiled |= set(filter(None, map(item_id_digest, output)))
        if all(item.get("type") == "reasoning" or is_hidden_call(item) for item in output):
            spoiled |= {blob.digest for blob in map(encrypted_blob, output) if blob and blob.kind == "reasoning"}
    return frozenset(spoiled)
