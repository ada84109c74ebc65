"""Reads LiteLLM's deployments as accounts, and as the routes of one request."""

import json
import logging
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import Any

import litellm
from cachetools import FIFOCache
from litellm.litellm_core_utils.credential_accessor import CredentialAccessor

from litellm_context_relay.accounts.account import (
    CREDENTIAL_PARAMS,
    Account,
    Route,
    group_of,
    has_unset_key,
    read_account,
)
from litellm_context_relay.accounts.prices import catalogue_entry
from litellm_context_relay.config.names import fold
from litellm_context_relay.core.errors import ConfigError
from litellm_context_relay.core.records import Json
from litellm_context_relay.core.text import digest
from litellm_context_relay.proxy.calling import chatgpt
from litellm_context_relay.proxy.routers.base import Router

log = logging.getLogger(__name__)

CREDENTIAL_FIELDS = ("api_key", "api_base", "base_url")
HEADER_FIELDS = ("headers", "extra_headers")
_CREDENTIAL_HEADERS = frozenset({"authorization", "x-api-key", "api-key", "x-goog-api-key"})

_catalogue: dict[str, Json] = {}
_unset_keys: set[str] = set()
_positions: dict[str, int] = {}
"""By id. The Router's own list will not do: it moves an edited deployment to the end, and so does the database."""
_routes: FIFOCache[tuple[object, ...], tuple[Json, Route]] = FIFOCache(10_000)


def copy_catalogue() -> None:
    """Copies LiteLLM's model map before the Router writes each deployment's `model_info` into it."""
    _catalogue.update({name: dict(entry) for name, entry in litellm.model_cost.items() if isinstance(entry, dict)})


def note_declared(deployment: Any, params: Json) -> None:
    """Notes a deployment's place, and whether its key is unset: the Router drops a parameter that is None."""
    if deployment is not None:
        _positions.setdefault(deployment.model_info.id, len(_positions))
        (_unset_keys.add if has_unset_key(params) else _unset_keys.discard)(deployment.model_info.id)


def note_database_row(stock: Callable[..., Any], config: Any, /, model: Any, **kwargs: Any) -> Any:
    """Ranks a model of the database by when it was created, which is the same on every worker and after any edit."""
    info = stock(config, model, **kwargs)
    if isinstance(created := getattr(model, "created_at", None), datetime):
        # The time is stored to the millisecond, so the id breaks a tie.
        _positions[info.id] = round(created.timestamp() * 1000) * 1000 + zlib.crc32(info.id.encode()) % 1000
    return info


def route_of(router: Router, deployment: Json, request: Json | None = None) -> Route:
    """The route to a deployment. A provider credential in `request` makes it the caller's own route."""
    params, name = deployment["litellm_params"], deployment["model_info"]["id"]
    # A changed deployment is a new dict in the model list, whereas `deployment` may be a fresh copy every time.
    source = router.deployments[router.positions.get(name, -1)]
    key = name, params["model"], params.get("order")
    known = _routes.get(key)
    if known is None or known[0] is not source:
        account = _lenient_account(deployment)
        wildcard = "*" in source["litellm_params"]["model"]
        route = Route(account, account.has_credentials, wildcard=wildcard, fingerprint=_fingerprint(params))
        known = _routes[key] = source, route
    route = known[1]
    if request and (credential := _own_credential(request, route.account.provider)):
        return Route(route.account, credential=credential, wildcard=route.wildcard)
    # These two kinds of credential can change while the deployment stays as it is.
    if route.account.provider == chatgpt.PROVIDER:
        login = chatgpt.login_of(route.account)
        return replace(route, signed_in=login.alive(), fingerprint=_fingerprint({"api_key": login.account_id()}))
    if stored := params.get("litellm_credential_name"):
        return replace(route, fingerprint=_fingerprint({**params, **CredentialAccessor.get_credential_values(stored)}))
    return route


def routes_of(router: Router, model: str, combo: str) -> list[Route]:
    """The routes of a combo, every team's included, as a request for `model` would reach them."""
    deployments = router.deployments
    if combo in router.team_groups:
        return [route_of(router, deployment) for deployment in deployments if group_of(deployment) == combo]
    positions = router.groups.get(combo, ()) if model == combo else ()
    return [route_of(router, each) for each in [deployments[at] for at in positions] or router.members(model)]


def may_bring_credential(request: Json) -> bool:
    return any(request.get(field) for field in (*CREDENTIAL_FIELDS, *HEADER_FIELDS, "provider_specific_header"))


def _fingerprint(params: Json) -> str:
    values = [params.get(name) for name in (*CREDENTIAL_PARAMS, "api_base", *HEADER_FIELDS)]
    return digest(json.dumps(values, default=str, sort_keys=True), 8)


def _lenient_account(deployment: Json) -> Account:
    """The account, with a `problem` if its settings are mistyped: it was added to a running proxy."""
    try:
        return account_of(deployment)
    except ConfigError as error:
        log.error("context-relay: %s. Until that is mended, the account serves nobody.", error)
        problem = str(error).removeprefix(f"account {deployment['model_info']['id']}: ")
    info = {name: value for name, value in deployment["model_info"].items() if fold(name) != fold("context_relay")}
    return replace(account_of(deployment | {"model_info": info}), problem=problem)


def account_of(deployment: Json) -> Account:
    """The account that a deployment describes. Raises ConfigError for a mistyped setting."""
    params, info = deployment["litellm_params"], deployment["model_info"]
    provider = _provider(params)
    entry = catalogue_entry(_catalogue, deployment, provider)
    key_unset = info["id"] in _unset_keys and not params.get("api_key")
    return read_account(
        deployment, _positions.setdefault(info["id"], len(_positions)), provider, entry, key_unset=key_unset
    )


def _provider(params: Json) -> str:
    named = params.get("custom_llm_provider") or params["model"].partition("/")[0]
    if params.get("custom_llm_provider") or named in litellm.provider_list:
        return str(named)
    with suppress(litellm.BadRequestError):
        return str(litellm.get_llm_provider(params["model"], api_base=params.get("api_base"))[1])
    return "unknown"


def _own_credential(request: Json, provider: str) -> str | None:
    """A digest of whatever the caller sends in the place of the account's own credential."""
    if provider == chatgpt.PROVIDER:
        token = chatgpt.callers_token(request)
        return digest(token, 16) if token else None
    scoped = request.get("provider_specific_header") or []
    header_sets = [request.get(field) for field in HEADER_FIELDS] + [
        entry.get("extra_headers")
        for entry in (scoped if isinstance(scoped, list) else [scoped])
        if isinstance(entry, dict) and provider in str(entry.get("custom_llm_provider")).replace(" ", "").split(",")
    ]
    secrets = [request[field] for field in CREDENTIAL_FIELDS if request.get(field)]
    for headers in header_sets:
        if isinstance(headers, dict):
            secrets += [value for name, value in headers.items() if str(name).lower() in _CREDENTIAL_HEADERS]
    return digest(json.dumps(secrets, default=str), 16) if secrets else None
