"""A quota's `resets` and `timezone`: a time of the day, week or month, by the clock of one place."""

import calendar
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from itertools import count
from zoneinfo import ZoneInfo, available_timezones

from litellm_context_relay.config.names import fold, nearest
from litellm_context_relay.config.values import refuse

DAY = 86400
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_TYPED = re.compile(
    r"(?:daily|day (?P<day>[12]\d|3[01]|0?[1-9])\b|(?P<weekday>[a-z]{3,}))?,? ?(?:at )?"
    r"(?:(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::00)?)? ?(?P<half>am|pm)?)?"
)


@dataclass(frozen=True, slots=True)
class Resets:
    """When a quota starts again: every day, or on one `weekday` (0 is Monday), or on one `day` of the month."""

    at: time
    weekday: int | None = None
    day: int | None = None
    zone: tzinfo = UTC

    @property
    def period(self) -> float:
        """The usual number of seconds between two resets."""
        return DAY * (30 if self.day else 1 if self.weekday is None else 7)

    def after(self, now: float) -> float:
        """The next reset. A time that a change of the clocks skips comes that much later, and never twice."""
        yesterday = datetime.fromtimestamp(now, self.zone).date() - timedelta(1)
        days = filter(self._falls_on, (yesterday + timedelta(ahead) for ahead in count()))
        return next(at for day in days if (at := datetime.combine(day, self.at, self.zone).timestamp()) > now)

    def _falls_on(self, day: date) -> bool:
        if self.day:
            return day.day == min(self.day, calendar.monthrange(day.year, day.month)[1])
        return self.weekday in (None, day.weekday())

    def __str__(self) -> str:
        day = f"day {self.day} " if self.day else "" if self.weekday is None else f"{_WEEKDAYS[self.weekday].title()} "
        return f"{day}{self.at:%H:%M} {self.zone}"


def read_resets(value: object) -> Resets:
    text = " ".join(_as_typed(value).lower().split()).replace("midnight", "00:00").replace("noon", "12:00")
    if text and (found := _TYPED.fullmatch(text)):
        hour, weekday = int(found["hour"] or 0), found["weekday"]
        if found["half"] and 1 <= hour <= 12:
            hour = hour % 12 + 12 * (found["half"] == "pm")
        with suppress(ValueError):  # no such time or weekday
            number = [name.startswith(weekday) for name in _WEEKDAYS].index(True) if weekday else None
            return Resets(time(hour, int(found["minute"] or 0)), number, int(found["day"] or 0) or None)
    raise refuse(_as_typed(value), "write 00:00 for every day, Mon 09:00 for every week, or day 15 00:00 for a month")


def _as_typed(value: object) -> str:
    """YAML reads a bare `9:00` as 540 and `9:00:00` as 32400, in base 60."""
    if not isinstance(value, int) or value < 60:
        return str(value)
    return f"{_as_typed(value // 60)}:{value % 60:02}"


def read_timezone(value: object) -> tzinfo:
    with suppress(KeyError, ValueError, OSError):
        return ZoneInfo(str(value))
    closest = nearest(value, sorted(available_timezones())) or "UTC"
    if fold(closest) != fold(value):
        raise refuse(value, "write an IANA name, such as America/Los_Angeles, Europe/Berlin or UTC")
    return ZoneInfo(closest)
