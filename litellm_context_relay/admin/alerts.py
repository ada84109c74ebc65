"""What an operator should be woken for, as a pure function of a combo's status."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from litellm_context_relay.admin.status import DEAD_CREDENTIAL, is_usable
from litellm_context_relay.admin.views import AccountView, ComboView
from litellm_context_relay.core.durations import describe
from litellm_context_relay.core.records import Fault


@dataclass(frozen=True, slots=True)
class Alert:
    """A condition that holds now. It is sent once for as long as its `name` keeps coming up."""

    name: str
    level: Literal["Medium", "High"]
    message: str


def alerts_for(combo: ComboView, alert_before: float, now: datetime) -> list[Alert]:
    """`alert_before` is infinite for `never`. No message holds a provider's words, which may quote a prompt."""
    alerts = [_dead(account, combo) for account in combo.accounts if _is_dead(account)]
    usable = [account for account in combo.accounts if is_usable(account, now)]
    others = "; ".join(_why_out(account, now) for account in combo.accounts if account not in usable)
    if not usable:
        alerts.append(Alert(f"out {combo.name}", "High", f"Combo {combo.name} is out: no account can serve. {others}."))
    elif len(usable) == 1 and others:
        message = f"Combo {combo.name} is down to its last account, {usable[0].label}. {others}."
        alerts.append(Alert(f"last {combo.name}", "Medium", message))
    if combo.runs_out_at and (left := (combo.runs_out_at - now).total_seconds()) <= alert_before < float("inf"):
        message = f"Combo {combo.name} is forecast to run out in {describe(left)}."
        alerts.append(Alert(f"forecast {combo.name}", "Medium", message))
    return alerts


def _is_dead(account: AccountView) -> bool:
    refused = account.state == "cooling_down" and account.fault in DEAD_CREDENTIAL
    return refused or account.state == "missing_credentials"


def _dead(account: AccountView, combo: ComboView) -> Alert:
    cause = account.fault or Fault.SIGNED_OUT.value
    message = f"The login or key of account {account.label} in combo {combo.name} is dead: {cause}."
    return Alert(f"dead {account.id}", "High", message)


def _why_out(account: AccountView, now: datetime) -> str:
    if account.state == "cooling_down" and account.resets_at:
        wait = describe((account.resets_at - now).total_seconds())
        return f"{account.label}: {account.fault}, {'tried again' if account.return_is_guess else 'back'} in {wait}"
    return f"{account.label}: {'only its reserve is left' if account.reserve_only else account.state.replace('_', ' ')}"
