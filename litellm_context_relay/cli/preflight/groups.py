"""Which model groups a config makes into combos."""

from collections.abc import Collection

from litellm_context_relay.cli.preflight.config_file import part
from litellm_context_relay.cli.preflight.findings import Findings
from litellm_context_relay.config.names import fold, nearest, shown
from litellm_context_relay.core.records import Json

STRATEGY = "context-relay"


def find_combos(config: Json, models: list[str], stock: Collection[str], findings: Findings) -> dict[str, list[str]]:
    """Each combo's name, with the model groups whose deployments are its accounts. `stock` are LiteLLM's strategies."""
    router = part(config, "router_settings")
    default = router.get("routing_strategy")
    if default is not None:
        _check_strategy(default, stock, "router_settings.routing_strategy", findings)
    groups = _routing_groups(router, models, stock, findings)
    strategies = {
        model: group["routing_strategy"]
        for group in groups
        if group["routing_strategy"] != "priority"  # such a group only adds a name, and leaves its members alone
        for model in group["models"]
    }
    combos = {model: [model] for model in models if _is_ours(strategies.get(model, default))}
    taken = {*models, *part(router, "model_group_alias")}
    for group in groups:
        members = [model for model in group["models"] if model in models]
        if _is_ours(group["routing_strategy"]) and group["group_name"] not in taken and members:
            combos[group["group_name"]] = members
    return combos


def _is_ours(strategy: object) -> bool:
    return fold(strategy) == fold(STRATEGY)


def _check_strategy(name: object, stock: Collection[str], where: str, findings: Findings) -> None:
    valid = [STRATEGY, *stock]
    if name not in valid and not _is_ours(name):
        findings.error(f"{where}: unknown strategy {shown(name)}; did you mean {nearest(name, valid)}?")


def _routing_groups(router: Json, models: list[str], stock: Collection[str], findings: Findings) -> list[Json]:
    where, listed = "router_settings.routing_groups", router.get("routing_groups") or []
    if not isinstance(listed, list) or not all(map(_is_group, listed)):
        findings.error(f"{where} must be a list, each entry with a group_name, a list of models and a routing_strategy")
        return []
    names, owners = {"default"}, dict[str, str]()
    for group in listed:
        name, strategy = group["group_name"], group["routing_strategy"]
        if name in names:
            findings.error(f"{where}: the name {name} is taken; each group needs its own, and `default` is reserved")
        names.add(name)
        _check_strategy(strategy, [*stock, "priority"], f"{where}: {name}", findings)
        for model in group["models"]:
            if strategy != "priority" and owners.setdefault(model, name) != name:
                findings.error(f"{where}: {model} is in both {owners[model]} and {name}; it may be in one only")
            if models and model not in models:
                findings.warn(
                    f"{where}: {name} lists {model}, which is no model_name; did you mean {nearest(model, models)}?"
                )
    return listed


def _is_group(group: object) -> bool:
    if not isinstance(group, dict) or not isinstance(group.get("models"), list):
        return False
    texts = [group.get("group_name"), group.get("routing_strategy"), *group["models"]]
    return all(isinstance(text, str) and text for text in texts)
