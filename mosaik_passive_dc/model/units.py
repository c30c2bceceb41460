"""Numbers as people write them: plain SI values, or text with a unit such as "1.8 mH"."""

from __future__ import annotations

import functools
import math
import numbers
import re
import unicodedata
from decimal import Decimal
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import pint

# pint would read "1,8 mH" as 18 mH and would evaluate "9**9**9", so it is given only the unit.
_QUANTITY = re.compile(
    r"(?P<number>[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?)\s*"
    r"(?P<unit>%|(?:[^\W\d_]{1,20})?(?:\s*[/*·]\s*[^\W\d_]{1,20})?)"
)
#: The "DC" after a unit, as in "48 VDC" and "48 volts DC".
_DC = re.compile(r"(?<=[VAW])[ _]?(?:DC|dc)$|(?<=[vastTS]) (?:DC|dc)$|(?<=[va])dc$")
#: A longer text is no quantity, and is not searched.
_MAX_LENGTH = 99
#: Beyond so many digits, a factor from pint holds only its rounding error.
_PINT_DIGITS = 14
#: By symbol: the word, and the power of ten.
_PREFIXES = {
    "": ("", 0),
    "p": ("pico", -12),
    "n": ("nano", -9),
    "u": ("micro", -6),
    "μ": ("micro", -6),
    "m": ("milli", -3),
    "k": ("kilo", 3),
    "K": ("kilo", 3),
    "M": ("mega", 6),
    "G": ("giga", 9),
}
#: By symbol: the SI unit, the size in it, and the words, of which the first is the name.
_SYMBOLS = {
    "V": ("V", 1, "volts volt"),
    "A": ("A", 1, "amperes ampere amps amp"),
    "W": ("W", 1, "watts watt"),
    "Ω": ("ohm", 1, "ohms ohm"),
    "H": ("H", 1, "henries henry henrys"),
    "F": ("F", 1, "farads farad"),
    "S": ("S", 1, "siemens"),
    "s": ("s", 1, "seconds second secs sec sekunden"),
    "Hz": ("Hz", 1, "hertz hz"),
    "J": ("J", 1, "joules joule"),
    "Wh": ("J", 3600, "watt-hours wh"),
    "Ah": ("C", 3600, "ampere-hours ah"),
    "VA": ("W", 1, "volt-amperes"),
    "Wp": ("W", 1, "watts"),
    "var": ("var", 1, "vars var"),
}
#: The same for the units that take no prefix.
_UNPREFIXED = {
    "min": ("s", "60", "minutes minute mins min minuten"),
    "h": ("s", "3600", "hours hour hrs hr stunden stunde"),
    "d": ("s", "86400", "days day"),
    "%": ("", "0.01", "percent"),
    "/s": ("1/s", "1", "per-second"),
    "rad/s": ("rad/s", "1", "radians-per-second"),
}
#: These may be written in lower case if they have no prefix or kilo, as in "48 v" and "3 kw".
_LOWER_CASE_SYMBOLS, _LOWER_CASE_POWERS = ("V", "W"), (0, 3)
#: The units of a rate, between which pint converts.
_RATES = {"Hz", "1/s", "rad/s"}
#: By the SI unit that was written and the one that is wanted, how to get from one to the other.
_CONVERSION_ADVICE = {
    ("C", "J"): 'multiply it by the battery\'s voltage: 20 Ah at 48 V are "960 Wh"',
    ("s", "Hz"): "give the rate, which is 1 over the period",
    ("W", "J"): 'give an energy, such as "10 kWh"',
    ("ohm", "S"): "give the conductance, which is 1 over the resistance",
}


class Quantity(NamedTuple):
    """The two parts of a text such as "1.8 mH". The unit may be empty."""

    number: str
    unit: str


class UsualUnit(NamedTuple):
    """A unit that is read without pint, whose registry takes half a second to load."""

    si: str
    #: Its size in that SI unit.
    factor: Decimal
    name: str


def to_si(value: object, unit: str) -> float:
    """Return `value` as a finite number of `unit`, or raise ValueError with the remedy."""
    if type(value) is float:
        number = value
    elif isinstance(value, str):
        number = _parse(value, unit)
    elif isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool):
        try:
            number = float(value)
        except OverflowError:
            number = math.inf
    else:
        raise ValueError(f"is not a number; {_hint(unit)}")
    if not math.isfinite(number):
        raise ValueError(f"is not finite; {_hint(unit)}")
    return number


def split_quantity(text: str) -> Quantity | None:
    """The number and the unit of a text such as "1.8 mH". None if it is no such text."""
    if len(text) > _MAX_LENGTH:
        return None
    if not text.isascii():
        if any(unicodedata.category(character) == "No" for character in text):
            return None  # It has a superscript or a fraction, and NFKC would make 103 of 10³.
        # NFKC unifies the two code points each of micro and ohm, and the narrow spaces.
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
    match = _QUANTITY.fullmatch(_DC.sub("", text.strip()).replace(" 1/", " /"))
    return Quantity(match["number"], match["unit"]) if match else None


@functools.lru_cache(maxsize=1024)
def usual_unit(written: str) -> UsualUnit | None:
    """Look up a unit. Case matters only where it tells units apart, as in mW and MW."""
    written = _DC.sub("", unicodedata.normalize("NFKC", written))
    for symbol, (si, size, words) in _UNPREFIXED.items():
        if written == symbol or written.lower() in words.split():
            return UsualUnit(si, Decimal(size), words.split()[0])
    for prefix, (prefix_word, power) in _PREFIXES.items():
        stems = []
        if written.startswith(prefix):
            stems.append(written[len(prefix) :])
        if written.lower().startswith(prefix_word):
            stems.append(written[len(prefix_word) :])
        for symbol, (si, times, words) in _SYMBOLS.items():
            spellings = [symbol]
            if symbol in _LOWER_CASE_SYMBOLS and power in _LOWER_CASE_POWERS:
                spellings.append(symbol.lower())
            if any(stem in spellings or stem.lower() in words.split() for stem in stems):
                return UsualUnit(si, Decimal(times).scaleb(power), prefix_word + words.split()[0])
    return None


def _hint(unit: str) -> str:
    return f'give a number in {unit}, or text such as "1.5 {unit}"' if unit else "give a number"


@functools.lru_cache(maxsize=4096)
def _parse(text: str, unit: str) -> float:
    if (quantity := split_quantity(text)) is None:
        if re.search(r"\d,\d", text):
            raise ValueError("has a comma; use a decimal point and no thousands separator")
        if re.search(r"\d\s*(\^|\*\*|[⁺⁻]?[⁰¹²³⁴-⁹])", text):
            raise ValueError("is not a number with a unit; write a power of ten as in 2.5e3")
        raise ValueError(f"is not a number with a unit; {_hint(unit)}")
    # In decimal arithmetic "70 uF" gives exactly the same float as 70e-6.
    return float(Decimal(quantity.number) * unit_factor(quantity.unit, unit))


@functools.lru_cache(maxsize=256)
def unit_factor(written: str, unit: str) -> Decimal:
    """How many of `unit` one `written` is. Raises ValueError, which says what it was taken for."""
    if not written:
        return Decimal(1)
    if unit == "rad/s" and re.search("hz|hertz|rpm", written, re.IGNORECASE):
        raise ValueError("counts cycles; give it in rad/s, which is 2π times the value in Hz")
    if unit == "Hz" and re.search("rad|rpm|rev|deg|turn|cycle", written, re.IGNORECASE):
        raise ValueError('is an angular speed; give the samples per second, such as "20 kHz"')
    usual = usual_unit(written)
    if usual and usual.si == unit:
        return usual.factor
    if usual is None or {usual.si, unit} <= _RATES:
        factor, name = _ask_pint(written, unit)
        if factor is not None:
            return factor
    else:
        name = usual.name
    advice = _advice(written, unit)
    if not name:
        raise ValueError(f"has the unknown unit {written!r} (case matters); {advice}")
    raise ValueError(f"has the wrong dimension; {advice} ({written} means {name})")


def _advice(written: str, unit: str) -> str:
    """What to write in place of a unit that does not fit."""
    # The last letter may have the wrong case, as in mS for ms or uf for uF.
    corrected = written[:-1] + written[-1].swapcase()
    meant = usual_unit(corrected)
    if meant and meant.si == unit and not corrected.startswith("M"):  # M may be a slip for m too.
        return f"write {corrected} for {meant.name}"
    usual = usual_unit(written)
    if usual and (usual.si, unit) in _CONVERSION_ADVICE:
        return _CONVERSION_ADVICE[usual.si, unit]
    return _hint(unit)


def _ask_pint(written: str, unit: str) -> tuple[Decimal | None, str]:
    """The factor if the dimension fits, and the unit's name if pint has one for it."""
    import pint

    spelled = re.sub("(?i)ohms?", "ohm", written)
    if spelled.startswith("/"):
        spelled = "1" + spelled
    try:
        one = _registry().Quantity(1.0, spelled)
        if not one.is_compatible_with(unit):
            return None, str(one.units)
        return Decimal(f"{one.to(unit).magnitude:.{_PINT_DIGITS}g}"), str(one.units)
    except (pint.PintError, ValueError, TypeError, AssertionError):
        return None, ""


@functools.cache
def _registry() -> pint.UnitRegistry[Any]:
    import pint

    return pint.UnitRegistry()
