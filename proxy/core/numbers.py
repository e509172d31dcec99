"""Numbers as other programs and people's commands give them."""

import math
from contextlib import suppress

MIB = 2**20
GIB = 2**30


def number(value: object, unit: float = 1) -> float | None:
    """Read `value` as a number of `unit`s. Gives None for "N/A", infinity and their like."""
    with suppress(ValueError):
        amount = float(str(value))
        if math.isfinite(amount):
            return amount * unit
    return None


def positive_count(value: object) -> int | None:
    """Take a count from an engine's JSON, unless it is no whole number of a believable size."""
    if type(value) is int and 0 < value < 2**31:
        return value
    return None
