"""The whole check: from a config's path to its combos and findings."""

import difflib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.cli.preflight.accounts import read_accounts, read_entries
from litellm_context_relay.cli.preflight.config_file import FROM_ENVIRONMENT, part, read_config, resolve, shown_variable
from litellm_context_relay.cli.preflight.findings import Findings
from litellm_context_relay.cli.preflight.gaps import model_gaps, provider_gaps, sign_in_gaps
from litellm_context_relay.cli.preflight.groups import STRATEGY, find_combos
from litellm_context_relay.cli.preflight.installed import InstalledLiteLLM
from litellm_context_relay.config.names import find_section, fold, nearest, shown
from litellm_context_relay.config.settings import Settings, read_settings
from litellm_context_relay.core.errors import ConfigError
from litellm_context_relay.core.records import Json
from litellm_context_relay.wire.values import objects

CALLBACK = "litellm_context_relay.handler"
_SECTIONS = ("model_list", "router_settings", "litellm_settings", "callback_settings", "general_settings")
_REDIS_VARIABLES = ("REDIS_URL", "REDIS_HOST", "REDIS_CLUSTER_NODES", "REDIS_SENTINEL_NODES")


@dataclass(slots=True)
class Review:
    """What the check found out about a config."""

    findings: Findings = field(default_factory=Findings)
    combos: dict[str, list[Account]] = field(default_factory=dict)
    """Each with its accounts in order of priority."""
    store: str | None = None
    typed: Json = field(default_factory=dict, repr=False)
    """The config with its included files, and with its `os.environ/` names not filled in."""
    environment: Mapping[str, str] = field(default_factory=dict, repr=False)
    settings: Settings = field(default_factory=Settings)

    @property
    def accounts(self) -> dict[str, Account]:
        """The accounts of all combos, by id."""
        return {account.id: account for accounts in self.combos.values() for account in accounts}


def review_config(path: Path) -> Review:
    review = Review()
    try:
        _review(read_config(path, review.findings), review)
    except ConfigError as error:
        review.findings.error(str(error))
    return review


def _review(typed: Json, review: Review) -> None:
    findings, litellm = review.findings, InstalledLiteLLM()
    litellm.check_release()
    environment = litellm.environment()
    config = resolve(typed, environment)
    review.typed, review.environment = typed, environment
    # LiteLLM exports these only after it has filled in the os.environ/ values.
    exported = {str(name): str(value) for name, value in part(config, "environment_variables").items() if value}
    _review_sections(config, findings)
    entries = read_entries(config, findings)
    models = list(dict.fromkeys(entry["model_name"] for entry in entries.values()))
    combos = find_combos(config, models, litellm.strategies, findings)
    for entry in entries.values():
        if entry["litellm_params"]["model"].startswith("auto_router/"):  # it only picks another group
            combos.pop(entry["model_name"], None)
    relayed = {position: entry for position, entry in entries.items() if entry["model_name"] in combos}
    accounts = read_accounts(relayed, litellm, findings)
    for account in accounts:
        entry, typed_entry = entries[account.position], typed["model_list"][account.position]
        for gap in (
            *model_gaps(account, entry, litellm.providers),
            *sign_in_gaps(account, typed_entry, environment | exported),
            *provider_gaps(account, entry, config, environment),
        ):
            findings.warn(f"account {account.id}: {gap}")
    review.combos = {name: [one for one in accounts if one.group in members] for name, members in combos.items()}
    _review_required_lines(config, bool(models), bool(combos), findings)
    custom = objects(part(config, "litellm_settings").get("custom_provider_map"))
    providers = litellm.providers | {one.provider for one in accounts} | {str(one.get("provider")) for one in custom}
    review.settings = settings = read_settings(find_section(config.get("callback_settings")), providers)
    _review_names(config, settings, models, combos, findings)
    _review_unset(find_section(typed.get("callback_settings")), environment, findings)
    review.store = _store(config, settings, environment | exported, findings)


def _review_sections(config: Json, findings: Findings) -> None:
    for name, value in config.items():
        if name not in _SECTIONS and (close := difflib.get_close_matches(str(name).lower(), _SECTIONS, 1, 0.85)):
            findings.warn(f"LiteLLM ignores the section {shown(name)}; did you mean {close[0]}?")
        elif name in _SECTIONS[1:] and value is not None and not isinstance(value, dict):
            findings.error(f"{name} must hold `name: value` lines, but it is {shown(value)}")
    for parent in (config, *(part(config, name) for name in _SECTIONS if name != "callback_settings")):
        if any(fold(name) == "contextrelay" for name in parent):
            findings.error("context_relay belongs under callback_settings; where it is, it is ignored")


def _review_required_lines(config: Json, has_models: bool, has_combos: bool, findings: Findings) -> None:
    listed = part(config, "litellm_settings").get("callbacks")
    callbacks = [str(name) for name in (listed if isinstance(listed, list) else [listed])]
    if CALLBACK not in callbacks:
        close = difflib.get_close_matches(CALLBACK, callbacks, 1, 0.7)
        missing = f"litellm_settings.callbacks lacks {CALLBACK}" + (f" (it has {shown(close[0])})" if close else "")
        if has_combos or close:
            findings.error(f"{missing}, so the proxy will not start")
        else:
            findings.warn(f"{missing}, so the plugin is not loaded")
    if not has_models:
        findings.warn("model_list has no deployments")
    elif not has_combos:
        findings.warn(f"no group is a combo: set `routing_strategy: {STRATEGY}` in router_settings or a routing group")


def _review_names(
    config: Json, settings: Settings, models: list[str], combos: Collection[str], findings: Findings
) -> None:
    for name in settings.combos:
        if name not in combos:
            hint = f"; did you mean {nearest(name, combos)}?" if combos else ""
            findings.warn(f"context_relay.combos has settings for {shown(name)}, which is no combo{hint}")
    groups = [*models, *combos, *map(str, part(part(config, "router_settings"), "model_group_alias"))]
    prefixes = tuple(model.partition("*")[0] for model in models if "*" in model)
    all_settings = (settings.defaults, *settings.combos.values())
    for model in (combo.handoff_model for combo in all_settings):
        if model and groups and model not in groups and not model.startswith(prefixes):
            findings.warn(f"handoff_model {shown(model)} is no model group; did you mean {nearest(model, groups)}?")
    if any(combo.rotate_threshold < combo.handoff_threshold for combo in all_settings):
        findings.warn("rotate_threshold is below handoff_threshold, so sessions move before a handoff is written")


def _review_unset(typed: object, environment: Mapping[str, str], findings: Findings) -> None:
    for name, value in typed.items() if isinstance(typed, dict) else ():
        variable = value.removeprefix(FROM_ENVIRONMENT) if isinstance(value, str) else value
        if variable != value and not environment.get(variable):
            findings.warn(f"{name} keeps its default, because {shown_variable(variable)} is not set here")
        _review_unset(value, environment, findings)


def _store(config: Json, settings: Settings, environment: Mapping[str, str], findings: Findings) -> str:
    router, litellm = part(config, "router_settings"), part(config, "litellm_settings")
    sources = {
        "redis_url": settings.redis_url,
        "router_settings": router.get("redis_url") or (router.get("redis_host") and router.get("redis_port")),
        "coordination_redis": part(config, "general_settings").get("coordination_redis"),
        "cache_params": litellm.get("cache") is True and part(litellm, "cache_params").get("type", "redis") == "redis",
        **{name: environment.get(name) for name in _REDIS_VARIABLES},
    }
    if source := next((name for name, present in sources.items() if present), None):
        return f"Redis, from {source}"
    workers = environment.get("NUM_WORKERS", "1")
    if workers.isdecimal() and workers.lstrip("0") not in ("", "1"):
        findings.error("NUM_WORKERS is above 1 and there is no Redis, so the proxy will not start; set redis_url")
    else:
        findings.warn("no Redis: state is lost on restart, and only one worker can run; set redis_url")
    return "embedded"
