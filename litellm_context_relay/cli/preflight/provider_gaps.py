"""Settings that one kind of provider needs, and that fail in silence when they are missing."""

from collections.abc import Mapping

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.core.records import Json

_CLAUDE_HOSTS = frozenset({"anthropic", "bedrock", "vertex_ai", "azure_ai"})
_CACHING = "enable_anthropic_prompt_caching"
_OLLAMA_DEFAULT = 4096


def caches_by_default(litellm_settings: Json, environment: Mapping[str, str]) -> bool:
    """Whether LiteLLM marks prompts for Claude's cache where the client has not."""
    from_environment = environment.get(f"LITELLM_{_CACHING.upper()}", "").lower() == "true"
    return litellm_settings.get(_CACHING, from_environment) is True


def provider_gaps(account: Account, params: Json, *, caches: bool) -> list[str]:
    """Warnings for an account with these `litellm_params`."""
    if account.provider in ("ollama", "ollama_chat"):
        return _ollama_gaps(account, params)
    is_claude = account.provider in _CLAUDE_HOSTS and "claude" in account.model.lower()
    if is_claude and not (
        caches or params.get("cache_control_injection_points") or params.get("enable_prompt_caching")
    ):
        return [
            "clients that mark no prompt caching, such as Codex and opencode, pay full price for the whole history "
            f"on every turn; set litellm_settings.{_CACHING}: true"
        ]
    return []


def _ollama_gaps(account: Account, params: Json) -> list[str]:
    typed = str(params.get("num_ctx"))
    if not typed.isdecimal():
        size = account.window if account.window_declared else "the same as model_info.max_input_tokens"
        return [
            f"Ollama drops what is over its num_ctx ({_OLLAMA_DEFAULT:,} tokens by default) without an error; "
            f"set litellm_params.num_ctx to {size}"
        ]
    if account.window is None or account.window > int(typed):
        return [f"Ollama drops what is over its num_ctx without an error; set model_info.max_input_tokens to {typed}"]
    return []
