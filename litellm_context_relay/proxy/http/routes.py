"""The admin routes and the page, on the proxy's own app."""

import json
import time
from collections.abc import Awaitable, Callable
from typing import Annotated, Any, get_type_hints

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from litellm.proxy.auth.user_api_key_auth import user_api_key_auth
from pydantic import BaseModel, BeforeValidator, Field, ValidationInfo
from pydantic_core import to_jsonable_python

from litellm_context_relay.admin import ui, views
from litellm_context_relay.admin.listings import HANDOFF_CURSOR
from litellm_context_relay.admin.lookup import Combos, InvalidRequest, NotFound, parse_time
from litellm_context_relay.admin.orders import Order, OrderService
from litellm_context_relay.admin.reports import LONGEST_PAGE, Reports
from litellm_context_relay.admin.sessions import SESSION_CURSOR, Sessions
from litellm_context_relay.admin.standing import StandingOrders
from litellm_context_relay.admin.status import status as read_status
from litellm_context_relay.admin.usage import UsageReport, usage_report
from litellm_context_relay.core.errors import StoreError
from litellm_context_relay.events.listing import EVENT_CURSOR, EventFilter
from litellm_context_relay.proxy.http.caller import caller_of_key
from litellm_context_relay.relay.services import Services

PREFIX = "/context-relay"

Limit = Annotated[int, Query(ge=1, le=LONGEST_PAGE)]
Name = Annotated[str, Query(min_length=1)]
Filter = Annotated[str | None, Query(min_length=1)]


def _time(text: str | None, field: ValidationInfo) -> float | None:
    try:
        return parse_time(field.field_name or "since", text, time.time()) if text else None
    except InvalidRequest as error:
        raise HTTPException(400, str(error)) from None


Time = Annotated[float | None, BeforeValidator(_time, json_schema_input_type=str | None)]


class EventQuery(EventFilter, frozen=True):
    """The parameters of `events`. Times are RFC 3339, epoch seconds, or an age such as 2h."""

    limit: int = Field(50, ge=1, le=LONGEST_PAGE)
    cursor: str | None = Field(None, pattern=EVENT_CURSOR)
    since: Time = None
    until: Time = None


def add_routes(services: Callable[[], Services], combos: Callable[[], Combos]) -> None:
    """Adds the routes. Both arguments are called on each request, as their results do not exist yet at start."""
    from litellm.proxy.proxy_server import app  # half imported until the proxy starts

    app.include_router(build_router(services, combos))
    app.openapi_schema = None  # it is cached once made


def build_router(services: Callable[[], Services], combos: Callable[[], Combos]) -> APIRouter:
    async def send_gathered() -> None:
        await services().outbox.send()

    admin = APIRouter(dependencies=[Depends(_admins_only), Depends(send_gathered)])
    _add_reports(admin, services, combos)
    for order in ("use", "reset", "disable", "enable", "mode", "forget"):
        _add_order(admin, order, lambda: OrderService(services(), combos()))
    _add_planning(admin, services, combos)
    router = APIRouter(prefix=PREFIX, tags=["context relay"])
    router.include_router(admin)
    _add_me(router, services, combos)
    router.add_api_route("/ui", page, response_class=Response)
    return router


async def page() -> Response:
    """A page over these routes. It holds no data itself, and asks for an admin key."""
    html, headers = ui.load()
    return Response(html, headers=headers, media_type="text/html")


async def _admins_only(request: Request, caller: Annotated[Any, Depends(user_api_key_auth)]) -> None:
    if caller.user_role == "proxy_admin":
        return
    if caller.user_role != "proxy_admin_viewer":
        raise HTTPException(403, "This is for proxy admins. Use the proxy's master key, or the key of a proxy_admin.")
    if request.method != "GET":
        raise HTTPException(403, "A view-only admin may read, but not give orders.")


def _add_reports(router: APIRouter, services: Callable[[], Services], combos: Callable[[], Combos]) -> None:
    @router.get("/status", response_model=views.StatusView)
    async def status(combo: Filter = None) -> Response:
        """Each account's state and quota. With Redis down, this is the worker's last knowledge."""
        return await _answer(read_status(services(), combos(), combo))

    @router.get("/explain", response_model=views.Explanation)
    async def explain(
        session: Name, combo: Filter = None, caller: Filter = None, end_user: str | None = None
    ) -> Response:
        """A session's last decision, with each account's reason. The filters choose among the uses of its id."""
        wanted = EventFilter(session=session, combo=combo, caller=caller, end_user=end_user)
        return await _answer(Reports(services(), combos()).explain(wanted))

    @router.get("/events", response_model=views.EventPage)
    async def events(query: Annotated[EventQuery, Query()]) -> Response:
        """Moves, failed attempts, handoffs, compactions, errors and orders, newest first.

        With a session, call id or sender, first turns on which nothing happened are listed too.
        """
        return await _answer(Reports(services(), combos()).events(query, query.limit, query.cursor))

    @router.get("/handoffs", response_model=views.HandoffPage)
    async def handoffs(
        limit: Limit = 50,
        cursor: Annotated[str | None, Query(pattern=HANDOFF_CURSOR)] = None,
        combo: Filter = None,
        session: Filter = None,
    ) -> Response:
        """Live handoffs. In a large Redis a page can be empty and still have a `next`."""
        return await _answer(Reports(services(), combos()).handoffs(limit, cursor, combo, session))


def _add_planning(router: APIRouter, services: Callable[[], Services], combos: Callable[[], Combos]) -> None:
    @router.get("/sessions", response_model=views.SessionPage)
    async def sessions(
        limit: Limit = 50,
        cursor: Annotated[str | None, Query(pattern=SESSION_CURSOR)] = None,
        combo: str | None = None,
        search: Annotated[str | None, Query(max_length=1000)] = None,
    ) -> Response:
        """The last day's sessions and their orders, newest first. `search` is part of any name in a row."""
        return await _answer(Sessions(services(), combos()).page(limit, cursor, combo or None, search))

    @router.get("/orders", response_model=views.OrderList)
    async def standing_orders() -> Response:
        """The orders that are in force."""
        return await _answer(StandingOrders(services(), combos()).listing())

    @router.get("/history", response_model=views.HistoryView)
    async def history(account: Name, since: Time = None) -> Response:
        """An account's use of its quota over the last 7 days."""
        return await _answer(Reports(services(), combos()).history(account, since))

    @router.get("/report", response_model=UsageReport)
    async def report(combo: str | None = None, since: Time = None) -> Response:
        """What the relay did, and who used the accounts: in the last day, or since up to 30 days ago."""
        return await _answer(usage_report(services(), combos(), combo or None, since))


def _add_me(router: APIRouter, services: Callable[[], Services], combos: Callable[[], Combos]) -> None:
    @router.get("/me", response_model=views.OwnSession)
    async def me(
        request: Request,
        key: Annotated[Any, Depends(user_api_key_auth)],
        session: str | None = None,
        combo: str | None = None,
    ) -> Response:
        """Where one of this key's own sessions stands, by default its newest. It is open to every key."""
        caller = caller_of_key(key, request.headers)
        return await _answer(Sessions(services(), combos()).own(caller, session or None, combo))


def _add_order(router: APIRouter, name: str, service: Callable[[], OrderService]) -> None:
    """A POST route for the method of that name, whose types and docstring describe it."""
    method = getattr(OrderService, name)

    async def give(order: Order) -> Response:
        return await _answer(method(service(), order), "The order is not confirmed; give it again when Redis is back.")

    types = get_type_hints(method)
    give.__annotations__["order"] = types["order"]
    router.post(f"/{name}", name=name, description=method.__doc__, response_model=types["return"])(give)


async def _answer(work: Awaitable[BaseModel], without_redis: str = "Only status can be read without it.") -> Response:
    try:
        code, body = 200, (await work).model_dump()
    except InvalidRequest as refusal:
        code, body = 404 if isinstance(refusal, NotFound) else 400, {"detail": str(refusal)}
    except StoreError as error:
        code, body = 503, {"detail": f"{str(error).rstrip('.')}. {without_redis}"}
    # ASCII, because FastAPI's own encoder fails on the lone surrogates that real text can hold.
    text = json.dumps(body, default=to_jsonable_python)
    return Response(text, code, {"cache-control": "no-store"}, "application/json")
