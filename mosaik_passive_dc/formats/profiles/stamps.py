"""One cell of a time column: its day, its time of day and its zone."""

from __future__ import annotations

import functools
import re
from typing import NamedTuple

from mosaik_passive_dc.model.units import split_quantity

#: In seconds.
MINUTE, HOUR, DAY = 60, 3600, 86400
#: Times are rounded to microseconds, the resolution of Python's dates.
DECIMALS = 6
#: A time of day such as "13:15", "1:15:30.5 PM" or "13:15 Uhr", and the zone after it.
CLOCK = re.compile(
    r"(?<![\d:])(?P<h>\d{1,4}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?(?![\d:])"
    r"\s*(?:(?P<half>[ap])\.?m\.?|uhr)?\s*(?P<zone>.*)",
    re.IGNORECASE,
)
#: A day of three numbers, perhaps after its weekday: "2026-06-21" or "Sun, 21.06.26".
NUMERIC_DAY = re.compile(
    r"(?:[^\W\d]+[.,]* )?(?P<day>\d{1,4}(?P<mark>[./-]) ?\d\d?(?P=mark) ?\d{1,4})\.?"
)
#: A date without punctuation: "20260621" or "20260621T1315Z".
_COMPACT = re.compile(
    r"(?P<year>(?:19|20)\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d)"
    r"(?:[T _:]?(?P<h>[0-2]\d)(?P<m>\d\d)(?P<s>\d\d)?(?P<zone>Z)?)?"
)
#: A day and its hour, as weather services write them: "2026062113".
_DAY_AND_HOUR = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([01]\d|2[0-4])")
#: What may stand between the thousands of a number.
_GROUPING = re.compile(r"(?<=\d)[.,'’ ](?=\d{3}(?!\d))")
#: A time of day without a colon, after its date: "T13", "1 PM" or "13.15".
_LOOSE_CLOCK = re.compile(r"(?<=\d\d[T ])(\d\d?)(?:\.(\d\d))?(?=Z?$| ?[AP]M$| Uhr$)", re.IGNORECASE)
#: The end of a date such as "June 21, 2026".
_DAY_AND_YEAR = re.compile(r"\d, \d{4}$")
#: What stands between the two ends of an interval. A bare hyphen may also begin a zone's offset.
_UNTIL = re.compile(r" - | ?[–—] ?| to | bis |(?<=[\dZ])/(?=\d{4}-)")
_BARE_HYPHEN = re.compile(r"(?P<start>.*\d:\d\d)-(?P<end>\d\d?:\d\d)")
#: A longer cell is no time, and is not searched.
_MAX_LENGTH = 100


class Stamp(NamedTuple):
    """The parts of one cell. Its day and its zone may be empty."""

    day: str
    #: s: since midnight.
    seconds: float
    zone: str


def is_plain_number(cell: str) -> bool:
    """Whether a cell is a number, perhaps with a unit, and not a date that looks like one."""
    if _COMPACT.fullmatch(cell) or NUMERIC_DAY.fullmatch(cell):
        return False
    return split_quantity(_GROUPING.sub("", cell).replace(",", ".")) is not None


def is_date_or_clock(cell: str) -> bool:
    """Whether a cell holds a date or a time of day."""
    if len(cell) > _MAX_LENGTH:
        return False
    whole = NUMERIC_DAY.match(cell) or _COMPACT.fullmatch(cell)
    return bool(whole or CLOCK.search(cell) or _DAY_AND_YEAR.search(cell))


def interval_starts(cells: list[str]) -> list[str]:
    """The cells as they are, or their beginnings if they are intervals such as "00:00 - 00:15"."""
    first, second = cells[0], cells[min(1, len(cells) - 1)]
    start, *ends = _UNTIL.split(first[:_MAX_LENGTH], maxsplit=1)
    if ends and (":" in start or ":" not in ends[0]):  # "21.06.2026 - 13:00" is one moment.
        return [_UNTIL.split(cell, maxsplit=1)[0] for cell in cells]
    one, other = (_BARE_HYPHEN.fullmatch(cell[:_MAX_LENGTH]) for cell in (first, second))
    if one and other and one["end"] != other["end"] and other["start"].endswith(one["end"]):
        return [cell.rpartition("-")[0] or cell for cell in cells]
    return cells


def with_minutes(cells: list[str]) -> list[str]:
    """Add 00 to cells such as "2026062113". Unless all are of that kind, they are Unix times."""
    return [f"{cell}00" for cell in cells] if all(map(_DAY_AND_HOUR.fullmatch, cells)) else cells


def elapsed_days(text: str) -> int | None:
    """The days before a time of day, as pandas writes them. None for a date."""
    match = re.fullmatch(r"(?:(\d{1,5}) days?,?)?\s*", text)
    return int(match[1] or 0) if match else None


@functools.lru_cache(maxsize=4096)
def _clock(text: str) -> tuple[float, str]:
    """The seconds since midnight, and the zone that follows them. Raises ValueError."""
    match = CLOCK.fullmatch(text)
    if match is None or (match["half"] and not 1 <= int(match["h"]) <= 12):
        raise ValueError(text)
    hours = int(match["h"])
    if match["half"]:
        hours %= 12
        if match["half"].lower() == "p":
            hours += 12
    seconds = float((match["s"] or "0").replace(",", "."))
    return HOUR * hours + MINUTE * int(match["m"]) + seconds, match["zone"]


def split_stamp(cell: str) -> Stamp:
    """Raises ValueError if the cell's time of day cannot be read."""
    if len(cell) > _MAX_LENGTH:
        raise ValueError(cell)
    if compact := _COMPACT.fullmatch(cell):
        cell = "{year}-{month}-{day} {h}:{m}:{s}".format(**compact.groupdict(default="00"))
        cell += compact["zone"] or ""
    elif ":" not in cell and NUMERIC_DAY.match(cell):
        cell = _LOOSE_CLOCK.sub(lambda match: f"{match[1]}:{match[2] or '00'}", cell)
    clock = CLOCK.search(cell)
    if clock is None:
        return Stamp(cell, 0.0, "")
    seconds, zone = _clock(clock[0])
    return Stamp(cell[: clock.start()].rstrip(" T,_-"), seconds, zone)
