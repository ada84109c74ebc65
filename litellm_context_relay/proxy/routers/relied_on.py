"""The internals that each Router's adapter uses, by module."""

from importlib.util import find_spec

from litellm_context_relay.proxy.internals import Names

_MOVED = "litellm.router_python_core"
"""The home of the Python Router in 1.109."""
_RENAMED = frozenset({"update_settings", "get_settings", "async_get_available_deployment"})


def _of(owner: str, *names: str) -> tuple[str, ...]:
    return tuple(f"{owner}.{name}" for name in names)


def has_rust_core() -> bool:
    return find_spec("litellm.router_rust") is not None


def python_class() -> tuple[str, str]:
    return (_MOVED, "PythonCore") if find_spec(_MOVED) else ("litellm.router", "Router")


def python_name(method: str) -> str:
    """Where the Router has moved, it calls its public methods by another name."""
    return f"_core_{method}" if method in _RENAMED and find_spec(_MOVED) else method


def python() -> Names:
    module, name = python_class()
    called = (
        "get_model_from_alias",
        "get_num_retries_from_retry_policy",
        "async_get_healthy_deployments",
        "async_pre_routing_hook",
        "_get_request_routing_strategy_override",
    )
    wrapped = (
        "update_settings",
        "get_settings",
        "async_function_with_fallbacks",
        "async_function_with_fallbacks_common_utils",
        "async_get_available_deployment",
        "deployment_callback_on_failure",
        "_add_deployment",
        "_create_deployment",
        "_acount_pre_call_check_tokens",
        "_astream_retry_same_group",
    )
    methods = _of(name, *called, *map(python_name, wrapped))
    return {
        module: (*methods, "async_get_cooldown_deployments"),
        "litellm.utils": ("get_order_filtered_deployments",),
    }


RUST: Names = {
    "litellm.router_rust.core": (
        *_of("RustCore", "build", "apply", "registry", "settings", "settings_dict", "health", "recover_stream"),
        *_of("RustCore", "get_num_retries_from_retry_policy", "failure_exits", "_drive", "_sync_routing_state"),
        *_of("RustCore", "_core_async_pre_routing_hook", "_routing_fields", "_selection_fields", "_pre_call_facts"),
        *_of("RustCore", "_answer_cache", "_answer_callback_filters", "_answer_select"),
        *_of("_Driver", "pre_route", "attempt", "allow_fallback", "last_error"),
        *_of("_Driver", "_attempt_request", "_inherited_request", "_failed"),
        "_document",
    ),
    "litellm.router_rust.invoke.endpoints": ("plan_for", "Plan.pick_input", "Plan.handler", "RustEndpoints.prepare"),
    "litellm.router_rust.invoke.streaming": _of("StreamAttempt", "retry", "fallback", "order"),
    "litellm.router_rust.invoke.walk": ("WalkMetadata.hop_kwargs",),
    "litellm.router_rust.steps.precall": ("PreCallFacts._answer",),
    "litellm.router_rust.steps.selection": ("SELECTOR_ATTRIBUTES",),
    "litellm.router_rust.surface.registry": _of(
        "HostRegistry", "_validated_deployment", "_register_deployment", "model_id_to_deployment_index_map"
    ),
    "litellm.llms.anthropic.messages.adapters.handler": ("rejects_encrypted_reasoning",),
    "litellm.llms.custom_httpx.llm_http_handler": ("rejects_encrypted_reasoning",),
    "litellm.router_attempt": ("for_requested_model",),
}
