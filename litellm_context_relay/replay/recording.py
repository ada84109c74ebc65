"""Stores the turn that a reply ends, so that its response id or compaction item can be replaced later."""

from dataclasses import replace

from litellm_context_relay.core.errors import UnreadableRequest
from litellm_context_relay.core.records import Scope
from litellm_context_relay.replay.assembly import as_input, is_history
from litellm_context_relay.replay.bound import Accepted, StoredPrefix
from litellm_context_relay.replay.chains import ChainId, ChainPointer, ChainStore, NewItem
from litellm_context_relay.replay.owned import files_in_items
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.wire import Conversation, Item, Reply, assistant_item
from litellm_context_relay.wire.opaque import item_id_digest, open_item_id, open_response_id
from litellm_context_relay.wire.values import digest_of, string

OWNER_TTL = 24 * 3600.0
"""The least life of a record that names an owner. It holds no text."""


def response_digest(response_id: str) -> str:
    """Of the provider's id with its account, as some servers number their responses from 1."""
    return digest_of("{} {}".format(*open_response_id(response_id)))


def item_id(parent: str, conv: Conversation, index: int) -> str:
    """The same item after the same past has the same id, so a history that is sent again is stored once."""
    item = conv.items[index]
    raw = item.raw
    names = [open_item_id(string(raw.get("id")))[1], *(blob.digest for blob in item.blobs)]
    names += [call.id for call in item.calls] + [result.call_id for result in item.results]
    return digest_of(f"{parent}{conv.digest(index)}{raw.get('role')}{raw.get('type')}{names}")


def fingerprint(conv: Conversation, count: int) -> str:
    """Tells the first `count` items from any others, as the last one's id does, from hashes that are at hand."""
    items = conv.items[:count]
    names = [(item.raw.get("id"), item.raw.get("role"), item.raw.get("type")) for item in items]
    blobs = [(at, blob.digest) for at, item in enumerate(items) for blob in item.blobs]
    calls = [call.id for item in items for call in item.calls]
    results = [result.call_id for item in items for result in item.results]
    lead = [conv.digest(index) for index in range(min(count, conv.lead))]
    return digest_of(f"{lead}{conv.prefix(count)}{names}{blobs}{calls}{results}")


def resent_prefix(conv: Conversation, scope: Scope) -> StoredPrefix | None:
    """The items that the request before this one will have stored: all before the last answer."""
    answers = [index for index, item in enumerate(conv.items) if item.role == "assistant"]
    if not answers or not all(is_history(item.raw) for item in conv.items):
        return None
    count = answers[-1]
    while count and conv.items[count - 1].role == "assistant":
        count -= 1
    # The first answer and what follows it name the chain, as some clients change their first message on every turn.
    name = item_id("", conv, answers[0])
    if answers[0] + 1 < len(conv.items):
        name = item_id(name, conv, answers[0] + 1)
    return StoredPrefix(ChainId(session=scope.session, conversation=name), count, fingerprint(conv, count))


def as_given(reply: Reply, given: Reply) -> Reply:
    """The provider's reply with the output that the client got. A guardrail may have masked only a stream's deltas."""
    streamed = "".join(given.text)
    in_last_event = "".join(item.text for item in as_input(given.output).items)
    if streamed in ("".join(reply.text), in_last_event):
        return replace(reply, output=given.output)
    others = [item for item in given.output if item.get("type") != "message"]
    at = next((at for at, item in enumerate(given.output) if item.get("type") == "message"), 0)
    message = {**given.output[at], **assistant_item("responses", streamed)} if given.output[at:] else {}
    return replace(reply, output=[*others[:at], *filter(None, [message]), *others[at:]])


class ChainRecorder:
    """Adds one finished Responses turn to its chain, and points its response id and compaction items there."""

    def __init__(self, accepted: Accepted, scope: Scope) -> None:
        self._accepted, self._bound, self._reply, self._scope = accepted, accepted.bound, accepted.reply, scope
        self._tip = ""
        self._items: list[NewItem] = []
        self._outputs: list[NewItem] = []
        self._tips: dict[str, str] = {}
        """By the digest of a compaction item in the reply: the last item that it stands for."""

    def record(self, batch: Batch, chains: ChainStore, history_ttl: float, now: float) -> None:
        bound, reply, joined = self._bound, self._reply, self._accepted.joined
        names = [blob.digest for blob in reply.blobs if blob.kind == "compaction"]
        chain = response_digest(reply.id) if reply.id and bound.conv.may_chain else None
        ttl = max(history_ttl, OWNER_TTL)
        place = self._store(batch, chains, chain, history_ttl) if history_ttl > 0 and (chain or names) else None
        owned = ChainPointer(account=self._accepted.account, session=self._scope.session, until=now + history_ttl)
        for name in [*names, chain] if chain else names:
            fields = {
                "tokens": reply.input_tokens + (reply.output_tokens or 0) if reply.input_tokens else None,
                "place": place,
                "tip": self._tips.get(name, self._tip),
                "holds": self._holds(),
                "joined": joined and name == chain,
                "outputs": len(self._outputs),
            }
            chains.write_pointer(batch, self._scope, name, owned.model_copy(update=fields), ttl)
        for name in filter(None, map(item_id_digest, reply.output if chain else ())):
            tip = next((item.id for item in self._outputs if item_id_digest(item.fields["item"]) == name), "")
            pointer = owned.model_copy(update={"place": place if tip else None, "tip": tip, "joined": joined})
            chains.write_pointer(batch, self._scope, name, pointer, ttl, of_item=True)
        # A compaction item is sent for as long as its conversation lives, and its text must live as long.
        if history_ttl > 0 and (ref := bound.compaction) and ref.stored and ref.pointer and ref.pointer.place:
            chains.add(batch, self._scope, ref.pointer.place, [], {}, history_ttl)
            renewed = ref.pointer.model_copy(update={"until": owned.until})
            chains.write_pointer(batch, self._scope, ref.digest, renewed, ttl)

    def _holds(self) -> str | None:
        inherited = [ref.pointer.holds for ref in self._bound.refs if ref.pointer]
        return next(filter(None, [*inherited, *files_in_items(self._bound.conv.items).values()]), None)

    def _store(self, batch: Batch, chains: ChainStore, chain: str | None, ttl: float) -> ChainId | None:
        """Where the history now is; None if a part of it is unknown to us."""
        bound, refs = self._bound, self._bound.refs
        if bound.conv.body.get("conversation") or len(refs) > 1 or not all(ref.stored for ref in refs):
            return None
        place, skip, prefix = None, 0, bound.stored_prefix
        if refs and (pointer := refs[0].pointer):
            place, self._tip = pointer.place, pointer.tip
        elif prefix:
            place, skip, self._tip = prefix.place, prefix.count if prefix.tip else 0, prefix.tip
        self._add_input(skip)
        resent = {fingerprint(bound.conv, len(bound.conv.items)): self._tip} if prefix else {}
        if prefix and prefix.count and not prefix.tip:
            resent[prefix.fingerprint] = self._items[prefix.count - 1].id
        try:
            self._add_output()
        except UnreadableRequest:
            return None
        place = place or ChainId(session=self._scope.session, conversation=digest_of(f"{chain}{self._tip}"))
        return place if chains.add(batch, self._scope, place, self._items, resent, ttl) else None

    def _add_input(self, skip: int) -> None:
        conv, compaction = self._bound.conv, self._bound.compaction
        for index, item in enumerate(conv.items[skip:], skip):
            if is_history(item.raw):
                echo = compaction.digest if compaction and index < compaction.index else ""
                self._append(conv, index, echo=echo)

    def _add_output(self) -> None:
        conv, output = self._bound.conv, as_input(self._reply.output)
        compacts = any(blob.kind == "compaction" for blob in self._reply.blobs)
        # The compact endpoint hands a part of its input back, before the compaction item.
        given = set(map(conv.digest, range(len(conv.items)))) if compacts else set()
        for index, item in enumerate(output.items):
            repeats = compacts and (output.digest(index) in given or item.role in ("user", "system"))
            if not is_history(item.raw):
                self._tips |= {blob.digest: self._tip for blob in item.blobs}
                compacts = False
            elif not (repeats or _is_blank(item)):
                # A spoiled item is stored too, since the client may refer to it, but as nobody's.
                names = [blob.digest for blob in item.blobs] or [item.id_digest or ""]
                maker = self._accepted.account if self._reply.spoiled.isdisjoint(names) else ""
                self._append(output, index, account=maker, variant=self._accepted.variant)
                self._outputs.append(self._items[-1])

    def _append(self, conv: Conversation, index: int, *, account: str = "", variant: str = "", echo: str = "") -> None:
        raw = conv.items[index].raw
        fields = {"parent": self._tip, "item": raw, "account": account, "variant": variant, "echo": echo}
        self._tip = item_id(self._tip + echo, conv, index)
        # A reply's item is stored in full, so that a reference finds it with one read.
        content = item_id("", conv, index) if self._bound.stored_prefix and conv is self._bound.conv else ""
        self._items.append(NewItem(self._tip, fields, content))


def _is_blank(item: Item) -> bool:
    """LiteLLM's bridge puts an empty message beside tool calls, which providers refuse as input."""
    return item.raw.get("type") == "message" and not (item.text or item.extra or item.attachments)
