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
from mosaik_passive_dc.formats.sheets.cells import with_decimal_points
from mosaik_passive_dc.formats.sheets.headers import split_header
from mosaik_passive_dc.formats.sheets.sheet import Column, Sheet
from mosaik_passive_dc.model.fields import MAX_MAGNITUDE
from mosaik_passive_dc.model.refusals import show
from mosaik_passive_dc.model.scenario import Profile
from mosaik_passive_dc.model.units import split_quantity, unit_factor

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
_NUMERIC_DAY = re.compile(
    r"(?:[^\W\d]+[.,]* )?"
    r"(?P<first>\d{1,4})(?P<mark>[./-]) ?(?P<second>\d\d?)(?P=mark) ?(?P<third>\d{1,4})\.?"
)
#: A date without punctuation: "20260621" or "20260621T1315Z".
_COMPACT = re.compile(
    r"(?P<year>(?:19|20)\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d)"
    r"(?:[T _:]?(?P<h>[0-2]\d)(?P<m>\d\d)(?P<s>\d\d)?(?P<zone>Z)?)?"
)
#: What may stand between the thousands of a number.
_GROUPING = re.compile(r"(?<=\d)[.,'’ ](?=\d{3}(?!\d))")
#: A time of day without a colon, after its date: "T13", "1 PM" or "13.15".
_LOOSE_CLOCK = re.compile(r"(?<=\d\d[T ])(\d\d?)(?:\.(\d\d))?(?=Z?$| ?[AP]M$| Uhr$)", re.IGNORECASE)
#: A zone such as "+01:00" or "UTC-5".
_OFFSET = re.compile(r"(?:UTC|GMT)? ?(?P<sign>[+-])(?P<h>[01]?\d)(?::?(?P<m>[0-5]\d))?")
#: Hours east of UTC. Abbreviations that two regions share, such as CST and IST, are left out.
_ZONES = {
    **dict.fromkeys(("Z", "UTC", "GMT", "WET"), 0),
    **dict.fromkeys(("CET", "MEZ", "WEST"), 1),
    **dict.fromkeys(("CEST", "MESZ", "EET"), 2),
    **{"EEST": 3, "EDT": -4, "EST": -5, "CDT": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8},
}
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
#: s: no run is as long as the first, so a profile that begins between these two holds Unix times.
#: They are in the years 2001 and 2286.
_FIRST_UNIX_TIME, _LAST_UNIX_TIME = 1e9, 1e10
#: A number outside this range is not taken for a year.
_YEARS = range(1900, 9000)
#: A longer cell is no time, and is not searched.
_MAX_LENGTH = 100
#: The German names and abbreviations that differ from the English, by the month's number.
_GERMAN_MONTHS = {
    1: ("Januar",),
    2: ("Februar",),
    3: ("Mär", "Mrz", "März"),
    5: ("Mai",),
    6: ("Juni",),
    7: ("Juli",),
    10: ("Okt", "Oktober"),
    12: ("Dez", "Dezember"),
}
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


class _Stamp(NamedTuple):
    """The parts of one cell. Its day and its zone may be empty."""

    day: str
    #: s: since midnight.
    seconds: float
    zone: str


class _Months(parser.parserinfo):
    """Lets dateutil read the months in English and in German."""

    MONTHS: ClassVar = [  # type: ignore[misc]
        (*english, *_GERMAN_MONTHS.get(number, ()))
        for number, english in enumerate(parser.parserinfo.MONTHS, 1)
    ]


def read_times(sheet: Sheet, column: Column, profile: Profile, others: Iterable[str]) -> Times:
    """Read a time column, which must rise. `others` are cells that may show the decimal mark."""
    first = column.cells[0]
    if _is_plain_number(first):
        times = _numbers(sheet, column, profile, others)
    elif (clock := CLOCK.search(first)) and _elapsed_days(first[: clock.start()]) is not None:
        times = _times_of_day(sheet, column)
    else:
        times = _dates(sheet, column, profile)
    _check_rising(sheet, column, times)
    return times


def _is_plain_number(cell: str) -> bool:
    """Whether a cell is a number, perhaps with a unit, and not a date that looks like one."""
    if _COMPACT.fullmatch(cell) or _NUMERIC_DAY.fullmatch(cell):
        return False
    return split_quantity(_GROUPING.sub("", cell).replace(",", ".")) is not None


def _check_rising(sheet: Sheet, column: Column, times: Times) -> None:
    steps = np.diff(times.seconds)
    not_rising = np.flatnonzero(steps <= 0)
    if len(not_rising) == 0:
        return
    k = not_rising[0]
    remedy = "remove one of the two" if steps[k] == 0 else "sort the rows by time"
    if times.origin and times.offsets is None and steps[k] >= -HOUR:
        remedy += ', or if summer time ends here, set a time_zone such as "Europe/Berlin"'
    if times.of_day:
        remedy += ", or past midnight count on with 24:00"
    raise sheet.error(
        column.rows[k + 1],
        f"the time {show(column.cells[k + 1])} is not after {show(column.cells[k])} in row "
        f"{column.rows[k]}; {remedy}",
    )


def _unreadable(sheet: Sheet, column: Column, k: int, reason: str = "") -> Exception:
    """The error for the k-th cell of the column."""
    if not column.cells[k]:
        return sheet.error(column.rows[k], "the time is empty; add it")
    usual = "is no time like those above it; correct it" if k else f"is no time; {_EXAMPLES}"
    return sheet.error(column.rows[k], f"{show(column.cells[k])} {reason or usual}")


def _numbers(sheet: Sheet, column: Column, profile: Profile, others: Iterable[str]) -> Times:
    header_unit = split_header(column.header, "s").unit
    seconds = np.empty(len(column.cells))
    for k, cell in enumerate(with_decimal_points(sheet, column, others)):
        quantity = split_quantity(cell)
        if quantity is None:
            raise _unreadable(sheet, column, k)
        try:
            factor = unit_factor(quantity.unit or header_unit, "s")
        except ValueError as error:
            raise _unreadable(sheet, column, k, f"under {show(column.header)} {error}") from None
        seconds[k] = float(Decimal(quantity.number) * factor)
        if not abs(seconds[k]) < MAX_MAGNITUDE:
            raise _unreadable(sheet, column, k)
    in_milliseconds = not header_unit and seconds[0] >= 1000 * _FIRST_UNIX_TIME
    per_second = 1000 if in_milliseconds else 1
    if _FIRST_UNIX_TIME <= seconds[0] / per_second < _LAST_UNIX_TIME:
        return _unix_times(seconds, per_second, _given_zone(sheet, column, profile) or dt.UTC)
    return Times(seconds)


def _unix_times(counts: Floats, per_second: int, zone: dt.tzinfo) -> Times:
    """Times that count from 1970. The zone only says what the local clock showed."""
    since_epoch = np.clip(counts / per_second, 0, _LAST_UNIX_TIME)
    dates = [_EPOCH + dt.timedelta(seconds=each) for each in since_epoch.tolist()]
    offsets = np.array([_utc_offset(zone, date.astimezone(zone)) for date in dates])
    origin = dates[0].astimezone(fixed_zone(offsets[0]))
    return Times(np.round((counts - counts[0]) / per_second, DECIMALS), origin, offsets)


def fixed_zone(offset: float) -> dt.timezone:
    """The zone that is always this many seconds ahead of UTC."""
    return dt.timezone(dt.timedelta(seconds=offset))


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
        hours %= 12
        if match["half"].lower() == "p":
            hours += 12
    seconds = float((match["s"] or "0").replace(",", "."))
    return HOUR * hours + MINUTE * int(match["m"]) + seconds, match["zone"]


def _split(cell: str) -> _Stamp:
    """Raises ValueError if the cell's time of day cannot be read."""
    if len(cell) > _MAX_LENGTH:
        raise ValueError(cell)
    if compact := _COMPACT.fullmatch(cell):
        cell = "{year}-{month}-{day} {h}:{m}:{s}".format(**compact.groupdict(default="00"))
        cell += compact["zone"] or ""
    elif ":" not in cell and _NUMERIC_DAY.match(cell):
        cell = _LOOSE_CLOCK.sub(lambda match: f"{match[1]}:{match[2] or '00'}", cell)
    clock = CLOCK.search(cell)
    if clock is None:
        return _Stamp(cell, 0.0, "")
    # Of a span such as "00:00 - 00:15", the beginning counts.
    seconds, zone = _clock(re.split(" [-–] ", clock[0])[0])
    return _Stamp(cell[: clock.start()].rstrip(" T,_-"), seconds, zone)


def _stamp(sheet: Sheet, column: Column, k: int) -> _Stamp:
    try:
        return _split(column.cells[k])
    except ValueError:
        raise _unreadable(sheet, column, k) from None


def _times_of_day(sheet: Sheet, column: Column) -> Times:
    seconds = np.empty(len(column.cells))
    for k, cell in enumerate(column.cells):
        stamp = _stamp(sheet, column, k)
        days = _elapsed_days(stamp.day)
        if days is None or stamp.zone or ":" not in cell:
            raise _unreadable(sheet, column, k)
        seconds[k] = stamp.seconds + DAY * days
    # Under a header with "mm:ss", what was read as hours and minutes are minutes and seconds.
    if re.search(r"(?<!h:)\bmm:ss", column.header.lower()) and column.cells[0].count(":") == 1:
        return Times(seconds / MINUTE)
    return Times(seconds, of_day=True)


def _dates(sheet: Sheet, column: Column, profile: Profile) -> Times:
    stamps = []
    for k in range(len(column.cells)):
        stamp = _stamp(sheet, column, k)
        if stamp.seconds > DAY:
            raise _unreadable(sheet, column, k)
        stamps.append(stamp)
    days = _days(sheet, column, [stamp.day for stamp in stamps], profile.date_order)
    # The times count from the first midnight, so that fractions of a second keep their digits.
    midnight = days[stamps[0].day]
    day_starts = {text: (day - midnight).total_seconds() for text, day in days.items()}
    local = np.array([day_starts[stamp.day] + stamp.seconds for stamp in stamps])
    origin = midnight + dt.timedelta(seconds=local[0])
    given_zone = _given_zone(sheet, column, profile)
    if given_zone is None and not any(stamp.zone for stamp in stamps):
        return Times(np.round(local - local[0], DECIMALS), origin)

    offsets = np.empty(len(local))
    previous_utc = -np.inf
    for k, (seconds, stamp) in enumerate(zip(local.tolist(), stamps, strict=True)):
        zone = _zone(stamp.zone) or given_zone
        if zone is None:
            fault = "has no zone, as other rows do"
            if stamp.zone:
                fault = f"has the unknown zone {stamp.zone!r}"
            raise _unreadable(sheet, column, k, f'{fault}; set a time_zone such as "Europe/Berlin"')
        # These are the offsets before and after a change of the clocks, and otherwise equal.
        date = midnight + dt.timedelta(seconds=seconds)
        before, after = _utc_offset(zone, date), _utc_offset(zone, date.replace(fold=1))
        if before < after:
            reason = f'is skipped in {zone}; without summer time, set a time_zone such as "+01:00"'
            raise _unreadable(sheet, column, k, reason)
        # When summer time ends, an hour comes twice. The second pass begins where time would fall.
        offsets[k] = before if seconds - before > previous_utc else after
        previous_utc = seconds - offsets[k]
    utc = local - offsets
    origin = origin.replace(tzinfo=fixed_zone(offsets[0]))
    return Times(np.round(utc - utc[0], DECIMALS), origin, offsets)


def _utc_offset(zone: dt.tzinfo, date: dt.datetime) -> float:
    """s: how far the zone's clock is ahead of UTC at this date."""
    offset = zone.utcoffset(date)
    return offset.total_seconds() if offset else 0.0


def _days(
    sheet: Sheet, column: Column, texts: list[str], given: str | None
) -> dict[str, dt.datetime]:
    """The midnight of each day, in the one order of day and month that fits them all."""
    orders = [given] if given else ["DMY", "MDY"]
    readings = [
        {text: day for text in set(texts) if (day := _day(text, order, is_given=bool(given)))}
        for order in orders
    ]
    complete = [days for days in readings if len(days) == len(set(texts))]
    if not complete:
        # The order that gets furthest is probably the right one, so its first failure is named.
        k = max(next(k for k, text in enumerate(texts) if text not in days) for days in readings)
        reason = f'is no date with date_order = "{given}"; correct one of the two' if given else ""
        raise _unreadable(sheet, column, k, reason)
    first, last = complete[0], complete[-1]
    if first != last:
        k = next(k for k, text in enumerate(texts) if first[text] != last[text])
        one, other = (f"{day.day} {day:%B}" for day in (first[texts[k]], last[texts[k]]))
        raise _unreadable(
            sheet, column, k, f'may be {one} or {other}; set date_order = "DMY" or "MDY"'
        )
    return first


def _day(text: str, order: str, is_given: bool) -> dt.datetime | None:
    """A day's midnight, or None if it is no day. `is_given` says that the user set the order."""
    if match := _NUMERIC_DAY.fullmatch(text):
        day = _numeric_day(match, order, is_given)
    elif re.search(r"[^\W\d]{3}", text):  # Three letters may be a month's name.
        day = _day_with_month_name(text)
    else:
        return None
    return day if day and day.year in _YEARS else None


def _numeric_day(match: re.Match[str], order: str, is_given: bool) -> dt.datetime | None:
    if len(match["first"]) == len("YYYY"):
        order = "YMD"
    elif match["mark"] == "." and not is_given:
        order = "DMY"
    elif match["mark"] == "-" and len(match["third"]) < len("YYYY") and not is_given:
        return None  # In 21-06-26 even the year's place is open.
    fields = dict(zip(order, match.group("first", "second", "third"), strict=True))
    layout = "%d %m %Y" if len(fields["Y"]) == len("YYYY") else "%d %m %y"
    try:
        return dt.datetime.strptime("{D} {M} {Y}".format(**fields), layout)
    except ValueError:
        return None


def _day_with_month_name(text: str) -> dt.datetime | None:
    """dateutil fills in what is missing, so a day is complete if two defaults give the same."""
    try:
        one, other = (
            parser.parse(text, _Months(dayfirst=True), default=default, ignoretz=True)
            for default in (dt.datetime(2000, 1, 1), dt.datetime(2004, 3, 3))
        )
    except (ValueError, OverflowError):
        return None
    return one if one == other else None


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
    """The zone of an abbreviation, an offset or a name such as "Europe/Berlin". None if unknown."""
    # Java writes the name after the offset, as in "+01:00[Europe/Berlin]".
    text = text.strip("() ").partition("[")[0].replace("−", "-")
    if text.upper() in _ZONES:
        return fixed_zone(HOUR * _ZONES[text.upper()])
    if match := _OFFSET.fullmatch(text):
        offset = HOUR * int(match["h"]) + MINUTE * int(match["m"] or 0)
        return fixed_zone(offset if match["sign"] == "+" else -offset)
    if "/" in text:
        with contextlib.suppress(KeyError, ValueError, OSError):
            return zoneinfo.ZoneInfo(text)
    return None
