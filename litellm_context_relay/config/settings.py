"""`callback_settings.context_relay`: the global settings and each combo's overrides."""

from collections.abc import Collection, Mapping
from typing import Annotated, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from litellm_context_relay.config import values
from litellm_context_relay.config.error_rules import ErrorRule, read_error_rules
from litellm_context_relay.config.names import build, fold, named, nearest, shown
from litellm_context_relay.core.errors import ConfigError

WHERE = "callback_settings.context_relay"

Threshold = Annotated[float, BeforeValidator(values.share(0.01, 1))]
Multiplier = Annotated[float, BeforeValidator(values.multiplier)]
Duration = Annotated[float, BeforeValidator(values.duration(1))]
DurationOrZero = Annotated[float, BeforeValidator(values.duration(0))]
DurationOrNever = Annotated[float, BeforeValidator(values.duration(0, never=True))]
Switch = Annotated[bool, BeforeValidator(values.switch)]


class ComboSettings(BaseModel):
    """The settings of one combo. Durations are seconds (`never` is infinity), sizes bytes, and shares fractions."""

    model_config = ConfigDict(frozen=True)

    mode: Annotated[Literal["on", "observe"], BeforeValidator(values.choice("on", "observe"))] = "on"
    handoff_threshold: Threshold = 0.85
    handoff_hard_stop: Threshold = 0.95
    rotate_threshold: Threshold = 0.95
    handoff_model: Annotated[str | None, BeforeValidator(values.name)] = None
    handoff_providers: Annotated[frozenset[str] | None, BeforeValidator(values.providers)] = None
    """None stands for all."""
    handoff_ttl: Duration = 5 * 3600.0
    handoff_delivery: Annotated[
        Literal["auto", "once", "keep"], BeforeValidator(values.choice("auto", "once", "keep"))
    ] = "auto"
    return_after: DurationOrNever = 600.0
    recheck_after: Duration = 900.0
    max_wait: DurationOrZero = 30.0
    same_provider_multiplier: Multiplier = 1.08
    cross_provider_multiplier: Multiplier = 1.2
    headroom: Annotated[float, BeforeValidator(values.share(0, 0.9))] = 0.1
    compaction: Switch = True
    history_ttl: DurationOrZero = 24 * 3600.0
    history_limit: Annotated[int, BeforeValidator(values.size)] = 256 * 2**20
    errors: tuple[ErrorRule, ...] = ()
    recall: Switch = True
    resume: Switch = True
    notify: Switch = False
    prefer: Annotated[Literal["order", "soonest_reset"], BeforeValidator(values.choice("order", "soonest_reset"))] = (
        "order"
    )
    alert_before: DurationOrNever = 1800.0

    @model_validator(mode="after")
    def _thresholds_are_in_order(self) -> Self:
        start = f"handoff_threshold ({self.handoff_threshold:g})"
        if self.handoff_threshold >= self.handoff_hard_stop:
            raise ValueError(
                f"{start} must be below handoff_hard_stop ({self.handoff_hard_stop:g}), "
                "or no handoff would ever be written; lower the first or raise the second"
            )
        return self


class Settings(BaseModel, frozen=True):
    """All that is under `callback_settings.context_relay`."""

    redis_url: Annotated[str | None, BeforeValidator(values.redis_url), Field(repr=False)] = None
    key_prefix: Annotated[str, BeforeValidator(values.key_prefix)] = "context_relay"
    freeze_heap: Switch = True
    defaults: ComboSettings = ComboSettings()
    combos: Mapping[str, ComboSettings] = {}
    """The combos that have overrides, with the global values merged in."""

    def for_combo(self, name: str) -> ComboSettings:
        return self.combos.get(name, self.defaults)


GLOBAL = ("redis_url", "key_prefix", "freeze_heap")
"""The settings that cannot differ between combos."""
_PER_ACCOUNT = dict.fromkeys(
    ("quota", "pool", "paid_overage", "reserve", "token_dir"), "in an account's model_info.context_relay"
)
_GLOBAL_ONLY = dict.fromkeys((*GLOBAL, "combos"), f"directly under {WHERE}: it is global only")


def read_settings(raw: object, providers: Collection[str] | None = None) -> Settings:
    """Read what is under `context_relay`. With `providers`, LiteLLM's provider names, any other name is refused."""
    top = named(raw, [*ComboSettings.model_fields, *_GLOBAL_ONLY], WHERE, _PER_ACCOUNT)
    defaults = _combo(top, WHERE, providers)
    overrides = top.get("combos") or {}
    if not isinstance(overrides, Mapping):
        raise ConfigError(f"{WHERE}.combos must map each combo's name to its settings, but it is {shown(overrides)}")
    combos = {}
    for name, own in overrides.items():
        where = f"{WHERE}.combos.{name}"
        changed = named(own, ComboSettings.model_fields, where, _GLOBAL_ONLY | _PER_ACCOUNT)
        combos[str(name)] = _combo(top | changed, where, providers)
    return build(Settings, top | {"defaults": defaults, "combos": combos}, WHERE)


def _combo(typed: Mapping[str, object], where: str, providers: Collection[str] | None) -> ComboSettings:
    typed = {**typed, "errors": read_error_rules(typed.get("errors"), f"{where}.errors")}
    settings = build(ComboSettings, typed, where)
    if providers is None or not settings.handoff_providers:
        return settings
    known = {fold(provider): provider for provider in providers}
    for name in sorted(settings.handoff_providers):
        if fold(name) not in known:
            hint = nearest(name, [*providers, "codex"])
            raise ConfigError(f"{where}.handoff_providers: unknown provider {shown(name)}; did you mean {hint}?")
    spelled = [known[fold(name)] for name in settings.handoff_providers]
    return build(ComboSettings, {**typed, "handoff_providers": spelled}, where)
