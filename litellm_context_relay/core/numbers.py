"""Numbers from outside, which may be written as text."""

import math


def finite_number(value: object) -> float | None:
    """None for anything else, such as a boolean, infinity or a word."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        number = float(value)
    except (ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None
