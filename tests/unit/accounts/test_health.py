import pytest

from litellm_context_relay.accounts.account import Account, Route
from litellm_context_relay.accounts.cooldowns import cooldown_after
from litellm_context_relay.accounts.health import health
from litellm_context_relay.accounts.state import AccountState, Cooldown, Reading
from litellm_context_relay.config.account import AccountSettings
from litellm_context_relay.core.records import Failure, Fault, Quota, QuotaWindow

NOW = 1_000_000.0
ROUTE = Route(Account("A", "c", "openai", "m"))


def health_of(*windows, credits=False, paid_overage=True, cooldown=None, now=NOW):
    account = Account("A", "c", "openai", "m", settings=AccountSettings(paid_overage=paid_overage))
    return health(account, AccountState(Reading(started=NOW, at=NOW, windows=windows, credits=credits), cooldown), now)


def test_the_fullest_long_window_governs_with_its_own_reset():
    seen = health_of(
        QuotaWindow("minute", 0.99, NOW + 20), QuotaWindow("5h", 0.3, NOW + 900), QuotaWindow("week", 0.9, NOW + 90_000)
    )
    assert (seen.used, seen.resets_at, seen.outage) == (0.9, NOW + 90_000, None)


@pytest.mark.parametrize(("credits", "allowed", "out"), [(True, True, False), (True, False, True), (False, True, True)])
def test_a_full_account_serves_only_on_credits_that_the_operator_allows(credits, allowed, out):
    assert bool(health_of(QuotaWindow("5h", 1.2, NOW + 900), credits=credits, paid_overage=allowed).outage) == out


def test_a_reading_without_a_reset_is_not_believed_for_ever():
    assert health_of(QuotaWindow("month", 1)).outage
    assert not health_of(QuotaWindow("month", 1), now=NOW + 301).outage


def test_a_stated_wait_beats_the_time_to_a_full_refill():
    cooldown = Cooldown(started=NOW, at=NOW, fault=Fault.RATE_LIMIT, until=NOW + 2)
    bucket = QuotaWindow("tokens", 1, NOW + 60)
    assert health_of(bucket, cooldown=cooldown).outage.until == NOW + 2
    assert health_of(bucket, cooldown=cooldown, now=NOW + 3).outage is None


@pytest.mark.parametrize(
    ("fault", "waits"),
    [
        (Fault.SPENT, [300, 600, 1200, 2400, 3600, 3600]),
        (Fault.AUTH, [300, 600, 1200, 2400, 3600, 3600]),
        (Fault.RATE_LIMIT, [5, 10, 20, 40, 60, 60]),
        (Fault.SERVER, [5, 10, 20, 40, 60, 60]),
    ],
)
def test_a_cooldown_doubles_up_to_its_limit(fault, waits):
    cooldown, now = None, NOW
    for wait in waits:
        cooldown = cooldown_after(Failure(fault), None, cooldown, ROUTE, now, now)
        assert cooldown.until - now == wait
        now = cooldown.until


def test_requests_that_failed_together_are_one_strike():
    first = cooldown_after(Failure(Fault.RATE_LIMIT), None, None, ROUTE, NOW, NOW + 1)
    assert cooldown_after(Failure(Fault.RATE_LIMIT), None, first, ROUTE, NOW + 0.5, NOW + 2).until == NOW + 7


def test_spent_quota_cools_until_the_reset_in_its_headers():
    quota = Quota((QuotaWindow("5h", 1, NOW + 7000), QuotaWindow("week", 0.5, NOW + 90_000)))
    assert cooldown_after(Failure(Fault.SPENT), quota, None, ROUTE, NOW, NOW).until == NOW + 7000


@pytest.mark.parametrize("fault", [Fault.OVERFLOW, Fault.OVER_ALLOWANCE, Fault.LOCAL_LIMIT, Fault.REQUEST])
def test_what_is_not_the_accounts_fault_cools_nothing(fault):
    assert cooldown_after(Failure(fault, retry_at=NOW + 9), None, None, ROUTE, NOW, NOW) is None
