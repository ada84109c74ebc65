"""Where a call to the Router becomes a turn of the relay, or goes on as stock."""

from collections.abc import Callable
from typing import Any

from litellm_context_relay.config.values import is_off
from litellm_context_relay.core.internal_errors import report_internal_error, reporting_errors
from litellm_context_relay.core.records import ANONYMOUS, Json
from litellm_context_relay.events.event import Action, Headline
from litellm_context_relay.proxy import state
from litellm_context_relay.proxy.calling import attempt
from litellm_context_relay.proxy.calling.failures import as_litellm_error
from litellm_context_relay.proxy.calling.upstream import RouterUpstream
from litellm_context_relay.proxy.http import exchange, websocket
from litellm_context_relay.proxy.http.caller import caller_of, sender_of
from litellm_context_relay.proxy.http.exchange import HttpExchange
from litellm_context_relay.proxy.routers import listing, strategy
from litellm_context_relay.proxy.routers.accounts import may_bring_credential, route_of, routes_of
from litellm_context_relay.proxy.routers.base import Router
from litellm_context_relay.proxy.routers.calls import WEBSOCKET, RouterCall, is_routed
from litellm_context_relay.relay.describe import AFTER_A_FAULT
from litellm_context_relay.relay.ports import AllOut, AttemptFailed, Refusal, Request, Sender, ThreadNotFound
from litellm_context_relay.relay.services import Services
from litellm_context_relay.relay.stock import barred_accounts
from litellm_context_relay.relay.turn import Turn
from litellm_context_relay.store.budget import TimeBudget
from litellm_context_relay.wire.values import mapping, string

_LEFT_TO_STOCK = object()
"""What `_relay` returns in place of a response when LiteLLM is to route the call."""


async def handle(services: Callable[[], Services], call: RouterCall) -> Any:
    """Serves one call to the Router. After an error in our own code, LiteLLM routes it as it would without us."""
    model = call.kwargs.get("model")
    if running := attempt.current():
        is_next_order = running.watcher and running.watcher.model == model
        if is_next_order or running.deployment is not None:  # the latter is a summary call
            return await call.send(call.kwargs)
        with attempt.within(None):  # a hook's own call in the middle of ours, or a fallback that LiteLLM has chosen
            return await handle(services, call)
    failure = None
    # After a fault, the second run reads nothing of the request. It only keeps LiteLLM off barred accounts and counts.
    for degraded in (False, True):
        try:
            call.combo = strategy.relayed_combo(call.router, model, call.kwargs) or ""
            if call.combo and (response := await _relay(call, services(), degraded)) is not _LEFT_TO_STOCK:
                return response
        except (AttemptFailed, Refusal) as cause:
            failure = as_litellm_error(cause, call.kwargs["model"])
        except Exception as error:
            if not degraded:
                report_internal_error("routing a request", error, call.combo or None)
                continue
            await bar_accounts(services, call.router, model)
            if call.combo:
                _explain_stock_routing(call, AFTER_A_FAULT, "degraded")
        break
    if failure:
        raise failure  # out here it keeps its own causes, from which the proxy takes the status
    return await call.send(call.kwargs)


async def bar_accounts(services: Callable[[], Services], router: Router, model: Any, combo: str | None = None) -> None:
    """Keeps LiteLLM's own pick off barred accounts, where no turn runs. Nobody is let into a reserve."""
    with reporting_errors("keeping a request off barred accounts", combo):
        routes = routes_of(router, model, combo or model)
        state.request().barred.update(await barred_accounts(services(), combo or model, routes, Sender()))


async def _relay(call: RouterCall, services: Services, degraded: bool) -> Any:
    """`degraded` says that the relay has failed on the call once, so that LiteLLM routes it."""
    if call.name == WEBSOCKET and not services.is_observing(call.combo):
        return await websocket.refuse_open_socket(call.kwargs["websocket"])
    if not is_routed(call.name, call.kwargs):
        return _LEFT_TO_STOCK
    if call.combo in state.step().given_up:
        raise AllOut(f"{call.combo} has been tried already", None, spent=False)
    deployments = await listing.none_if_refused(call.allowed())
    if not deployments:  # LiteLLM will say why, in its own words
        _explain_stock_routing(call, "LiteLLM's own rules leave no account to choose from")
        return _LEFT_TO_STOCK
    http = _exchange_of(call)
    if call.api == "messages" and "thread" in call.kwargs and not services.is_observing(call.combo):
        _end_thread(call, http)
    turn = _new_turn(call, deployments, services, degraded)
    return await (turn.run() if http is None else _run_for_client(turn, call, http))


def _end_thread(call: RouterCall, http: HttpExchange | None) -> None:
    """Makes an ordinary request of one that creates a thread. On the 404 for any other, clients resend the history."""
    if mapping(call.kwargs.pop("thread")).get("type") != "continue":
        return
    refusal = ThreadNotFound("This model keeps no threads. Send the whole conversation.")
    if http:
        http.api, http.refusal, http.headline = call.format, refusal, Headline("a thread cannot move between accounts")
    raise refusal


def _new_turn(call: RouterCall, deployments: list[Json], services: Services, degraded: bool) -> Turn:
    http, own = _exchange_of(call), call.kwargs if may_bring_credential(call.kwargs) else None
    routes = [route_of(call.router, deployment, own) for deployment in deployments]
    offered = {route.account.id: (route, each) for route, each in zip(routes, deployments, strict=True)}
    headers = http.headers() if http else {}
    upstream = RouterUpstream(call, offered, http)
    request = Request(
        combo=call.combo,
        caller=caller_of(call.metadata, headers) or ANONYMOUS,
        routes=routes,
        body=call.kwargs,
        api=call.api if http and not degraded else None,
        headers=headers,
        modes=call.modes,
        verbatim=is_off(headers.get("x-context-relay-rewrite", "")),
        unguarded=bool(upstream.pending_guardrails),
        guarded_reply=call.format.stores_history and exchange.may_change_replies(),
        redacted=call.is_redacted,
        is_fallback=bool(call.kwargs.get("fallback_depth")),
        sender=sender_of(call.metadata, call.kwargs.get("litellm_call_id")),
        degraded=degraded,
        other_strategy=degraded or strategy.names_other_strategy(call.router, call.kwargs),
    )
    return Turn(services, request, upstream, TimeBudget())


async def _run_for_client(turn: Turn, call: RouterCall, http: HttpExchange) -> Any:
    """Runs a turn whose outcome decides the headers and the error body of the client's reply."""
    outer, http.turn, http.api, http.refusal = http.turn, turn, call.format, None
    http.call_id = string(call.kwargs.get("litellm_call_id"))
    try:
        return await turn.run()
    except Exception as error:
        http.refusal = error if isinstance(error, Refusal) else None
        if outer and state.step().given_up:  # this was a fallback, and the combo that tried it has the last word
            http.turn = outer
        raise


def note_early_error(router: Router | None, model: object) -> None:
    """Gives our headers to a request that a guardrail or a limit has stopped before routing."""
    http = state.request().http
    if http and not (http.turn or http.headline) and router and strategy.combo_of(router, model):
        http.headline = Headline("the proxy refused it before routing")


def refuses_websocket(router: Router, services: Services, model: str | None) -> bool:
    """Whether a socket is for a combo, which could not move it. With no model named, every group must be a combo."""
    models = [model] if model else list(router.groups)
    combos = [strategy.combo_of(router, name) for name in models]
    return bool(combos) and all(combo and not services.is_observing(combo) for combo in combos)


def _explain_stock_routing(call: RouterCall, reason: str, *actions: Action) -> None:
    """Says in the reply's headers why LiteLLM routes this call of a combo."""
    if (http := _exchange_of(call)) and not state.step().given_up:
        http.turn = None
        http.headline = Headline(reason, actions=actions)


def _exchange_of(call: RouterCall) -> HttpExchange | None:
    return state.request().http if call.is_from_client else None
