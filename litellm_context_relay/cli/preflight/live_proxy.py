"""The proxy that `check --live` starts for itself: the config's accounts, without its database, Redis and callbacks."""

import secrets
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import httpx

from litellm_context_relay.cli.preflight.config_file import part
from litellm_context_relay.cli.preflight.groups import STRATEGY
from litellm_context_relay.cli.preflight.review import CALLBACK, Review
from litellm_context_relay.config.names import SECTION, fold
from litellm_context_relay.core.processes import OFFLINE, start_proxy
from litellm_context_relay.core.records import Json

REPLY_TIMEOUT = 120
"""Seconds. A local server may have to load its model first."""
_CALL_SETTINGS = ("drop_params", "modify_params", "ssl_", "force_ipv4", "use_chat_completions", "route_all_chat")
"""Beginnings of the `litellm_settings` that change how a provider is called."""
_PRODUCTION_VARIABLES = (
    *("DATABASE_", "DIRECT_URL", "IAM_TOKEN_DB_AUTH", "STORE_MODEL_IN_DB", "REDIS_", "PROMETHEUS_", "SLACK_"),
    *("CONFIG_FILE_PATH", "WORKER_CONFIG", "LITELLM_CONFIG_", "LITELLM_WORKER_", "NUM_WORKERS", "SERVER_ROOT_PATH"),
    "LITELLM_MASTER_KEY",
)
"""Beginnings of the variables that would tie this proxy to the operator's real one."""


@contextmanager
def live_proxy(review: Review, combos: Mapping[str, str]) -> Iterator[httpx.Client]:
    """A client of a proxy on loopback. `combos` gives, for each combo that it is to have, its one account's id."""
    key = f"sk-check-{secrets.token_hex(16)}"
    environment = _without_production(review.environment) | OFFLINE | {"LITELLM_MASTER_KEY": key}
    with (
        tempfile.TemporaryDirectory(prefix="context-relay-check-") as folder,
        start_proxy(Path(folder), _config(review, combos), env=environment, cwd=Path.cwd()) as proxy,
        httpx.Client(
            base_url=proxy.wait().url,
            headers={"authorization": f"Bearer {key}"},
            timeout=REPLY_TIMEOUT + 10,
            trust_env=False,
        ) as client,
    ):
        yield client


def _without_production(variables: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in variables.items() if not str(name).startswith(_PRODUCTION_VARIABLES)}


def _config(review: Review, combos: Mapping[str, str]) -> Json:
    typed = review.typed
    rules = {name: {"errors": _error_rules(review, account)} for name, account in combos.items()}
    return {
        "model_list": [_deployment(review, name, account) for name, account in combos.items()],
        "credential_list": typed.get("credential_list") or [],
        "environment_variables": _without_production(part(typed, "environment_variables")),
        "router_settings": {"routing_strategy": STRATEGY, "num_retries": 0, "timeout": REPLY_TIMEOUT},
        "litellm_settings": {
            **_starting_with(_CALL_SETTINGS, part(typed, "litellm_settings")),
            "callbacks": [CALLBACK],
        },
        "callback_settings": {SECTION: {"max_wait": 0, "handoff_providers": [], "combos": rules}},
        "general_settings": _starting_with(("key_management_",), part(typed, "general_settings")),  # a secret manager
    }


def _starting_with(beginnings: tuple[str, ...], section: Json) -> Json:
    return {name: value for name, value in section.items() if str(name).startswith(beginnings)}


def _error_rules(review: Review, account_id: str) -> list[Json]:
    settings = review.settings.for_combo(review.accounts[account_id].group)
    return [rule.model_dump() for rule in settings.errors]


def _deployment(review: Review, combo: str, account_id: str) -> Json:
    """The account as typed, alone in `combo`, with no reserve or declared quota that could keep a request off it."""
    account = review.accounts[account_id]
    typed = review.typed["model_list"][account.position]
    info = {name: value for name, value in part(typed, "model_info").items() if fold(name) != fold(SECTION)}
    info |= {"id": combo, SECTION: {"token_dir": account.settings.token_dir}}
    return {"model_name": combo, "litellm_params": typed["litellm_params"], "model_info": info}
