"""What an account lacks that does not stop the proxy's start, and will hurt later."""

import time
from collections.abc import Collection, Iterator, Mapping

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.cli.preflight.config_file import FROM_ENVIRONMENT, part, shown_variable
from litellm_context_relay.config.names import nearest, shown
from litellm_context_relay.core.records import Json
from litellm_context_relay.providers.chatgpt.files import TokenFile, default_token_file, token_file

_CLAUDE_HOSTS = frozenset({"anthropic", "bedrock", "vertex_ai", "azure_ai"})
_CACHING = "enable_anthropic_prompt_caching"
_OLLAMA_DEFAULT = 4096


def model_gaps(account: Account, entry: Json, providers: Collection[str]) -> Iterator[str]:
    info = part(entry, "model_info")
    if info.get("id") is None:
        yield "it has no model_info.id, so its name is a hash that changes whenever its key does"
    if not account.provider:
        prefix = account.model.partition("/")[0]
        hint = f"did you mean {nearest(prefix, providers)}/?" if "/" in account.model else "put one in front"
        yield f"LiteLLM may know no provider for {account.model}, and would then drop it; {hint}"
    if info.get("max_input_tokens") is not None and not account.window_declared:
        yield f"max_input_tokens is ignored: it must be a plain number, not {shown(info['max_input_tokens'])}"
    elif account.window is None:
        yield "its window is unknown until a request overflows it; set model_info.max_input_tokens"


def sign_in_gaps(account: Account, typed_entry: Json, environment: Mapping[str, str]) -> Iterator[str]:
    """`typed_entry` still has its `os.environ/` names."""
    if not account.has_credentials:
        params = typed_entry["litellm_params"].values()
        names = [value.removeprefix(FROM_ENVIRONMENT) for value in params if str(value).startswith(FROM_ENVIRONMENT)]
        unset = ", ".join(shown_variable(name) for name in names if not environment.get(name, "").strip())
        yield f"it will be skipped, because {f'{unset} is not set here' if unset else 'its key is empty'}"
    if account.provider == "chatgpt":
        token_dir = account.settings.token_dir
        path = token_file(token_dir) if token_dir else default_token_file(environment)
        if not TokenFile(path).usable(time.time()):
            fate = "it will be skipped" if token_dir else "it has no token_dir, and LiteLLM will drop it"
            yield f"{fate}, because {path.parent} holds no live login; run `context-relay login {path.parent}`"


def provider_gaps(account: Account, entry: Json, config: Json, environment: Mapping[str, str]) -> Iterator[str]:
    """Settings that one kind of provider needs, and that fail in silence when they are missing."""
    params = entry["litellm_params"]
    if account.provider in ("ollama", "ollama_chat"):
        yield from _ollama_gaps(account, str(params.get("num_ctx")))
    is_claude = account.provider in _CLAUDE_HOSTS and "claude" in account.model.lower()
    if is_claude and not _marks_caching(params, config, environment):
        yield (
            "clients that mark no prompt caching, such as Codex and opencode, pay full price for the whole history "
            f"on every turn; set litellm_settings.{_CACHING}: true"
        )


def _marks_caching(params: Json, config: Json, environment: Mapping[str, str]) -> bool:
    """Whether LiteLLM marks prompts for Claude's cache where the client has not."""
    from_environment = environment.get(f"LITELLM_{_CACHING.upper()}", "").lower() == "true"
    everywhere = part(config, "litellm_settings").get(_CACHING, from_environment) is True
    return bool(everywhere or params.get("cache_control_injection_points") or params.get("enable_prompt_caching"))


def _ollama_gaps(account: Account, num_ctx: str) -> Iterator[str]:
    if not num_ctx.isdecimal():
        size = account.window if account.window_declared else "the same as model_info.max_input_tokens"
        yield (
            f"Ollama drops what is over its num_ctx ({_OLLAMA_DEFAULT:,} tokens by default) without an error; "
            f"set litellm_params.num_ctx to {size}"
        )
    elif account.window is None or account.window > int(num_ctx):
        yield f"Ollama drops what is over its num_ctx without an error; set model_info.max_input_tokens to {num_ctx}"
