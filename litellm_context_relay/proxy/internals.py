"""The LiteLLM internals that we rely on, checked at start so that a release that lacks one fails loudly."""

import functools
import inspect
from collections.abc import Callable
from importlib import import_module, metadata
from typing import Any

from litellm_context_relay.errors import ConfigError

TESTED = "1.108.22"

RELIED_ON = {
    "litellm.router": (
        "Router.update_settings",
        "Router.get_settings",
        "Router.get_routing_group",
        "Router.get_model_from_alias",
        "Router.get_num_retries_from_retry_policy",
        "Router.async_function_with_fallbacks",
        "Router.async_function_with_fallbacks_common_utils",
        "Router.async_get_available_deployment",
        "Router.async_get_healthy_deployments",
        "Router.async_pre_routing_hook",
        "Router.deployment_callback_on_failure",
        "Router._add_deployment",
        "Router._create_deployment",
        "Router._acount_pre_call_check_tokens",
        "Router._astream_retry_same_group",
        "Router._get_request_routing_strategy_override",
        "Router._route_capability_pin",
        "Router._time_to_sleep_before_retry",
        "async_get_cooldown_deployments",
    ),
    "litellm.utils": ("get_order_filtered_deployments",),
    "litellm.router_utils.routing_groups": ("VALID_ROUTING_STRATEGIES",),
    "litellm.router_utils.pre_call_checks.deployment_affinity_check": ("DeploymentAffinityCheck",),
    "litellm.router_utils.pre_call_checks.encrypted_content_affinity_check": ("EncryptedContentAffinityCheck",),
    "litellm.router_utils.pre_call_checks.prompt_caching_deployment_check": ("PromptCachingDeploymentCheck",),
    "litellm.integrations.custom_guardrail": ("is_guardrail_intervention",),
    "litellm.llms.custom_httpx.http_handler": ("AsyncHTTPHandler.post",),
    "litellm.llms.anthropic.pass_through.utils": ("proxy_sub_call_metadata", "proxy_sub_call_logging_kwargs"),
    "litellm.llms.anthropic.pass_through.caller_model_checks": ("caller_model_verdict",),
    "litellm.llms.chatgpt.authenticator": (
        "Authenticator.get_access_token",
        "Authenticator.get_account_id",
        "Authenticator._ensure_token_dir",
        "CHATGPT_OAUTH_TOKEN_URL",
    ),
    "litellm.llms.chatgpt.chat.transformation": (
        "ChatGPTConfig._get_openai_compatible_provider_info",
        "ChatGPTConfig.post_stream_processing",
    ),
    "litellm.llms.chatgpt.chat.streaming_utils": ("ChatGPTToolCallNormalizer._normalize",),
    "litellm.llms.chatgpt.responses.transformation": ("ChatGPTResponsesAPIConfig.transform_responses_api_request",),
    "litellm.proxy.health_check": ("_run_model_health_check",),
    "litellm._redis": ("_get_redis_client_logic", "_credential_provider_auth_kwargs"),
    "litellm.proxy.proxy_server": ("app.middleware_stack", "llm_router", "proxy_shutdown_event"),
}


def check() -> None:
    if missing := [
        f"{module}.{name}" for module, names in RELIED_ON.items() for name in names if not _has(module, name)
    ]:
        raise ConfigError(
            f"context-relay cannot run on LiteLLM {metadata.version('litellm')}, which lacks {', '.join(missing)}. "
            f"It works with LiteLLM {TESTED}: install that, or a newer litellm-context-relay."
        )


def _has(module: str, name: str) -> bool:
    try:
        functools.reduce(getattr, name.split("."), import_module(module))
    except (ImportError, AttributeError):
        return False
    return True


def wrap(owner: Any, name: str, around: Callable[..., Any]) -> None:
    """Replaces `owner.name` with a function that calls `around(the original, ...)`."""
    stock = getattr(owner, name)

    async def awaiting(*args: Any, **kwargs: Any) -> Any:
        return await around(stock, *args, **kwargs)

    def calling(*args: Any, **kwargs: Any) -> Any:
        return around(stock, *args, **kwargs)

    wrapper: Any = functools.wraps(stock)(awaiting if inspect.iscoroutinefunction(stock) else calling)
    # The proxy keeps only those router_settings that it finds in the constructor's signature.
    wrapper.__signature__ = inspect.signature(stock)
    setattr(owner, name, wrapper)
