"""The name `context-relay` as a routing strategy: we note where it is chosen, and tell LiteLLM `simple-shuffle`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any
from weakref import WeakKeyDictionary

from litellm_context_relay.accounts.account import group_of
from litellm_context_relay.config.names import fold
from litellm_context_relay.core.records import Json
from litellm_context_relay.proxy.routers.base import Router

NAME = "context-relay"
_STAND_IN = "simple-shuffle"


@dataclass(slots=True)
class Choice:
    """Where the operator has chosen our strategy in one Router."""

    whole_router: bool = False
    groups: set[str] = field(default_factory=set)
    updating: bool = False


_choices: WeakKeyDictionary[Any, Choice] = WeakKeyDictionary()


def with_our_name(strategies: Sequence[str]) -> tuple[str, ...]:
    """The names that the proxy accepts in a routing group, which it checks before the Router sees them."""
    return (*strategies, NAME)


def offer_in_dashboard(stock: Callable[[], list[str]]) -> list[str]:
    """Adds our name to the strategies that the dashboard lists."""
    return [*stock(), NAME]


def with_our_description(descriptions: Mapping[str, str]) -> dict[str, str]:
    """What the dashboard says of each strategy."""
    ours = "Uses a group's deployments in order, and carries each conversation over when one runs out of quota."
    return {**descriptions, NAME: ours}


def combo_of(router: Router, model: object, kwargs: Json | None = None) -> str | None:
    """The combo that a request for `model` goes to: a model group, a routing group, or a wildcard pattern."""
    choice = _choices.get(router.core)
    if choice is None or not isinstance(model, str):
        return None
    override = kwargs.get("routing_strategy") if kwargs else None
    if not (choice.whole_router or choice.groups or _is_ours(override)):
        return None
    name, routing_groups = router.alias_target(model) or model, router.routing_groups
    if not (router.groups.get(name) or name in router.team_groups):
        if name in routing_groups:
            return name if _is_ours(override) or name in choice.groups else None
        if name in router.positions:
            return None
        name = _pattern_for(router, name) or name
    group = _routing_group_of(name, routing_groups)
    return name if _is_ours(override) or (choice.whole_router if group is None else group in choice.groups) else None


def relayed_combo(router: Router, model: object, kwargs: Json | None = None) -> str | None:
    """As `combo_of`, but never an auto router, which only picks another group."""
    combo, deployments = combo_of(router, model, kwargs), router.deployments
    positions = router.groups.get(combo, ()) if combo else ()
    is_auto_router = any(deployments[at]["litellm_params"]["model"].startswith("auto_router/") for at in positions)
    return None if is_auto_router else combo


def names_other_strategy(router: Router, kwargs: Json) -> bool:
    """Whether the request, its key or its team picks one of LiteLLM's own strategies in place of ours."""
    override = kwargs.get("routing_strategy")
    return bool(override) and not _is_ours(override) and router.takes_override(override)


def combo_names(router: Router) -> list[str]:
    names = dict.fromkeys([*map(group_of, router.deployments), *router.routing_groups])
    return [name for name in names if relayed_combo(router, name) == name]


def is_set_for(router: Router) -> bool:
    """Whether our strategy is that of the whole Router."""
    choice = _choices.get(router.core)
    return choice is not None and choice.whole_router


def translate(given: Mapping[str, Any], before: Choice | None = None) -> tuple[Json, Choice]:
    """The settings as LiteLLM can take them, and where they choose our strategy."""
    settings, choice = dict(given), Choice(before.whole_router, before.groups) if before else Choice()
    if "routing_strategy" in settings:
        choice.whole_router = _is_ours(settings["routing_strategy"])
        if choice.whole_router:
            settings["routing_strategy"] = _STAND_IN
    if "routing_groups" in settings:
        groups = [dict(group) for group in settings["routing_groups"] or ()]
        ours = [group for group in groups if _is_ours(group.get("routing_strategy"))]
        choice.groups = {str(group.get("group_name")) for group in ours}
        for group in ours:
            group["routing_strategy"] = _STAND_IN
        if ours:
            settings["routing_groups"] = groups
    return settings, choice


def remember(core: Any, choice: Choice) -> None:
    _choices[core] = choice


@contextmanager
def updating(core: Any, given: Mapping[str, Any]) -> Iterator[Json]:
    """Translates a change of settings. If LiteLLM refuses it, the combos stay as they were."""
    before = _choices.get(core) or Choice()
    settings, choice = translate(given, before)
    _choices[core], choice.updating = choice, True
    try:
        yield settings
    except Exception:
        _choices[core] = before
        raise
    choice.updating = False


def show_our_name(stock: Callable[[Any], Mapping[str, Any]], core: Any) -> Json:
    """Puts our name back into the Router's report of its settings, since the dashboard saves what it was shown."""
    settings, choice = dict(stock(core)), _choices.get(core)
    if choice and not choice.updating:
        if choice.whole_router:
            settings["routing_strategy"] = NAME
        for group in settings.get("routing_groups") or ():
            if group["group_name"] in choice.groups:
                group["routing_strategy"] = NAME
    return settings


def _is_ours(strategy: object) -> bool:
    return isinstance(strategy, str) and fold(strategy) == fold(NAME)


def _pattern_for(router: Router, name: str) -> str | None:
    """The wildcard group that serves a name: one of the Router's, else one of a team's."""
    if matches := router.wildcard_matches(name):
        return str(matches[0]["model_name"])
    return max((group for group in router.team_groups if fnmatchcase(name, group)), key=len, default=None)


def _routing_group_of(name: str, groups: Mapping[str, Any]) -> str | None:
    """The routing group that gives a model group its strategy. A `priority` group gives none."""
    owners = (key for key, group in groups.items() if name in group.models and group.routing_strategy != "priority")
    return next(owners, None)
