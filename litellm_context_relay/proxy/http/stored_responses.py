"""`GET /v1/responses/{id}` for a reply of several rounds, of which the provider keeps only the first under that id."""

from contextlib import suppress
from typing import Any

from litellm_context_relay.core.errors import StoreError
from litellm_context_relay.core.records import Json, Scope
from litellm_context_relay.relay.services import Services
from litellm_context_relay.store.budget import TimeBudget
from litellm_context_relay.wire.joining.joiner import HIDDEN_TOOL, changed
from litellm_context_relay.wire.reader import peek
from litellm_context_relay.wire.values import sequence


def asked_for(request: Json) -> str | None:
    """The id of the response that a request fetches, if it does."""
    http = request.get("proxy_server_request") or {}
    is_fetch = http.get("method") == "GET" and not str(http.get("url")).partition("?")[0].endswith("/input_items")
    return request.get("response_id") if is_fetch else None


async def as_given(services: Services, caller: str, response_id: str, response: Any) -> Any:
    """The provider's copy, with the output that the client was given."""
    output = None
    with TimeBudget(), suppress(StoreError):
        output = await services.replay.joined_output(Scope(caller, "", ""), response_id)
    if output is None:
        return response
    items = [{"id": f"item_{number}", **item} for number, item in enumerate(output)]
    tools = [tool for tool in sequence(peek(response, "tools")) if peek(tool, "name") != HIDDEN_TOOL]
    return changed(response, output=items, tools=tools, status="completed", error=None)
