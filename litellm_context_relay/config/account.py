"""`model_info.context_relay`: the settings of one account."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import BaseModel, BeforeValidator, Field

from litellm_context_relay.config import values
from litellm_context_relay.config.names import build, named
from litellm_context_relay.config.settings import WHERE, ComboSettings, Duration, GlobalSettings, Switch
from litellm_context_relay.core.errors import ConfigError

Unit = Literal["tokens", "requests"]
Name = Annotated[str | None, BeforeValidator(values.name)]
Count = Annotated[int | None, BeforeValidator(values.count)]


@dataclass(frozen=True, slots=True)
class DeclaredQuota:
    """An allowance that the provider does not report, so that we count it."""

    unit: Unit
    limit: int
    window: float
    pool: str | None = None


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
    window: Duration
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
    if "window" not in typed or not typed.keys() & {"tokens", "requests"}:
        raise ConfigError(f"{where} needs a window, and tokens or requests, as in {{tokens: 2000000, window: 24h}}")
    entry = build(QuotaEntry, typed, where)
    limits: dict[Unit, int | None] = {"tokens": entry.tokens, "requests": entry.requests}
    return [DeclaredQuota(unit, limit, entry.window, entry.pool or pool) for unit, limit in limits.items() if limit]
