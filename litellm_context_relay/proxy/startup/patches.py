"""The table of patches: what we wrap or replace in LiteLLM, and each private name of LiteLLM's that we use.

The proxy starts only if every row is found, so a release that renames one fails loudly and not in silence.
`patch_rows.py` says how each kind of row is checked and applied.
Each wrapper's docstring says why it is needed. Where two rows wrap one function, the later one runs first.
"""

from functools import partial

from litellm_context_relay.proxy import entry, releases
from litellm_context_relay.proxy.calling import attempt, chatgpt
from litellm_context_relay.proxy.http import routes
from litellm_context_relay.proxy.routers import accounts, listing, strategy
from litellm_context_relay.proxy.startup import finalizers
from litellm_context_relay.proxy.startup.patch_rows import (
    Appended,
    InCode,
    Replaced,
    Used,
    UsedIfPresent,
    Wrapped,
    first_present,
    if_present,
    in_code,
    used,
)
from litellm_context_relay.proxy.startup.worker import Worker

_SERVER = "litellm.proxy.proxy_server"
_STREAM = "litellm.litellm_core_utils.streaming_handler:CustomStreamWrapper"
_CHECKS = "litellm.router_utils.pre_call_checks"
_AFFINITY_CHECKS = (
    f"{_CHECKS}.deployment_affinity_check:DeploymentAffinityCheck",
    f"{_CHECKS}.encrypted_content_affinity_check:EncryptedContentAffinityCheck",
    f"{_CHECKS}.prompt_caching_deployment_check:PromptCachingDeploymentCheck",
)


def all_rows(worker: Worker) -> list[Used]:
    """The rows for the LiteLLM that is installed."""
    router = _rust_router(worker) if releases.has_rust_router() else _python_router(worker)
    return [*_proxy(worker), *_database(worker), *_provider_calls(), *_recall_rounds(), *_chatgpt_logins(), *router]


def _proxy(worker: Worker) -> list[Used]:
    return [
        Replaced(releases.routing_groups_module(), "VALID_ROUTING_STRATEGIES", strategy.with_our_name),
        Replaced(f"{_SERVER}:app.router", "middleware_stack", worker.wrap_app),
        Wrapped(_SERVER, "proxy_shutdown_event", worker.shut_down),
        Wrapped(_SERVER, "count_request_tokens", worker.count_tokens),
        *(Wrapped(check, "async_filter_deployments", listing.skip_affinity) for check in _AFFINITY_CHECKS),
        *used(_SERVER, "llm_router", "redis_usage_cache"),
        *used("litellm", "_logging", "_redis", "_aresponses_websocket"),
        *used("litellm._redis", "_get_redis_client_logic", "_credential_provider_auth_kwargs"),
        UsedIfPresent("litellm.router:Router", "_core"),
    ]


def _database(worker: Worker) -> list[Used]:
    dashboard = "litellm.proxy.management_endpoints.router_settings_endpoints"
    # A virtual key is refused on any route that is in none of LiteLLM's lists. These two hold what any key may call.
    open_routes = (f"litellm.proxy._types:LiteLLMRoutes.{name}" for name in ("info_routes", "llm_api_routes"))
    return [
        Wrapped(f"{_SERVER}:ProxyStartupEvent", "initialize_scheduled_background_jobs", worker.load_database),
        Wrapped(f"{_SERVER}:ProxyConfig", "get_model_info_with_id", accounts.note_database_row),
        Wrapped(dashboard, "_get_routing_strategies_from_router_class", strategy.offer_in_dashboard),
        Replaced(dashboard, "ROUTING_STRATEGY_DESCRIPTIONS", strategy.with_our_description),
        *(Appended(group, "value", f"{routes.PREFIX}/me") for group in open_routes),
        InCode("litellm.proxy.spend_tracking.budget_reservation:reconcile_budget_reservation", "finalized"),
    ]


def _provider_calls() -> list[Used]:
    logging = "litellm.litellm_core_utils.litellm_logging:Logging"
    return [
        Wrapped("litellm.llms.custom_httpx.http_handler:AsyncHTTPHandler", "post", attempt.watch_post),
        Wrapped("openai:AsyncOpenAI", "request", attempt.watch_sdk_request),
        *in_code(_STREAM, "_response_headers", "_hidden_params", "completion_stream", "chunks"),
        Wrapped(_STREAM, "__del__", finalizers.in_a_context_of_its_own),
        Wrapped(logging, "dispatch_success_handlers", attempt.log_unless_abandoned),
        *in_code(logging, "model_call_details", "caching_details", "api_call_start_time", "combined_usage_object"),
    ]


def _recall_rounds() -> list[Used]:
    module = "litellm.proxy.common_request_processing"
    processing = f"{module}:ProxyBaseLLMRequestProcessing"
    return [
        Used(module, "_bill_partial_streamed_spend_on_disconnect"),
        Used(processing, "_flush_deferred_async_logging"),
        InCode(processing, "_on_deferred_stream_complete"),
        InCode(_STREAM, "_deferred_stream_complete_args"),
    ]


def _chatgpt_logins() -> list[Used]:
    authenticator = "litellm.llms.chatgpt.authenticator"
    chat = "litellm.llms.chatgpt.chat.transformation:ChatGPTConfig"
    responses = "litellm.llms.chatgpt.responses.transformation:ChatGPTResponsesAPIConfig"
    return [
        Wrapped(f"{authenticator}:Authenticator", "get_access_token", chatgpt.bound_access_token),
        Wrapped(f"{authenticator}:Authenticator", "get_account_id", chatgpt.bound_account_id),
        Wrapped(f"{authenticator}:Authenticator", "_ensure_token_dir", chatgpt.allow_read_only_home),
        Wrapped(chat, "_get_openai_compatible_provider_info", chatgpt.look_up_without_login),
        Wrapped(chat, "post_stream_processing", chatgpt.keep_stream_type),
        Wrapped(responses, "transform_responses_api_request", chatgpt.fit_request_to_back_end),
        Wrapped("litellm.proxy.health_check", "_run_model_health_check", chatgpt.sign_in_for_health_check),
        Used(authenticator, "CHATGPT_OAUTH_TOKEN_URL"),
        Used("litellm.llms.chatgpt.chat.streaming_utils:ChatGPTToolCallNormalizer", "_normalize"),
    ]


def _python_router(worker: Worker) -> list[Used]:
    from litellm_context_relay.proxy.routers import python

    module, class_name = releases.python_router()
    router, method = f"{module}:{class_name}", releases.python_router_method
    return [
        Wrapped(router, "__init__", partial(python.build, worker.router_built)),
        Wrapped(router, method("update_settings"), python.update_settings),
        Wrapped(router, method("get_settings"), strategy.show_our_name),
        Wrapped(router, "_create_deployment", python.note_deployment),
        Wrapped(router, "_add_deployment", chatgpt.add_deployment),
        Wrapped(
            router, "async_function_with_fallbacks", partial(python.intercept, partial(entry.handle, worker.services))
        ),
        Wrapped(router, "_filter_blocked_deployments", python.leave_out_barred),
        # While we list the accounts that the operator's rules allow
        Wrapped("litellm.utils", "get_order_filtered_deployments", python.keep_every_order),
        Wrapped(module, "async_get_cooldown_deployments", python.ignore_cooldowns),
        Wrapped(router, "_acount_pre_call_check_tokens", python.skip_size_check),
        # While we make one attempt on one account
        Wrapped(router, method("async_get_available_deployment"), python.pick_pinned),
        Wrapped(router, "async_function_with_fallbacks_common_utils", python.skip_fallbacks),
        Wrapped(router, "_astream_retry_same_group", python.skip_stream_retry),
        Wrapped(router, "deployment_callback_on_failure", python.skip_cooldown),
        *used(router, "async_get_healthy_deployments", "async_pre_routing_hook", "get_model_from_alias"),
        *used(router, "get_num_retries_from_retry_policy", "_get_request_routing_strategy_override"),
        UsedIfPresent(router, "_route_capability_pin"),
        InCode(f"{router}._create_deployment", "_litellm_params"),
        InCode(f"{router}.async_function_with_fallbacks_common_utils", "_target_order"),
        # The stream wrappers of the three APIs
        InCode(f"{router}._acompletion_streaming_iterator", "_async_generator"),
        InCode(f"{router}._aresponses_streaming_iterator", "_async_generator"),
        InCode(f"{module}:FallbackAwareAnthropicMessagesStream", "_async_generator"),
    ]


def _rust_router(worker: Worker) -> list[Used]:
    from litellm_context_relay.proxy.routers.rust import adapter, filters, hops, pinning

    module, streaming = "litellm.router_rust.core", "litellm.router_rust.invoke.streaming"
    core, driver, stream = f"{module}:RustCore", f"{module}:_Driver", f"{streaming}:StreamAttempt"
    registry = "litellm.router_rust.surface.registry:HostRegistry"
    bridge, native = "litellm.llms.anthropic.messages.adapters.handler", "litellm.llms.custom_httpx.llm_http_handler"
    responses_wrapper = (f"{streaming}:{name}" for name in ("FallbackResponsesStreamWrapper", "wrap_responses_stream"))
    return [
        Wrapped(core, "build", partial(adapter.build, worker.router_built)),
        Wrapped(core, "apply", adapter.apply_settings),
        Wrapped(core, "settings_dict", strategy.show_our_name),
        Wrapped(registry, "_validated_deployment", adapter.note_deployment),
        Wrapped(registry, "_register_deployment", chatgpt.add_deployment),
        Wrapped(core, "_drive", partial(adapter.intercept, partial(entry.handle, worker.services))),
        Wrapped(core, "_answer_callback_filters", filters.leave_out_barred),
        Wrapped("litellm.router_rust.steps.precall:PreCallFacts", "_needs_count", filters.skip_size_check),
        # For a fallback that leads to a combo
        Wrapped(core, "_selection_fields", hops.ask_before_each_pick),
        Wrapped(driver, "pre_route", hops.pick_stand_in),
        Wrapped(driver, "attempt", hops.call_combo),
        Wrapped(driver, "allow_fallback", hops.try_each_group_once),
        # While we make one attempt on one account
        Wrapped(driver, "pre_route", pinning.pick_pinned),
        Wrapped(driver, "attempt", pinning.watch_attempt),
        Wrapped(driver, "allow_fallback", pinning.skip_fallbacks),
        Wrapped(stream, "retry", pinning.skip_stream_retry),
        Wrapped(stream, "fallback", pinning.skip_stream_fallbacks),
        Wrapped(core, "failure_exits", pinning.skip_cooldown),
        Wrapped(bridge, "_rejects_encrypted_reasoning", pinning.skip_resend),
        *if_present(Wrapped(native, "rejects_encrypted_reasoning", pinning.skip_resend)),
        *used(core, "registry", "settings", "health", "recover_stream", "get_num_retries_from_retry_policy"),
        *used(core, "_sync_routing_state", "_core_async_pre_routing_hook", "_routing_fields"),
        *used(core, "_answer_cache", "_answer_select"),
        *in_code(core, "_port", "_hosted", "_endpoints", "_handle"),
        *used(driver, "last_error", "_failed"),
        UsedIfPresent(driver, "_attempt_request"),
        UsedIfPresent(driver, "_inherited_request"),
        *in_code(driver, "_core", "_plan", "_request", "_walk", "_served", "_last_response", "_cut_deployment"),
        *used("litellm.router_rust.invoke.endpoints:Plan", "pick_input", "handler"),
        Used("litellm.router_rust.invoke.endpoints:RustEndpoints", "prepare"),
        Used("litellm.router_rust.invoke.walk:WalkMetadata", "hop_kwargs"),
        *used(registry, "model_id_to_deployment_index_map", "_core_team_public_model_names"),
        InCode("litellm.router_rust.invoke.shaping:Shaping", "stream_timeout"),
        Used(module, "_document"),
        Used(stream, "order"),
        # The stream wrappers of the three APIs
        InCode(f"{streaming}:_AsyncChatStream", "_async_generator"),
        first_present(*(InCode(owner, "_async_generator") for owner in responses_wrapper)),
        InCode(f"{streaming}:FallbackAwareAnthropicMessagesStream", "_async_generator"),
    ]
