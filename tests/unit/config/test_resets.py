"""Quotas in dollars and by the calendar, from the YAML that an operator types."""

import re
from datetime import datetime

import pytest
import yaml

from litellm_context_relay.config.account import read_account_settings
from litellm_context_relay.core.errors import ConfigError

PACIFIC = "timezone: America/Los_Angeles"


def quota(typed):
    (read,) = read_account_settings(yaml.safe_load(f"quota: {{{typed}}}")).quota
    return read


@pytest.mark.parametrize(
    ("resets", "now", "then"),
    [
        ("00:00", "2027-01-15T23:59:59Z", "2027-01-16T00:00Z"),
        ("00:00", "2027-01-16T00:00Z", "2027-01-17T00:00Z"),
        (f"00:00, {PACIFIC}", "2027-01-16T03:00Z", "2027-01-16T08:00Z"),
        ("9:00, timezone: Asia/Kolkata", "2027-01-15T22:00Z", "2027-01-16T03:30Z"),
        # Los Angeles skips from 02:00 to 03:00 on 14 March 2027, and has 01:00 to 02:00 twice on 7 November.
        (f"00:00, {PACIFIC}", "2027-03-14T00:00-08:00", "2027-03-15T00:00-07:00"),
        (f"00:00, {PACIFIC}", "2027-11-07T00:00-07:00", "2027-11-08T00:00-08:00"),
        (f"2:30, {PACIFIC}", "2027-03-14T03:10-07:00", "2027-03-14T03:30-07:00"),
        (f"1:30, {PACIFIC}", "2027-11-07T01:00-07:00", "2027-11-07T01:30-07:00"),
        (f"1:30, {PACIFIC}", "2027-11-07T01:10-08:00", "2027-11-08T01:30-08:00"),
        (f"Mon 09:00, {PACIFIC}", "2027-03-08T09:00-08:00", "2027-03-15T09:00-07:00"),
        # Santiago skips midnight itself, and Nuuk the last hour of a day.
        ("00:00, timezone: America/Santiago", "2026-09-05T12:00-04:00", "2026-09-06T01:00-03:00"),
        ("23:30, timezone: America/Nuuk", "2026-03-29T00:10-01:00", "2026-03-29T00:30-01:00"),
        ("Mon 09:00", "2027-01-18T08:59Z", "2027-01-18T09:00Z"),
        ("day 15 00:00", "2026-12-15T00:00Z", "2027-01-15T00:00Z"),
        ("day 31 00:00", "2027-01-31T00:00Z", "2027-02-28T00:00Z"),
        ("day 31 00:00", "2027-02-28T00:00Z", "2027-03-31T00:00Z"),
        ("day 30 00:00", "2028-02-01T00:00Z", "2028-02-29T00:00Z"),
        ("day 1 00:00, timezone: Pacific/Auckland", "2027-04-30T11:00Z", "2027-04-30T12:00Z"),
    ],
)
def test_the_next_reset(resets, now, then):
    after = quota(f"requests: 1, resets: {resets}").resets.after
    assert after(datetime.fromisoformat(now).timestamp()) == datetime.fromisoformat(then).timestamp()


@pytest.mark.parametrize(
    ("forms", "meant"),
    [
        (["00:00", "0:00", "0", "Midnight", "12am", "daily", "00:00, window: 24h"], "00:00 UTC"),
        (["9:00", "09:00", "'9:00'", "9:00:00", "9", "9 AM", "daily at 9:00", "9:00, timezone: utc"], "09:00 UTC"),
        (["17:30", "17:30:00", "5:30pm"], "17:30 UTC"),
        (["Mon 09:00", "monday 9:00", "'MON, 9am'", "Mon 9:00, window: weekly"], "Monday 09:00 UTC"),
        (["day 15 00:00", "Day 15", "day  15 at midnight"], "day 15 00:00 UTC"),
        ([f"noon, {PACIFIC}", "12:00, timeZone: america/los angeles"], "12:00 America/Los_Angeles"),
    ],
)
def test_a_reset_is_read_as_people_type_it(forms, meant):
    assert [str(quota(f"requests: 1, resets: {form}").resets) for form in forms] == [meant] * len(forms)


@pytest.mark.parametrize(
    ("forms", "meant"),
    [
        (["50", "$50", "50.00", "'$ 50'", "50 USD", "50$"], "$50"),
        (["1200.5", "'$1,200.50'", "'1200,50'"], "$1,200.50"),
        (["'$1,000'", "1e3"], "$1,000"),
        (["0.001"], "$0.001"),
    ],
)
def test_dollars_are_read_as_people_type_them(forms, meant):
    assert [str(quota(f"dollars: {form}, window: 24h")) for form in forms] == [f"{meant} per 1d"] * len(forms)


@pytest.mark.parametrize(
    ("typed", "words"),
    [
        ("dollars: 5", "needs a window or resets"),
        ("resets: 00:00", "and tokens, requests or dollars"),
        *((f"dollars: {bad}, window: 1d", "amount of dollars") for bad in ("0", "-5", "€50", "yes", ".inf", "2e9")),
        ("dollars: 5, resets: 25:00", "got '25:00'; write 00:00 for every day"),
        *(
            (f"dollars: 5, resets: {bad}", "write 00:00 for every day")
            for bad in ("day 32 00:00", "day 0", "monthly", "9.30", "9:75", "00:00 PST", "yes", "2027-01-15", "[9:00]")
        ),
        *(
            (f"dollars: 5, resets: 00:00, timezone: {bad}", "write an IANA name")
            for bad in ("Pacific", "PST", "-8", "../etc", "America")
        ),
        (f"dollars: 5, window: 1d, {PACIFIC}", "timezone needs resets"),
        ("dollars: 5, window: 7d, resets: 00:00", "its window is 7d, but it resets at 00:00 UTC"),
    ],
)
def test_a_mistake_is_named(typed, words):
    with pytest.raises(ConfigError, match=re.escape(words)):
        quota(typed)
