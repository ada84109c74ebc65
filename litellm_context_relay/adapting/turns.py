"""Mends the order of speakers, for chat templates that take only one order."""

from collections.abc import Iterator
from itertools import groupby

from litellm_context_relay.adapting.splicing import media_blocks, with_notes
from litellm_context_relay.core.records import Json
from litellm_context_relay.wire import Conversation, Item, add_system_text, assistant_item, user_item
from litellm_context_relay.wire.apis import FORMATS
from litellm_context_relay.wire.responses import item_type
from litellm_context_relay.wire.values import mapping, sequence

ACKNOWLEDGED = "OK."
GO_ON = "Continue."
PICTURE_FOLLOWS = "[The picture follows in a message of its own.]"


def with_one_system_message(conv: Conversation) -> Conversation:
    """Merges the leading system messages. Later ones become notices from the user, so that they keep their place."""
    systems = [index for index, item in enumerate(conv.items) if _is_system_message(item)]
    has_field = conv.body.get(FORMATS[conv.api].system_field or "")
    if systems and not has_field and all(item.role == "system" for item in conv.items[: systems[0]]):
        del systems[0]
    if not systems:
        return conv
    moving = set(systems)
    raws: list[Json] = []
    notices: list[Json] = []
    for index, item in enumerate(conv.items):
        if item.role != "tool":  # nothing may come between a call and its results
            raws += notices
            notices = []
        if index not in moving:
            raws.append(item.raw)
        elif index >= conv.lead and item.text:
            notices.append(user_item(conv.api, f"<system-reminder>\n{item.text}\n</system-reminder>"))
    leading = "\n\n".join(conv.items[index].text for index in systems if index < conv.lead)
    conv = conv.with_items(raws + notices)
    return add_system_text(conv, leading) if leading else conv


def _is_system_message(item: Item) -> bool:
    return item.role == "system" and item_type(item.raw) == "message"


def with_alternating_turns(conv: Conversation) -> Conversation:
    """Puts a short turn in wherever one side would speak twice, or the user straight after a tool result.

    Tool calls and results do not count as turns, so the assistant still has the floor after them.
    """
    conv = _with_pictures_after_results(conv)
    raws: list[Json] = []
    assistants_turn = False
    for raw, speaker in _speakers(conv):
        if speaker == "user":
            raws += [assistant_item(conv.api, ACKNOWLEDGED)] if assistants_turn else []
            assistants_turn = True
        elif speaker in ("answer", "call"):
            raws += [] if assistants_turn else [user_item(conv.api, GO_ON)]
            assistants_turn = speaker == "call"
        raws.append(raw)
    return conv.with_items(raws)


def _with_pictures_after_results(conv: Conversation) -> Conversation:
    """Moves tool results' pictures into a user message. LiteLLM would do the same, but with no turn in between."""
    pictures = [media for media in media_blocks(conv) if media.from_tool and media.kind == "images"]
    if not pictures:
        return conv
    by_item = {index: list(group) for index, group in groupby(pictures, key=lambda media: media.item)}
    raws: list[Json] = []
    waiting: list[Json] = []
    for index, raw in enumerate(with_notes(conv, [(media, PICTURE_FOLLOWS) for media in pictures])):
        raws.append(raw)
        waiting += [media.block for media in by_item.get(index, ())]
        if waiting and not any(following.role == "tool" for following in conv.items[index + 1 : index + 2]):
            raws.append({"role": "user", "content": waiting})
            waiting = []
    return conv.with_items(raws)


def _speakers(conv: Conversation) -> Iterator[tuple[Json, str | None]]:
    """Each item with what it is to a chat template: `user`, `answer`, `call`, or None for what is no turn."""
    for index, item in enumerate(conv.items):
        if item.role == "tool":
            yield from _results_then_user(item.raw)
        elif item.role == "user":
            yield item.raw, "user"
        elif item.role == "assistant" and (item.text or item.calls):
            # LiteLLM's bridge joins a Responses message with the calls beside it.
            joined = conv.items[max(index - 1, 0) : index + 2] if FORMATS[conv.api].splits_answers else [item]
            yield item.raw, "call" if any(each.calls for each in joined) else "answer"
        else:
            yield item.raw, None


def _results_then_user(raw: Json) -> Iterator[tuple[Json, str | None]]:
    """One of Anthropic's user messages may hold tool results and the user's words together."""
    blocks = sequence(raw.get("content")) if raw.get("role") == "user" else []
    words = [block for block in blocks if mapping(block).get("type") != "tool_result"]
    if not words:
        yield raw, None
        return
    yield raw | {"content": [block for block in blocks if mapping(block).get("type") == "tool_result"]}, None
    yield raw | {"content": words}, "user"
