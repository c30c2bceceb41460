"""Figures that a user will type in: rounded to the side on which they still hold."""

from __future__ import annotations

import math

_PREFIXES = {-4: "p", -3: "n", -2: "µ", -1: "m", 0: "", 1: "k", 2: "M", 3: "G"}


def rounded(value: float, *, up: bool, digits: int = 3) -> float:
    """Keep so many digits, and round away from zero or towards it."""
    if value == 0:
        return 0.0
    exponent = math.floor(math.log10(abs(value))) - digits + 1
    whole = (math.ceil if up else math.floor)(round(abs(value) / 10.0**exponent, 9))
    return math.copysign(float(f"{whole}e{exponent}"), value)


def with_unit(value: float, unit: str) -> str:
    """Such as "330 µF"."""
    value = float(f"{value:.3g}")
    step = min(max(math.floor(math.log10(abs(value)) / 3), -4), 3) if value else 0
    return f"{value / 1000.0**step:.4g} {_PREFIXES[step]}{unit}"
