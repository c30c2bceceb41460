"""Figures that a user will type in: rounded to the side on which they still hold."""

from __future__ import annotations

import math

#: By the power of 1000 that each stands for.
_PREFIXES = {-4: "p", -3: "n", -2: "µ", -1: "m", 0: "", 1: "k", 2: "M", 3: "G"}
#: Decimals beyond these are the error of a division, which must not round 2.0 up to 2.01.
_EXACT_DECIMALS = 9


def rounded(value: float, *, up: bool, digits: int = 3) -> float:
    """Keep so many significant digits, and round away from zero if `up`, or else towards it."""
    if value == 0:
        return 0.0
    exponent = math.floor(math.log10(abs(value))) - digits + 1
    mantissa = round(abs(value) / 10.0**exponent, _EXACT_DECIMALS)
    whole = math.ceil(mantissa) if up else math.floor(mantissa)
    return math.copysign(float(f"{whole}e{exponent}"), value)


def with_unit(value: float, unit: str) -> str:
    """Three significant digits with an SI prefix, such as "330 µF"."""
    value = float(f"{value:.3g}")
    power = math.floor(math.log10(abs(value)) / 3) if value else 0
    power = min(max(power, min(_PREFIXES)), max(_PREFIXES))
    return f"{value / 1000.0**power:.4g} {_PREFIXES[power]}{unit}"
