"""What each family of models refuses in a history that another one wrote. A new dialect is a row in `DIALECTS`."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.core.records import Api
from litellm_context_relay.wire.apis import FORMATS

LONGEST_PLAIN_CALL_ID = 40
PLAIN_CALL_ID = re.compile(rf"[A-Za-z0-9_-]{{1,{LONGEST_PLAIN_CALL_ID}}}")
"""What every provider but Mistral takes."""


class Quirk(Enum):
    """One demand that a model makes of a history, or one thing that its host cannot do."""

    REASONING_WITH_CALLS = auto()
    """Every assistant turn with tool calls must bring its reasoning back."""
    SIGNED_CALLS = auto()
    """Tool calls since the user's last message must carry a thought signature."""
    ALTERNATING_TURNS = auto()
    """The user and the assistant speak in turn, and the user never straight after a tool result."""
    ONE_SYSTEM_MESSAGE = auto()
    UNIQUE_CALL_IDS = auto()
    SHORT_CALL_IDS_IN_CHAT = auto()
    """Chat completions take no tool-call id of over 40 characters."""
    THINKING_OPENS_TOOL_LOOP = auto()
    """With a thinking budget, an open tool loop must start with thinking."""
    STORES_NO_RESPONSES = auto()
    """A `previous_response_id` finds nothing."""


@dataclass(frozen=True, slots=True)
class Dialect:
    """A row of the table. It applies to a model whose name matches, or to any model of a provider that is listed."""

    quirks: tuple[Quirk, ...] = ()
    call_ids: str | None = None
    """A pattern for the tool-call ids that it takes."""
    models: str | None = None
    """A pattern that is searched for in the model's name, in lower case and without LiteLLM's prefix."""
    providers: tuple[str, ...] = ()
    unless: str | None = None
    """A pattern for the exceptions, searched for in `provider/model`."""


_MISTRAL = r"(mi[sx]|minis|devs|codes|magis|pix|vox)tral"
_KIMI = r"kimi|(^|/)k3\b"  # its coding plan says only `k3` or `k3-256k`

DIALECTS = {
    "OpenAI": Dialect(
        (Quirk.SHORT_CALL_IDS_IN_CHAT,),
        call_ids=r".{1,64}",
        models=r"\bgpt-\d|\bo[134]\b",
        providers=("openai", "azure", "chatgpt"),
    ),
    "Claude": Dialect(
        (Quirk.UNIQUE_CALL_IDS, Quirk.THINKING_OPENS_TOOL_LOOP, Quirk.STORES_NO_RESPONSES),
        call_ids=r"[A-Za-z0-9_-]+",
        models="claude",
        providers=("anthropic",),
    ),
    "Bedrock": Dialect(call_ids=r"[A-Za-z0-9_.:-]{1,64}", providers=("bedrock", "bedrock_converse", "bedrock_mantle")),
    "DeepSeek and Kimi": Dialect(
        (Quirk.REASONING_WITH_CALLS,),
        models=f"deepseek|{_KIMI}",
        providers=("deepseek",),
        # These hosts refuse the field itself, and these models do not think.
        unless=r"^(groq|cerebras|bedrock\w*)/|distill|instruct",
    ),
    "Gemini 3": Dialect(
        (Quirk.SIGNED_CALLS,),
        models=r"gemini-([3-9]|[1-9]\d|(pro|flash|flash-lite)-latest)",
        unless=r"^(gemini|vertex_ai\w*)/",  # there LiteLLM adds the placeholder itself
    ),
    "Mistral": Dialect(
        (Quirk.ALTERNATING_TURNS, Quirk.ONE_SYSTEM_MESSAGE),
        call_ids=r"[A-Za-z0-9]{9}",
        models=_MISTRAL,
        providers=("mistral", "codestral"),
    ),
    "Gemma": Dialect((Quirk.ALTERNATING_TURNS, Quirk.ONE_SYSTEM_MESSAGE), models=r"gemma-?[123]"),
    "chat templates": Dialect(
        (Quirk.ONE_SYSTEM_MESSAGE,), models="qwen|qwq|llama|gemma", providers=("hosted_vllm", "lm_studio", "llamafile")
    ),
    "no stored responses": Dialect(
        (Quirk.STORES_NO_RESPONSES,),
        models=rf"qwen|qwq|llama|gemma|gemini|deepseek|glm|minimax|gpt-oss|{_KIMI}|{_MISTRAL}",
        providers=("chatgpt", "openrouter", "hosted_vllm"),
    ),
}

_HOSTS = {"openrouter.ai": "openrouter", "api.groq.com": "groq", "api.cerebras.ai": "cerebras"}
"""Providers that matter to a row, and are often reached through `openai/`."""

# Where LiteLLM passes a request on in its own API. Anywhere else it makes a chat completion of it first.
_RESPONSES_PROVIDERS = frozenset(
    {"openai", "azure", "chatgpt", "xai", "openrouter", "hosted_vllm", "litellm_proxy", "fireworks_ai", "volcengine"}
    | {"perplexity", "manus", "edenai", "sail"}
)
_RESPONSES_FOR_OPENAI_MODELS = frozenset({"azure_ai", "github_copilot", "databricks", "bedrock_mantle"})
_MESSAGES_PROVIDERS = frozenset({"anthropic", "deepseek", "minimax", "tencent"})
_MESSAGES_FOR_CLAUDE = frozenset({"bedrock", "bedrock_mantle", "vertex_ai", "azure_ai", "github_copilot"})


def quirks_of(account: Account) -> frozenset[Quirk]:
    return _look_up(account.provider, account.model, _host_provider(account))[0]


def call_id_test(account: Account, api: Api) -> Callable[[str], object]:
    """A function whose result is false for a tool-call id that the account is known to refuse."""
    quirks, patterns = _look_up(account.provider, account.model, _host_provider(account))
    # That a server lacks the Responses API may not be known yet, so only a Responses request counts on it.
    in_chat = upstream_api(account, "chat" if FORMATS[api].may_become_chat else api) == "chat"
    if in_chat and Quirk.SHORT_CALL_IDS_IN_CHAT in quirks:
        patterns += (rf".{{1,{LONGEST_PLAIN_CALL_ID}}}",)
    return re.compile("".join(rf"(?={pattern}\Z)" for pattern in patterns), re.DOTALL).match


def upstream_api(account: Account, api: Api, *, bridged: bool = False) -> Api:
    """The form in which LiteLLM hands a request to the provider's own code. `bridged` forces its chat bridge."""
    provider, model = account.provider, account.model.lower()
    speaks_messages = provider in _MESSAGES_PROVIDERS or (provider in _MESSAGES_FOR_CLAUDE and "claude" in model)
    if api == "messages" and speaks_messages:
        return "messages"
    if bridged or account.chat_bridge:
        return "chat"
    if provider == "chatgpt" or account.mode == "responses" or "/responses/" in model:
        return "responses"
    if api == "responses":
        native = provider in _RESPONSES_PROVIDERS or (provider in _RESPONSES_FOR_OPENAI_MODELS and "gpt" in model)
        return "responses" if native else "chat"
    return "responses" if api == "messages" and provider == "openai" else "chat"


def reads_compactions(account: Account) -> bool:
    """False where LiteLLM turns a Responses request into a chat one, which has no place for a compaction item."""
    return upstream_api(account, "responses") == "responses"


def keeps_responses(account: Account) -> bool:
    """False where a `previous_response_id` is known to find nothing at the provider that answered."""
    return reads_compactions(account) and Quirk.STORES_NO_RESPONSES not in quirks_of(account)


def _host_provider(account: Account) -> str:
    base = account.api_base or ""
    return next((provider for host, provider in _HOSTS.items() if f"//{host}" in base), account.provider)


@lru_cache(maxsize=1024)
def _look_up(prefix: str, model: str, host: str) -> tuple[frozenset[Quirk], tuple[str, ...]]:
    """The quirks and the patterns for call ids of all rows that apply."""
    name = model.lower().removeprefix(f"{prefix}/")
    rows = [
        row
        for row in DIALECTS.values()
        if prefix in row.providers or host in row.providers or (row.models and re.search(row.models, name))
        if not (row.unless and re.search(row.unless, f"{host}/{name}"))
    ]
    patterns = tuple(row.call_ids for row in rows if row.call_ids)
    return frozenset(quirk for row in rows for quirk in row.quirks), patterns
