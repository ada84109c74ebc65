"""`check --live`: one tiny tool-using request for each account and API, and what came of it."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import get_args

import httpx

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.cli.preflight.live_proxy import live_proxy
from litellm_context_relay.cli.preflight.review import Review
from litellm_context_relay.core.records import Api, Fault, Json
from litellm_context_relay.wire import reply_reader

APIS: tuple[Api, ...] = get_args(Api)
_ACCOUNTS_AT_ONCE = 8
_OUTPUT_LIMIT = 1024
"""Leaves room for a model that reasons first. The call itself takes about twenty tokens."""
_ASK = [{"role": "user", "content": "Call the tool report_ready with ready set to true. Say nothing else."}]
_TOOL = {"name": "report_ready", "description": "Reports that you are ready."}
_SCHEMA = {"type": "object", "properties": {"ready": {"type": "boolean"}}, "required": ["ready"]}
_REQUESTS: dict[Api, tuple[str, Json]] = {
    "chat": (
        "/v1/chat/completions",
        {
            "messages": _ASK,
            "tools": [{"type": "function", "function": _TOOL | {"parameters": _SCHEMA}}],
            "max_tokens": _OUTPUT_LIMIT,
        },
    ),
    "responses": (
        "/v1/responses",
        {
            "input": _ASK,
            "tools": [{"type": "function", **_TOOL, "parameters": _SCHEMA}],
            "max_output_tokens": _OUTPUT_LIMIT,
        },
    ),
    "messages": (
        "/v1/messages",
        {"messages": _ASK, "tools": [_TOOL | {"input_schema": _SCHEMA}], "max_tokens": _OUTPUT_LIMIT},
    ),
}
_NEEDS_TOOLS = "use a model that can call tools; vLLM needs --enable-auto-tool-choice, and llama.cpp --jinja"
_FIXES = {
    Fault.SPENT: "wait for its reset, or add credit",
    Fault.AUTH: "check its api_key, and that its plan includes this model",
    Fault.SIGNED_OUT: "set its key's variable or, for ChatGPT, run `context-relay login` on its token_dir",
    Fault.RATE_LIMIT: "check again in a minute",
    Fault.SERVER: "check its api_base and that the server is running, or try again later",
    Fault.NO_ENDPOINT: "check its api_base, which for an OpenAI-compatible server ends in /v1",
    Fault.OUTPUT_LIMIT: "add credit, or set model_info.max_output_tokens",
}
_OTHER_FIX = "check its model name and litellm_params; `drop_params: true` leaves out what the provider does not take"


@dataclass(frozen=True, slots=True)
class Probe:
    """How one account did on one API."""

    works: bool
    outcome: str
    """A few words for the table."""
    detail: str = ""
    """The provider's own words, without credentials."""
    fix: str = ""


@dataclass(frozen=True, slots=True)
class LiveResult:
    """How one account did on all the APIs, and the quota that it reported."""

    account: str
    probes: dict[Api, Probe]
    used: float | None
    resets_at: str | None


def can_be_probed(account: Account) -> bool:
    """A wildcard names no model to ask for, and an embedding model holds no conversation."""
    return "*" not in account.model and account.mode in (None, "chat", "responses")


def probe_accounts(review: Review, accounts: list[Account]) -> list[LiveResult]:
    """Raises StartError. Each account is a combo of its own on each API, so that no failure hides another."""
    combos = {_combo(account, api): account.id for account in accounts for api in APIS}
    with live_proxy(review, combos) as client, ThreadPoolExecutor(_ACCOUNTS_AT_ONCE) as pool:
        return list(pool.map(partial(_probe_account, client), accounts))


def _combo(account: Account, api: Api) -> str:
    return f"check-{account.position}-{api}"


def _probe_account(client: httpx.Client, account: Account) -> LiveResult:
    probes = {api: _probe(client, account, api) for api in APIS}
    states = [_read(client, "status", _combo(account, api))["combos"] for api in APIS]
    readings = [state for combos in states for combo in combos for state in combo["accounts"]]
    last: Json = next((state for state in reversed(readings) if state["used"] is not None), {})
    return LiveResult(account.id, probes, last.get("used"), last.get("resets_at"))


def _read(client: httpx.Client, route: str, combo: str) -> Json:
    reply = client.get(f"/context-relay/{route}", params={"combo": combo})
    return dict(reply.json()) if reply.is_success else {"combos": [], "events": []}


def _probe(client: httpx.Client, account: Account, api: Api) -> Probe:
    combo, (path, body) = _combo(account, api), _REQUESTS[api]
    try:
        reply = client.post(path, json={**body, "model": combo, "stream": True}, headers={"x-session-id": combo})
    except httpx.TransportError:
        return Probe(False, "no whole reply", fix=_FIXES[Fault.SERVER])
    reader = reply_reader(api)
    reader.feed(reply.content)
    failed = [attempt for event in _read(client, "events", combo)["events"] for attempt in event["failed"]]
    if reply.is_success and not reader.reply.error:
        return _answered(bool(reader.reply.called), failed)
    if failed:
        fault = Fault(failed[-1]["fault"])
        return Probe(False, fault.value, failed[-1]["message"], _FIXES.get(fault, _OTHER_FIX))
    reason = reply.headers.get("x-context-relay-reason", "")
    if Fault.SIGNED_OUT in reason:
        return Probe(False, Fault.SIGNED_OUT.value, fix=_FIXES[Fault.SIGNED_OUT])
    if "tools" in account.lacks:
        return Probe(
            False,
            "no tool call",
            "it is listed as unable to call tools",
            "if it can, set model_info.supports_function_calling: true",
        )
    return Probe(False, f"error {reply.status_code}", reason.replace(combo, account.id), _OTHER_FIX)


def _answered(called_tool: bool, failed: list[Json]) -> Probe:
    if not called_tool:
        return Probe(False, "no tool call", "it answered without calling the tool", _NEEDS_TOOLS)
    if any(attempt["fault"] == Fault.NO_ENDPOINT for attempt in failed):
        fix = "set use_chat_completions_api: true in its litellm_params, which saves a failed call"
        return Probe(True, "works, bridged", "its server has only the chat API", fix)
    return Probe(True, "works")
