"""The name `context-relay` as a routing strategy: we note who asked for it, and tell LiteLLM `simple-shuffle`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

from litellm import Router
from litellm.router_utils import routing_groups

from litellm_context_relay.config.names import fold
from litellm_context_relay.proxy.internals import wrap
from litellm_context_relay.records import Json

NAME = "context-relay"
_STAND_IN = "simple-shuffle"


@dataclass(slots=True)
class _Asked:
    whole_router: bool = False
    groups: set[str] = field(default_factory=set)
    updating: bool = False


_asked: WeakKeyDictionary[Any, _Asked] = WeakKeyDictionary()


def install(on_router_built: Callable[[Any], None]) -> None:
    def build(stock: Callable[..., None], router: Any, /, *args: Any, **kwargs: Any) -> None:
        asked = _asked[router] = _Asked()
        stock(router, *args, **_translate(kwargs, asked))
        on_router_built(router)

    wrap(Router, "__init__", build)
    wrap(Router, "update_settings", _update_settings)
    wrap(Router, "get_settings", _get_settings)
    routing_groups.VALID_ROUTING_STRATEGIES = (*routing_groups.VALID_ROUTING_STRATEGIES, NAME)


def combo_of(router: Any, model: object, kwargs: Json | None = None) -> str | None:
    """The combo that a request for `model` goes to: a model group, a routing group, or a wildcard pattern."""
    asked = _asked.get(router)
    if asked is None or not isinstance(model, str):
        return None
    override = kwargs.get("routing_strategy") if kwargs else None
    if not (asked.whole_router or asked.groups or _is_ours(override)):
        return None
    if override and not _is_ours(override) and router._get_request_routing_strategy_override(kwargs):
        return None
    name: str = router.get_model_from_alias(model=model) or model
    is_group = router.get_routing_group(name) is not None
    if not is_group and name not in router.model_names:
        if router.has_model_id(name):
            return None
        name = next((match["model_name"] for match in router.pattern_router.route(name) or ()), name)
    group = name if is_group else router._model_to_group.get(name)
    return name if _is_ours(override) or (asked.whole_router if group is None else group in asked.groups) else None


def combo_names(router: Any) -> list[str]:
    names = dict.fromkeys([*(deployment["model_name"] for deployment in router.model_list), *router.routing_groups])
    return [name for name in names if combo_of(router, name) == name]


def _is_ours(strategy: object) -> bool:
    return isinstance(strategy, str) and fold(strategy) == fold(NAME)


def _translate(settings: Json, asked: _Asked) -> Json:
    settings = dict(settings)
    if "routing_strategy" in settings:
        asked.whole_router = _is_ours(settings["routing_strategy"])
        if asked.whole_router:
            settings["routing_strategy"] = _STAND_IN
    if "routing_groups" in settings:
        groups = [dict(group) for group in settings["routing_groups"] or ()]
        ours = [group for group in groups if _is_ours(group.get("routing_strategy"))]
        asked.groups = {str(group.get("group_name")) for group in ours}
        for group in ours:
            group["routing_strategy"] = _STAND_IN
        if ours:
            settings["routing_groups"] = groups
    return settings


def _update_settings(stock: Callable[..., None], router: Any, /, **settings: Any) -> None:
    before = _asked.get(router) or _Asked()
    asked = _asked[router] = _Asked(before.whole_router, before.groups, updating=True)
    try:
        stock(router, **_translate(settings, asked))
    except Exception:
        _asked[router] = before
        raise
    asked.updating = False


def _get_settings(stock: Callable[[Any], Json], router: Any) -> Json:
    """The admin page saves what it was shown, so it must be shown our name."""
    settings, asked = stock(router), _asked.get(router)
    if asked and not asked.updating:
        if asked.whole_router:
            settings["routing_strategy"] = NAME
        for group in settings.get("routing_groups") or ():
            if group["group_name"] in asked.groups:
                group["routing_strategy"] = NAME
    return settings
