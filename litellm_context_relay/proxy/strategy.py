"""The name `context-relay` as a routing strategy: we note who asked for it, and tell LiteLLM `simple-shuffle`."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any
from weakref import WeakKeyDictionary

from litellm_context_relay.config.names import fold
from litellm_context_relay.core.records import Json
from litellm_context_relay.proxy.internals import ROUTING_GROUPS
from litellm_context_relay.proxy.routers.seam import Router

NAME = "context-relay"
_STAND_IN = "simple-shuffle"


@dataclass(slots=True)
class Asked:
    whole_router: bool = False
    groups: set[str] = field(default_factory=set)
    updating: bool = False


_asked: WeakKeyDictionary[Any, Asked] = WeakKeyDictionary()


def install() -> None:
    """The proxy checks routing groups by itself before it gives them to the Router."""
    groups: Any = import_module(ROUTING_GROUPS)
    groups.VALID_ROUTING_STRATEGIES = (*groups.VALID_ROUTING_STRATEGIES, NAME)


def combo_of(router: Router, model: object, kwargs: Json | None = None) -> str | None:
    """The combo that a request for `model` goes to: a model group, a routing group, or a wildcard pattern."""
    asked = _asked.get(router.core)
    if asked is None or not isinstance(model, str):
        return None
    override = kwargs.get("routing_strategy") if kwargs else None
    if not (asked.whole_router or asked.groups or _is_ours(override)):
        return None
    if override and not _is_ours(override) and router.takes_override(override):
        return None
    name, routing_groups = router.alias_target(model) or model, router.routing_groups
    if not router.groups.get(name):
        if name in routing_groups:
            return name if _is_ours(override) or name in asked.groups else None
        if name in router.positions:
            return None
        name = next((match["model_name"] for match in router.wildcard_matches(name)), name)
    group = _routing_group_of(name, routing_groups)
    return name if _is_ours(override) or (asked.whole_router if group is None else group in asked.groups) else None


def relayed_combo(router: Router, model: object, kwargs: Json | None = None) -> str | None:
    """As `combo_of`, but never an auto router, which only picks another group."""
    combo, deployments = combo_of(router, model, kwargs), router.deployments
    positions = router.groups.get(combo, ()) if combo else ()
    return (
        None
        if any(deployments[at]["litellm_params"]["model"].startswith("auto_router/") for at in positions)
        else combo
    )


def combo_names(router: Router) -> list[str]:
    names = dict.fromkeys([*(deployment["model_name"] for deployment in router.deployments), *router.routing_groups])
    return [name for name in names if relayed_combo(router, name) == name]


def translate(given: Mapping[str, Any], before: Asked | None = None) -> tuple[Json, Asked]:
    """The settings as LiteLLM can take them, and who asks for us once they hold."""
    settings, asked = dict(given), Asked(before.whole_router, before.groups) if before else Asked()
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
    return settings, asked


def remember(core: Any, asked: Asked) -> None:
    _asked[core] = asked


@contextmanager
def updating(core: Any, given: Mapping[str, Any]) -> Iterator[Json]:
    """Round a change of settings. If LiteLLM refuses it, the combos stay as they were."""
    before = _asked.get(core) or Asked()
    settings, asked = translate(given, before)
    _asked[core], asked.updating = asked, True
    try:
        yield settings
    except Exception:
        _asked[core] = before
        raise
    asked.updating = False


def show_our_name(stock: Callable[[Any], Mapping[str, Any]], core: Any) -> Json:
    """Round the Router's report of its settings. The admin page saves what it was shown."""
    settings, asked = dict(stock(core)), _asked.get(core)
    if asked and not asked.updating:
        if asked.whole_router:
            settings["routing_strategy"] = NAME
        for group in settings.get("routing_groups") or ():
            if group["group_name"] in asked.groups:
                group["routing_strategy"] = NAME
    return settings


def _is_ours(strategy: object) -> bool:
    return isinstance(strategy, str) and fold(strategy) == fold(NAME)


def _routing_group_of(name: str, groups: Mapping[str, Any]) -> str | None:
    """A `priority` group gives its members no strategy."""
    owners = (key for key, group in groups.items() if name in group.models and group.routing_strategy != "priority")
    return next(owners, None)
