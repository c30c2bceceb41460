"""Numbers as people write them: plain SI values, or text with a unit such as "1.8 mH"."""

from __future__ import annotations

import functools
import math
import numbers
import re
import unicodedata
from decimal import Decimal
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pint

# pint would read "1,8 mH" as 18 mH and would evaluate "9**9**9", so it sees only the unit.
_QUANTITY = re.compile(
    r"(?P<number>[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?)\s*"
    r"(?P<unit>%|(?:[^\W\d_]{1,20})?(?:\s*[/*·]\s*[^\W\d_]{1,20})?)"
)


def to_si(value: object, unit: str) -> float:
    """Return `value` as a finite number of `unit`, or raise ValueError with the remedy."""
    if type(value) is float:
        number = value
    elif isinstance(value, str):
        number = _parse(value, unit)
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            number = float(value)
        except OverflowError:
            number = math.inf
    else:
        raise ValueError(f"is not a number; {_hint(unit)}")
    if not math.isfinite(number):
        raise ValueError(f"is not finite; {_hint(unit)}")
    return number


def _hint(unit: str) -> str:
    return f'give a number in {unit}, or text such as "1.5 {unit}"' if unit else "give a number"


def _parse(text: str, unit: str) -> float:
    # NFKC unifies the two code points each of micro and ohm, and the narrow spaces.
    text = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    match = _QUANTITY.fullmatch(text.replace(" 1/", " /")) if len(text) < 100 else None
    if match is None:
        if re.search(r"\d,\d", text):
            raise ValueError("has a comma; use a decimal point and no thousands separator")
        raise ValueError(f"is not a number with a unit; {_hint(unit)}")
    factor = _factor(match["unit"], unit) if match["unit"] else Decimal(1)
    # In decimal arithmetic "70 uF" gives exactly the same float as 70e-6.
    return float(Decimal(match["number"]) * factor)


@functools.lru_cache(maxsize=256)
def _factor(written: str, unit: str) -> Decimal:
    import pint

    if unit == "rad/s" and re.search("hz|hertz|rpm", written, re.IGNORECASE):
        raise ValueError("counts cycles; give it in rad/s, which is 2π times the value in Hz")
    spelled = re.sub("(?i)ohms?", "ohm", written)
    spelled = "1" + spelled if spelled.startswith("/") else spelled
    registry = _registry()
    try:
        factor = registry.Quantity(1.0, spelled).to(unit).magnitude
    except pint.DimensionalityError:
        raise ValueError(f"has the wrong dimension; {_hint(unit)}") from None
    except (pint.PintError, ValueError, TypeError, AssertionError):
        raise ValueError(
            f"has the unknown unit {written!r} (case matters); {_hint(unit)}"
        ) from None
    return Decimal(f"{factor:.14g}")


@functools.cache
def _registry() -> pint.UnitRegistry[Any]:
    import pint

    return pint.UnitRegistry()
