"""`model_info.context_relay`: the settings of one account."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC
from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, BeforeValidator, Field

from litellm_context_relay.config import values
from litellm_context_relay.config.names import build, named
from litellm_context_relay.config.resets import Resets, read_resets, read_timezone
from litellm_context_relay.config.settings import WHERE, ComboSettings, Duration, GlobalSettings, Switch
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


@dataclass(frozen=True, slots=True)
class Reserve:
    """The last share of an account's quota, which only the callers in `exempt` may use."""

    share: float
    exempt: frozenset[str] = frozenset()
    """Ids of teams, users and keys, and aliases of teams, in the letter case that they were given in."""


@dataclass(frozen=True, slots=True)
class AccountSettings:
    """The settings of one account, checked and in their final form."""

    quota: tuple[DeclaredQuota, ...] = ()
    paid_overage: bool = True
    token_dir: str | None = None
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


class ReserveEntry(BaseModel):
    """`reserve`, as typed."""

    share: Annotated[float, BeforeValidator(values.share(0, 0.99))]
    exempt: Annotated[frozenset[str], BeforeValidator(values.names), Field(alias="for")] = frozenset()


class AccountEntry(BaseModel):
    """`model_info.context_relay`, as typed."""

    quota: object = None
    pool: Name = None
    paid_overage: Switch = True
    reserve: object = None
    token_dir: Name = None


_NOT_PER_ACCOUNT = dict.fromkeys([*ComboSettings.model_fields, *GlobalSettings.model_fields], f"under {WHERE}")
_IN_A_QUOTA = dict.fromkeys(QuotaEntry.model_fields, "inside quota")
_IN_A_RESERVE = dict.fromkeys(("share", "for"), "inside reserve")


def read_account_settings(raw: object, where: str = "model_info.context_relay") -> AccountSettings:
    typed = named(raw, AccountEntry.model_fields, where, _NOT_PER_ACCOUNT | _IN_A_QUOTA | _IN_A_RESERVE)
    entry = build(AccountEntry, typed, where)
    quota = tuple(one for item in values.listed(entry.quota) for one in _read_quota(item, entry.pool, f"{where}.quota"))
    if entry.pool and not quota:
        raise ConfigError(f"{where}: pool needs a quota; give every account of the pool the same one")
    if len({(one.unit, one.window, one.pool) for one in quota}) < len(quota):
        raise ConfigError(f"{where}.quota has two limits for the same unit and window; keep one")
    return AccountSettings(quota, entry.paid_overage, entry.token_dir, _read_reserve(entry.reserve, f"{where}.reserve"))


def _read_reserve(raw: object, where: str) -> Reserve | None:
    if raw is None or raw is False:
        return None
    typed = named(raw, _IN_A_RESERVE, where) if isinstance(raw, Mapping) else {"share": raw}
    if "share" not in typed:
        raise ConfigError(f"{where} needs a share, as in {{share: 20%, for: [oncall]}}")
    entry = build(ReserveEntry, typed, where)
    return Reserve(entry.share, entry.exempt) if entry.share else None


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
