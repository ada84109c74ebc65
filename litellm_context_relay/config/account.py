"""`model_info.context_relay`: the settings of one account."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC
from typing import Annotated, Any, Literal, get_args

import pydantic
from pydantic import BaseModel, BeforeValidator, Field, InstanceOf

from litellm_context_relay.config import values
from litellm_context_relay.config.names import build, named
from litellm_context_relay.config.resets import Resets, read_resets, read_timezone
from litellm_context_relay.config.settings import GLOBAL, WHERE, ComboSettings, Duration, Switch
from litellm_context_relay.core.durations import describe
from litellm_context_relay.core.errors import ConfigError

Unit = Literal["tokens", "requests", "dollars"]
Name = Annotated[str | None, BeforeValidator(values.name)]
Count = Annotated[int | None, BeforeValidator(values.count)]


@dataclass(frozen=True, slots=True)
class DeclaredQuota:
    """An allowance that the provider does not report, so that we count it."""

    unit: Unit
    limit: int
    """Dollars are in billionths."""
    window: float
    pool: str | None = None
    resets: Resets | None = None
    """Without it, the window starts at its first use."""

    def __str__(self) -> str:
        dollars = re.sub(r"0{1,7}$", "", f"${self.limit / values.NANO:,.9f}").removesuffix(".00")
        amount = dollars if self.unit == "dollars" else f"{self.limit:,} {self.unit}"
        period = f"until {self.resets}" if self.resets else f"per {describe(self.window)}"
        return f"{amount} {period}" + (f" (pool {self.pool})" if self.pool else "")


@pydantic.dataclasses.dataclass(frozen=True)
class Reserve:
    """The last share of an account's quota, which only the callers in `exempt` may use."""

    share: Annotated[float, BeforeValidator(values.share(0, 0.99))]
    exempt: Annotated[frozenset[str], BeforeValidator(values.names), Field(alias="for")] = frozenset()
    """Ids of teams, users and keys, and aliases of teams, in the letter case that they were given in."""


class AccountSettings(BaseModel, frozen=True):
    """The settings of one account."""

    quota: tuple[InstanceOf[DeclaredQuota], ...] = ()
    pool: Name = None
    """The pool of each quota that names none."""
    paid_overage: Switch = True
    token_dir: Name = None
    reserve: Reserve | None = None


class QuotaEntry(BaseModel):
    """One entry of `quota`, as typed."""

    tokens: Count = None
    requests: Count = None
    dollars: Annotated[int | None, BeforeValidator(values.dollars)] = None
    window: Duration = 0
    resets: Annotated[Any, BeforeValidator(read_resets)] = None
    timezone: Annotated[Any, BeforeValidator(read_timezone)] = None
    pool: Name = None


_NOT_PER_ACCOUNT = dict.fromkeys([*ComboSettings.model_fields, *GLOBAL], f"under {WHERE}")
_IN_A_QUOTA = dict.fromkeys(QuotaEntry.model_fields, "inside quota")
_IN_A_RESERVE = dict.fromkeys(("share", "for"), "inside reserve")


def read_account_settings(raw: object, where: str = "model_info.context_relay") -> AccountSettings:
    typed = named(raw, AccountSettings.model_fields, where, _NOT_PER_ACCOUNT | _IN_A_QUOTA | _IN_A_RESERVE)
    entries, reserve = values.listed(typed.pop("quota", None)), typed.pop("reserve", None)
    settings = build(AccountSettings, typed, where)
    quota = tuple(one for entry in entries for one in _read_quota(entry, settings.pool, f"{where}.quota"))
    if settings.pool and not quota:
        raise ConfigError(f"{where}: pool needs a quota; give every account of the pool the same one")
    if len({(one.unit, one.window, one.pool) for one in quota}) < len(quota):
        raise ConfigError(f"{where}.quota has two limits for the same unit and window; keep one")
    return settings.model_copy(update={"quota": quota, "reserve": _read_reserve(reserve, f"{where}.reserve")})


def _read_reserve(raw: object, where: str) -> Reserve | None:
    if raw is None or raw is False:
        return None
    typed = named(raw, _IN_A_RESERVE, where) if isinstance(raw, Mapping) else {"share": raw}
    if "share" not in typed:
        raise ConfigError(f"{where} needs a share, as in {{share: 20%, for: [oncall]}}")
    reserve = build(Reserve, typed, where)
    return reserve if reserve.share else None


def _read_quota(raw: object, pool: str | None, where: str) -> list[DeclaredQuota]:
    typed = named(raw, QuotaEntry.model_fields, where)
    units = [unit for unit in get_args(Unit) if unit in typed]
    if not (units and typed.keys() & {"window", "resets"}):
        example = "as in {tokens: 2000000, window: 24h} or {dollars: 50, resets: 00:00}"
        raise ConfigError(f"{where} needs a window or resets, and tokens, requests or dollars, {example}")
    entry = build(QuotaEntry, typed, where)
    resets = entry.resets and replace(entry.resets, zone=entry.timezone or UTC)
    if entry.timezone and not resets:
        raise ConfigError(f"{where}: timezone needs resets, as in resets: 00:00; a window starts at its first use")
    window = resets.period if resets else entry.window
    if entry.window not in (0, window):
        raise ConfigError(f"{where}: its window is {describe(entry.window)}, but it resets at {resets}; keep one")
    return [DeclaredQuota(unit, getattr(entry, unit), window, entry.pool or pool, resets) for unit in units]
