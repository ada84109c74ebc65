"""Numbers from outside, which may be written as text."""

import math
from contextlib import suppress


def finite_number(value: object) -> float | None:
    """None for anything else, such as a boolean, infinity or a word."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    with suppress(ValueError, OverflowError):
        return parsed if math.isfinite(parsed := float(value)) else None
    return None


def number(value: object) -> float | None:
    """A finite number of zero or more, which may be written as text."""
    parsed = finite_number(value)
    return parsed if parsed is not None and parsed >= 0 else None
