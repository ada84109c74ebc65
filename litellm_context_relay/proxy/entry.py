"""Where a call to the Router becomes a turn of the relay, or goes on as stock."""

import logging
import time
from collections.abc import Callable
from typing import Any

from litellm_context_relay.config.values import switch
from litellm_context_relay.core.errors import trace
from litellm_context_relay.core.records import ANONYMOUS, Json
from litellm_context_relay.events.event import Action, Event
from litellm_context_relay.proxy import attempt, exchange, strategy
from litellm_context_relay.proxy.accounts import may_bring_credential, route_of
from litellm_context_relay.proxy.caller import caller_of
from litellm_context_relay.proxy.calls import WEBSOCKET, Call, is_routed
from litellm_context_relay.proxy.exchange import Exchange
from litellm_context_relay.proxy.failures import as_litellm_error
from litellm_context_relay.proxy.routers.seam import Entry, Router
from litellm_context_relay.proxy.upstream import RouterUpstream, given_up
from litellm_context_relay.relay.ports import AllOut, AttemptFailed, Refusal, Request
from litellm_context_relay.relay.services import Services
from litellm_context_relay.relay.turn import Turn
from litellm_context_relay.store.budget import time_budget

log = logging.getLogger(__name__)


async def enter(services: Callable[[], Services], entry: Entry) -> Any:
    if running := attempt.current():
        if running.deployment is not None or not running.alone:  # a summary call, or observe mode
            return await entry.send(entry.kwargs)
        with attempt.within(None):  # a hook's own call in the middle of ours
            return await enter(services, entry)
    combo = strategy.relayed_combo(entry.router, entry.kwargs.get("model"), entry.kwargs)
    return await (entry.send(entry.kwargs) if combo is None else _serve(Call(entry, combo), services))


async def _serve(call: Call, services: Callable[[], Services]) -> Any:
    entry, kwargs, model = call.entry, call.kwargs, call.kwargs["model"]
    if call.name == WEBSOCKET and _is_on(services(), call.combo):
        return await exchange.turn_away(kwargs["websocket"])
    if not is_routed(call.name, kwargs):
        return await entry.send(kwargs)
    if call.combo in given_up.get():
        raise as_litellm_error(AllOut(f"{call.combo} has been tried already", None, spent=False), model)
    http = exchange.current.get() if call.is_from_client else None
    try:
        deployments = await entry.allowed()
    except (AttributeError, LookupError, TypeError) as error:  # no refusal, but a Router that has changed
        log.error("context-relay: routing as stock, after %s", trace(error))
        deployments = []
    except Exception:  # LiteLLM allows none, and will say so again below in its own words
        deployments = []
    if not deployments:
        _tell(http, call, "LiteLLM's own rules leave no account to choose from")
        return await entry.send(kwargs)
    failed = None
    try:
        return await _run_turn(call, deployments, services(), http)
    except (AttemptFailed, Refusal) as cause:
        if http:
            http.refusal = cause if isinstance(cause, Refusal) else None
        failed = as_litellm_error(cause, model)
    except Exception as error:  # a fault of ours must not fail a request that an account could serve
        log.error("context-relay: routing as stock, after %s", trace(error))
    if failed:
        raise failed  # out here it keeps its own causes, from which the proxy takes the status
    _tell(http, call, "routed by LiteLLM after a fault in the relay", "degraded")
    return await entry.send(kwargs)


async def _run_turn(call: Call, deployments: list[Json], services: Services, http: Exchange | None) -> Any:
    own = call.kwargs if may_bring_credential(call.kwargs) else None
    routes = [route_of(call.entry.router, deployment, own) for deployment in deployments]
    offered = {route.account.id: (route, each) for route, each in zip(routes, deployments, strict=True)}
    headers = http.headers() if http else {}
    upstream = RouterUpstream(call, offered, http.client_gone if http else _never)
    request = Request(
        combo=call.combo,
        caller=caller_of(call.metadata, headers) or ANONYMOUS,
        routes=routes,
        body=call.kwargs,
        api=call.api if http else None,
        headers=headers,
        modes=call.modes,
        verbatim=_is_off(headers.get("x-context-relay-rewrite")),
        unguarded=upstream.text_is_unguarded,
    )
    turn = Turn(services, request, upstream, time_budget())
    if http is None:
        return await turn.run()
    outer, http.turn, http.api, http.refusal = http.turn, turn, call.api, None
    try:
        return await turn.run()
    except Exception:
        if outer and given_up.get():
            http.turn = outer  # this was a fallback, and the combo that tried it has the last word
        raise


def note_early_error(router: Router | None, model: object) -> None:
    """A request that a guardrail or a limit stops before routing still gets our headers."""
    http = exchange.current.get()
    if http and not (http.turn or http.event) and router and (combo := strategy.combo_of(router, model)):
        http.event = Event(at=time.time(), kind="error", combo=combo, reason="the proxy refused it before routing")


def _tell(http: Exchange | None, call: Call, reason: str, *actions: Action) -> None:
    if http and not given_up.get():
        http.turn, http.event = (
            None,
            Event(at=time.time(), kind="turn", combo=call.combo, reason=reason, actions=actions),
        )


def _is_on(services: Services, combo: str) -> bool:
    return services.tracker.orders.mode(combo, services.settings.for_combo(combo).mode) == "on"


def _is_off(header: str | None) -> bool:
    try:
        return header is not None and not switch(header)
    except ValueError:
        return False


def refuses_websocket(router: Router, services: Services, model: str | None) -> bool:
    """A socket stays on one account. Without a model in its address, it is refused only if every group is a combo."""
    models = [model] if model else list(router.groups)
    combos = [strategy.combo_of(router, name) for name in models]
    return bool(combos) and all(combo and _is_on(services, combo) for combo in combos)


async def _never() -> bool:
    return False
