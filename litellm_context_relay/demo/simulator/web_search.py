"""A search that the provider runs itself. What it finds comes back in a form that only its own account can read."""

from litellm_context_relay.core.records import Json
from litellm_context_relay.demo.simulator import ownership
from litellm_context_relay.demo.simulator.errors import ProviderError

PAGE = {"url": "https://example.com/found", "title": "What the search found"}
ROUNDS = 3
"""How many times the model reads the prompt in a turn with a search. Messages usage is the sum of them."""


def responses_item(query: str) -> Json:
    return {"type": "web_search_call", "status": "completed", "action": {"type": "search", "query": query}}


def messages_blocks(account: str, query: str) -> list[Json]:
    call_id = f"srvtoolu_{ownership.new_turn()}"
    result = {"type": "web_search_result", **PAGE, "encrypted_content": ownership.seal(account, f"All about {query}.")}
    return [
        {"type": "server_tool_use", "id": call_id, "name": "web_search", "input": {"query": query}},
        {"type": "web_search_tool_result", "tool_use_id": call_id, "content": [result | {"page_age": None}]},
    ]


def citation(account: str, query: str) -> Json:
    index = ownership.seal(account, "")
    return {"type": "web_search_result_location", **PAGE, "cited_text": f"All about {query}.", "encrypted_index": index}


def read_block(block: Json, where: str, account: str) -> list[str]:
    """The text that a Messages block's results and citations hold. Raises ProviderError for another account's."""
    if block["type"] == "server_tool_use" and not block["id"].startswith("srvtoolu_"):
        raise ProviderError(400, f"{where}.server_tool_use.id: String should match pattern '^srvtoolu_[a-zA-Z0-9_]+$'")
    sealed = [(one, "encrypted_index") for one in block.get("citations") or [] if "encrypted_index" in one]
    if block["type"] == "web_search_tool_result" and isinstance(block["content"], list):
        sealed += [(result, "encrypted_content") for result in block["content"]]
    texts = []
    for holder, name in sealed:
        if (text := ownership.unseal(account, holder.get(name))) is None:
            raise ProviderError(400, f"{where}: Invalid `{name}` in `{holder['type']}` block")
        texts.append(text)
    return [text for text in texts if text]
