"""Picks the mends that an account's dialect calls for, and applies them in order."""

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.adapting.searches import with_search_calls_as_text
from litellm_context_relay.adapting.tool_calls import with_closed_tool_loop, with_reasoning, with_signatures
from litellm_context_relay.adapting.turns import with_alternating_turns, with_one_system_message
from litellm_context_relay.core.records import Api
from litellm_context_relay.providers.dialects import Quirk, keeps_responses, quirks_of, upstream_api
from litellm_context_relay.wire import Conversation
from litellm_context_relay.wire.apis import FORMATS

_OPENAIS_OWN = ("openai", "azure", "chatgpt")


def adapt(conv: Conversation, account: Account, *, bridged: bool = False) -> Conversation:
    """The request in a form that the account's model takes, which is `conv` itself if it needs no change.

    An item is mended the same way on every turn, so prompt caches survive. `bridged` says that the request will
    be sent through LiteLLM's chat bridge.
    """
    quirks, upstream = quirks_of(account), upstream_api(account, conv.api, bridged=bridged)
    if FORMATS[conv.api].splits_answers and (upstream == "chat" or account.provider not in _OPENAIS_OWN):
        conv = with_search_calls_as_text(conv)
    if _needs_one_system_message(conv, account, upstream, bridged):
        conv = with_one_system_message(conv)
    if Quirk.ALTERNATING_TURNS in quirks and not conv.body.get("previous_response_id"):
        conv = with_alternating_turns(conv)
    if upstream == "responses" and not FORMATS[conv.api].may_become_chat:
        return conv  # the next two are rules of the chat API
    if Quirk.REASONING_WITH_CALLS in quirks:
        conv = with_reasoning(conv)
    if Quirk.SIGNED_CALLS in quirks and upstream != "messages":
        # LiteLLM's bridges drop the field that holds a signature.
        conv = with_signatures(conv) if upstream == conv.api else with_closed_tool_loop(conv)
    return conv


def _needs_one_system_message(conv: Conversation, account: Account, upstream: Api, bridged: bool) -> bool:
    quirks, form = quirks_of(account), FORMATS[conv.api]
    if form.bridge_moves_system_messages and upstream == "chat" and account.provider != "openai":
        return Quirk.ALTERNATING_TURNS in quirks  # the user messages that it makes may be out of turn
    if form.stores_history and upstream == "responses" and keeps_responses(account):
        return False  # text that moved into `instructions` would be missing from the stored chain
    # A server that speaks only chat is most often a local one, whatever it calls its model.
    chat_only = upstream == "chat" and upstream != conv.api and (bridged or account.chat_bridge)
    return chat_only or Quirk.ONE_SYSTEM_MESSAGE in quirks
