"""A profile's time column: numbers, times of day, or dates in any usual form."""

from __future__ import annotations

import contextlib
import datetime as dt
import functools
import re
import zoneinfo
from collections.abc import Iterable
from decimal import Decimal
from typing import ClassVar, NamedTuple

import numpy as np
from dateutil import parser

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.formats.sheets.cells import pointed, split_header
from mosaik_passive_dc.formats.sheets.sheet import Column, Sheet
from mosaik_passive_dc.model.refusals import show
from mosaik_passive_dc.model.scenario import Profile
from mosaik_passive_dc.model.units import split_quantity, unit_factor

CLOCK = re.compile(
    r"(?<![\d:])(?P<h>\d{1,4}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?(?![\d:])"
    r"\s*(?:(?P<half>[ap])\.?m\.?|uhr)?\s*(?P<zone>.*)",
    re.IGNORECASE,
)
_NUMERIC_DAY = re.compile(r"(?:[^\W\d]+[.,]* )?(\d{1,4})([./-]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_COMPACT = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[T _:]?([0-2]\d)(\d\d)(\d\d)?(Z)?)?")
#: A time of day without a colon, after its date: "T13", "1 PM" or "13.15".
_LOOSE_CLOCK = re.compile(r"(?<=\d\d[T ])(\d\d?)(?:\.(\d\d))?(?=Z?$| ?[AP]M$| Uhr$)", re.IGNORECASE)
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])([01]?\d)(?::?([0-5]\d))?")
#: Hours east of UTC. Abbreviations that two regions share, such as CST and IST, are left out.
_ZONES = {
    **dict.fromkeys(("Z", "UTC", "GMT", "WET"), 0),
    **dict.fromkeys(("CET", "MEZ", "WEST"), 1),
    **dict.fromkeys(("CEST", "MESZ", "EET"), 2),
    **{"EEST": 3, "EDT": -4, "EST": -5, "CDT": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8},
}
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_EXAMPLES = "write seconds, or a date such as 2026-06-21 00:15 or 21.06.2026 00:15"


class Times(NamedTuple):
    """The times of a file's rows."""

    #: s: from `origin`, or without one from time 0 or from midnight.
    seconds: Floats
    #: The date of the first row, if the rows have dates.
    origin: dt.datetime | None = None
    #: s: how far each row's clock is ahead of UTC, if that is known.
    offsets: Floats | None = None
    #: Whether the rows hold times of day alone.
    of_day: bool = False


class _Months(parser.parserinfo):
    MONTHS: ClassVar = [  # type: ignore[misc]
        (*english, *german.split())
        for english, german in zip(
            parser.parserinfo.MONTHS,
            "Januar,Februar,Mär Mrz März,,Mai,Juni,Juli,,,Okt Oktober,,Dez Dezember".split(","),  # noqa: SIM905
            strict=True,
        )
    ]


def read_times(sheet: Sheet, column: Column, profile: Profile, others: Iterable[str]) -> Times:
    """Read a time column, which must rise. `others` are cells that may show the decimal mark."""
    first = column.cells[0]
    number = split_quantity(re.sub(r"(?<=\d)[.,'’ ](?=\d{3}(?!\d))", "", first).replace(",", "."))
    if number and not (_COMPACT.fullmatch(first) or _NUMERIC_DAY.fullmatch(first)):
        times = _numbers(sheet, column, profile, others)
    elif (clock := CLOCK.search(first)) and _elapsed_days(first[: clock.start()]) is not None:
        times = _times_of_day(sheet, column)
    else:
        times = _dates(sheet, column, profile)
    steps = np.diff(times.seconds)
    for k in np.flatnonzero(steps <= 0)[:1]:
        remedy = "remove one of the two" if steps[k] == 0 else "sort the rows by time"
        if times.origin and times.offsets is None and steps[k] >= -3600:
            remedy += ', or if summer time ends here, set a time_zone such as "Europe/Berlin"'
        if times.of_day:
            remedy += ", or past midnight count on with 24:00"
        raise sheet.error(
            column.rows[k + 1],
            f"the time {show(column.cells[k + 1])} is not after {show(column.cells[k])} in row "
            f"{column.rows[k]}; {remedy}",
        )
    return times


def _unreadable(sheet: Sheet, column: Column, k: int, reason: str = "") -> Exception:
    if not column.cells[k]:
        return sheet.error(column.rows[k], "the time is empty; add it")
    usual = "is no time like those above it; correct it" if k else f"is no time; {_EXAMPLES}"
    return sheet.error(column.rows[k], f"{show(column.cells[k])} {reason or usual}")


def _numbers(sheet: Sheet, column: Column, profile: Profile, others: Iterable[str]) -> Times:
    unit = split_header(column.header, "s")[1]
    seconds = np.empty(len(column.cells))
    for k, cell in enumerate(pointed(sheet, column, others)):
        if not (parts := split_quantity(cell)):
            raise _unreadable(sheet, column, k)
        try:
            seconds[k] = float(Decimal(parts[0]) * unit_factor(parts[1] or unit, "s"))
        except ValueError as error:
            raise _unreadable(sheet, column, k, f"under {show(column.header)} {error}") from None
        if not abs(seconds[k]) < 1e15:
            raise _unreadable(sheet, column, k)
    # No run is as long as 1e9 s, so a profile that begins later counts from 1970, in s or ms.
    per_second = 1000 if seconds[0] >= 1e12 and not unit else 1
    if not 1e9 <= seconds[0] / per_second < 1e10:
        return Times(seconds)
    zone, epoch = _given_zone(sheet, column, profile) or dt.UTC, seconds / per_second
    dates = [_EPOCH + dt.timedelta(seconds=each) for each in np.clip(epoch, 0, 1e10).tolist()]
    offsets = np.array([_ahead(zone, date.astimezone(zone)) for date in dates])
    origin = dates[0].astimezone(dt.timezone(dt.timedelta(seconds=offsets[0])))
    return Times(np.round((seconds - seconds[0]) / per_second, 6), origin, offsets)


def _elapsed_days(text: str) -> int | None:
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
        hours = hours % 12 + (12 if match["half"] in "pP" else 0)
    seconds = float((match["s"] or "0").replace(",", "."))
    return 3600 * hours + 60 * int(match["m"]) + seconds, match["zone"]


def _split(cell: str) -> tuple[str, float, str]:
    """A cell's day, its seconds since midnight and its zone. Raises ValueError."""
    if len(cell) > 100:
        raise ValueError(cell)
    if compact := _COMPACT.fullmatch(cell):
        cell = "{}-{}-{} {}:{}:{}".format(*compact.groups("00")[:6]) + (compact[7] or "")
    elif ":" not in cell and _NUMERIC_DAY.match(cell):
        cell = _LOOSE_CLOCK.sub(lambda match: f"{match[1]}:{match[2] or '00'}", cell)
    if not (clock := CLOCK.search(cell)):
        return cell, 0.0, ""
    # Of a span such as "00:00 - 00:15", the beginning counts.
    return cell[: clock.start()].rstrip(" T,_-"), *_clock(re.split(" [-–] ", clock[0])[0])


def _times_of_day(sheet: Sheet, column: Column) -> Times:
    seconds = np.empty(len(column.cells))
    for k, cell in enumerate(column.cells):
        try:
            day, seconds[k], zone = _split(cell)
        except ValueError:
            raise _unreadable(sheet, column, k) from None
        if (days := _elapsed_days(day)) is None or zone or ":" not in cell:
            raise _unreadable(sheet, column, k)
        seconds[k] += 86400 * days
    if re.search(r"(?<!h:)\bmm:ss", column.header.lower()) and column.cells[0].count(":") == 1:
        return Times(seconds / 60)
    return Times(seconds, of_day=True)


def _dates(sheet: Sheet, column: Column, profile: Profile) -> Times:
    parts = []
    for k, cell in enumerate(column.cells):
        try:
            parts.append(_split(cell))
        except ValueError:
            raise _unreadable(sheet, column, k) from None
        if parts[-1][1] > 86400:
            raise _unreadable(sheet, column, k)
    days = _days(sheet, column, [day for day, _, _ in parts], profile.date_order)
    # Whole seconds from the first day, so that fractions of a second keep their digits.
    midnight = days[parts[0][0]]
    since = {text: (day - midnight).total_seconds() for text, day in days.items()}
    wall = np.array([since[day] + seconds for day, seconds, _ in parts])
    origin = midnight + dt.timedelta(seconds=wall[0])
    zone, stated = _given_zone(sheet, column, profile), [zone for _, _, zone in parts]
    if zone is None and not any(stated):
        return Times(np.round(wall - wall[0], 6), origin)
    offsets, before = np.empty(len(wall)), -np.inf
    for k, (seconds, text) in enumerate(zip(wall.tolist(), stated, strict=True)):
        if (own := _zone(text) or zone) is None:
            said = f"has the unknown zone {text!r}" if text else "has no zone, as other rows do"
            raise _unreadable(sheet, column, k, f'{said}; set a time_zone such as "Europe/Berlin"')
        date = midnight + dt.timedelta(seconds=seconds)
        summer, winter = (_ahead(own, date.replace(fold=fold)) for fold in (0, 1))
        if summer < winter:
            reason = f'is skipped in {own}; without summer time, set a time_zone such as "+01:00"'
            raise _unreadable(sheet, column, k, reason)
        offsets[k] = summer if seconds - summer > before else winter  # An hour comes twice.
        before = seconds - offsets[k]
    utc = wall - offsets
    origin = origin.replace(tzinfo=dt.timezone(dt.timedelta(seconds=offsets[0])))
    return Times(np.round(utc - utc[0], 6), origin, offsets)


def _ahead(zone: dt.tzinfo, date: dt.datetime) -> float:
    return (zone.utcoffset(date) or dt.timedelta()).total_seconds()


def _days(
    sheet: Sheet, column: Column, texts: list[str], given: str | None
) -> dict[str, dt.datetime]:
    """The midnight of each day, in the one order of day and month that fits them all."""
    orders = [given] if given else ["DMY", "MDY"]
    readings = [{text: _day(text, order, bool(given)) for text in set(texts)} for order in orders]
    whole = [{t: day for t, day in each.items() if day} for each in readings if all(each.values())]
    if not whole:
        k = max(next(k for k, t in enumerate(texts) if not each[t]) for each in readings)
        order = f'is no date with date_order = "{given}"; correct one of the two' if given else ""
        raise _unreadable(sheet, column, k, order)
    if whole[0] != whole[-1]:
        k = next(k for k, text in enumerate(texts) if whole[0][text] != whole[-1][text])
        one, other = (f"{each[texts[k]].day} {each[texts[k]]:%B}" for each in whole)
        raise _unreadable(
            sheet, column, k, f'may be {one} or {other}; set date_order = "DMY" or "MDY"'
        )
    return whole[0]


def _day(text: str, order: str, forced: bool) -> dt.datetime | None:
    if match := _NUMERIC_DAY.fullmatch(text):
        if len(match[1]) == 4:
            order = "YMD"
        elif match[2] == "." and not forced:
            order = "DMY"
        elif match[2] == "-" and len(match[4]) < 4 and not forced:
            return None  # In 21-06-26 even the year's place is open.
        fields = dict(zip(order, (match[1], match[3], match[4]), strict=True))
        layout = "%d %m %Y" if len(fields["Y"]) == 4 else "%d %m %y"
        with contextlib.suppress(ValueError):
            return _plausible(dt.datetime.strptime("{D} {M} {Y}".format(**fields), layout))
    elif re.search(r"[^\W\d]{3}", text):
        with contextlib.suppress(ValueError, OverflowError):
            # dateutil fills in what is missing, which two different defaults bring to light.
            one, other = (
                parser.parse(text, _Months(dayfirst=True), default=default, ignoretz=True)
                for default in (dt.datetime(2000, 1, 1), dt.datetime(2004, 3, 3))
            )
            return _plausible(one) if one == other else None
    return None


def _plausible(day: dt.datetime) -> dt.datetime | None:
    return day if 1900 <= day.year < 9000 else None


def _given_zone(sheet: Sheet, column: Column, profile: Profile) -> dt.tzinfo | None:
    """The zone of dates that state none: the profile's, or one such as UTC+1 in the header."""
    if profile.time_zone is None:
        stated = re.search(r"(?<![A-Z])(UTC|GMT)( ?[+-][\d:]+)?(?![A-Z])", column.header.upper())
        return _zone(stated[0]) if stated else None
    if zone := _zone(profile.time_zone):
        return zone
    raise sheet.error(
        None,
        f'time_zone = {show(profile.time_zone)} is unknown; name one such as "Europe/Berlin", or '
        'an offset such as "+01:00"',
    )


@functools.lru_cache(maxsize=64)
def _zone(text: str) -> dt.tzinfo | None:
    text = text.strip("() ").partition("[")[0].replace("−", "-")
    if text.upper() in _ZONES:
        return dt.timezone(dt.timedelta(hours=_ZONES[text.upper()]))
    if match := _OFFSET.fullmatch(text):
        offset = dt.timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return dt.timezone(offset if match[1] == "+" else -offset)
    with contextlib.suppress(KeyError, ValueError, OSError):
        return zoneinfo.ZoneInfo(text) if "/" in text else None
    return None
