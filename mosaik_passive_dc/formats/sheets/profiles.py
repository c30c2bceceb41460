"""Reads a scenario's profiles, and lays them on its time axis."""

from __future__ import annotations

import datetime as dt
import re
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Floats, Ints
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.formats.sheets.cells import flag_text, with_decimal_points
from mosaik_passive_dc.formats.sheets.headers import split_header
from mosaik_passive_dc.formats.sheets.layout import find_columns
from mosaik_passive_dc.formats.sheets.sheet import Column, Sheet
from mosaik_passive_dc.formats.sheets.times import (
    DAY,
    DECIMALS,
    HOUR,
    MINUTE,
    Times,
    fixed_zone,
    read_times,
)
from mosaik_passive_dc.model.events import Event, Series
from mosaik_passive_dc.model.fields import MAX_MAGNITUDE, to_flag, unit_of
from mosaik_passive_dc.model.profiled import with_series
from mosaik_passive_dc.model.refusals import refuse, show, validated
from mosaik_passive_dc.model.scenario import Profile, Scenario
from mosaik_passive_dc.model.units import split_quantity, to_si, unit_factor, usual_unit

#: What files hold in place of a missing value, in lower case.
_MISSING = {"", "-", "--", "–", "—", "?", "na", "n/a", "#n/a", "#nv", "nan", "null", "none"}
#: What may be a unit that is run together with a name, as in PVkW, or by chance, as in BHKW.
_HIDDEN_UNIT = re.compile(r"(?i:k[wv])(?![a-z])|[Mm][WVAS](?![A-Za-z])|\bhp\b")
#: So many cells of each of the first rows are searched for the file's decimal mark.
_SAMPLED_COLUMNS = 50
#: A spreadsheet counts days from 1900. These are those of the years 1954 and 2119.
_FIRST_SPREADSHEET_DAY, _LAST_SPREADSHEET_DAY = 20_000, 80_000
#: An interval within this fraction of the usual one is regular. That covers months of any length.
_REGULAR_INTERVAL = 0.11
#: With more than the first fraction of regular intervals, a file has a rate, and a longer interval
#: is a gap. From the second fraction on, a gap is an error and not a warning.
_MOSTLY_REGULAR, _CLEARLY_REGULAR = 0.5, 0.75
#: A value may hold for this many intervals, so that one missing row is a gap and jitter is not.
#: The last row's may hold for one interval, with a little to spare for rounded times.
_LONGEST_HOLD, _LONGEST_LAST_HOLD = 1.5, 1.01
#: The relative rounding error of a difference of times.
_ROUNDING = 1e-9


class _Reading(NamedTuple):
    """What a file holds for one profile."""

    profile: Profile
    sheet: Sheet
    stamps: Column
    times: Times
    values: Column


def read_profiles(scenario: Scenario) -> Scenario:
    """Return the scenario with its series and its start date. Raises InputError."""
    warnings: list[str] = []
    readings = _read_files(scenario, warnings)
    start = _start_date(scenario.simulation.start_date, readings)
    series = []
    problems = []
    for reading in readings:
        try:
            series.append(_series(reading, start, scenario.simulation.duration))
        except InputError as error:
            problems.append(str(error))
    refuse(problems)
    scenario = with_series(scenario, series, start)
    scenario.warnings.extend(dict.fromkeys(warnings))
    return scenario


def _read_files(scenario: Scenario, warnings: list[str]) -> list[_Reading]:
    """Read each file once, however many profiles it holds."""
    groups: dict[tuple[str | None, ...], list[Profile]] = {}
    for each in scenario.profiles:
        options = each.file, each.encoding, each.decimal, each.time_zone, each.date_order
        groups.setdefault(options, []).append(each)
    readings = {}
    problems = []
    for group in groups.values():
        try:
            sheet = Sheet(group[0].file, group[0], warnings)
            stamps, columns = find_columns(sheet, [each.column for each in group])
            times = read_times(sheet, stamps, group[0], _sample_cells(sheet, stamps))
        except InputError as error:
            problems += str(error).splitlines()
            continue
        for each, column in zip(group, columns, strict=True):
            readings[each] = _Reading(each, sheet, stamps, times, column)
    refuse(problems)
    return [readings[each] for each in scenario.profiles]


def _sample_cells(sheet: Sheet, column: Column) -> list[str]:
    """Cells from the first rows of data, which may show the file's decimal mark."""
    rows = [row for row in sheet.top if column.rows[0] <= row.number <= column.rows[-1]]
    return [cell for row in rows for cell in row.cells[:_SAMPLED_COLUMNS]]


def _start_date(given: dt.datetime | None, readings: list[_Reading]) -> dt.datetime | None:
    """The date of time 0. It has a zone if any profile has one."""
    dated = [(each, origin) for each in readings if (origin := each.times.origin)]
    if not dated:
        return given
    zoned = [(each, origin) for each, origin in dated if origin.tzinfo]
    if given is None:
        # Time 0 is the first moment that all profiles cover.
        zone = next((origin.tzinfo for _, origin in zoned), None)
        origins = [origin.replace(tzinfo=origin.tzinfo or zone) for _, origin in dated]
        start = max(origins)
        if start != min(origins):
            latest, _ = dated[origins.index(start)]
            latest.sheet.warn(
                latest.stamps.rows[0],
                f"begins later than another profile, so time 0 is {start}; set start_date to "
                "confirm that",
            )
        return start
    if given.tzinfo or not zoned:
        return given
    # A start date without a zone takes that of the files, if they agree.
    offsets = {_offset_at(given, origin, each.times): each.sheet.path for each, origin in zoned}
    if len(offsets) > 1:
        one, other, *_ = offsets.values()
        raise InputError(
            f"simulation: start_date = {given.isoformat()} has no zone, and {one} and {other} "
            f"have different ones; add it, as in {given.isoformat()}+01:00."
        )
    return given.replace(tzinfo=fixed_zone(next(iter(offsets))))


def _offset_at(date: dt.datetime, origin: dt.datetime, times: Times) -> float:
    """s: how far a file's clock is ahead of UTC when it shows this date."""
    assert times.offsets is not None
    shown = times.seconds + times.offsets - times.offsets[0]
    since = (date - origin.replace(tzinfo=None)).total_seconds()
    return float(times.offsets[np.argmin(abs(shown - since))])


def _run_times(reading: _Reading, start: dt.datetime | None) -> Floats:
    """s: the rows' times, counted from time 0."""
    seconds, origin, _, of_day = reading.times
    if start and origin:
        if start.tzinfo and not origin.tzinfo:
            origin = origin.replace(tzinfo=start.tzinfo)
            reading.sheet.warn(
                None,
                f"its dates have no zone and are read in that of time 0, {start.tzname()}; set "
                "the profile's time_zone to confirm that",
            )
        return np.round(seconds + (origin - start).total_seconds(), DECIMALS)
    if start and of_day:
        midnight = start.replace(hour=0, minute=0, second=0, microsecond=0)
        return np.round(seconds - (start - midnight).total_seconds(), DECIMALS)
    return seconds


def _series(reading: _Reading, start: dt.datetime | None, duration: float) -> Series:
    times = _run_times(reading, start)
    used = _rows_of_the_run(reading, times, start, duration)
    values = _values(reading, used)
    is_change = np.concatenate([[True], np.diff(values) != 0])
    change_times = np.maximum(times[used][is_change], 0)  # The first row may be before time 0.
    return Series(reading.profile.target, reading.profile.key, change_times, values[is_change])


def _span(seconds: float) -> str:
    """A duration in the largest unit of which it is a whole number of quarters, as in "1.5 h"."""
    for size, unit in ((DAY, "d"), (HOUR, "h"), (MINUTE, "min")):
        if seconds >= size and seconds % (size / 4) == 0:
            return f"{seconds / size:.10g} {unit}"
    return f"{seconds:.10g} s"


def _rows_of_the_run(
    reading: _Reading, times: Floats, start: dt.datetime | None, duration: float
) -> Ints:
    """The rows whose values hold during the run, which they must cover without a gap."""
    if times[0] > 0:
        raise _begins_late(reading, times[0], start)
    column = reading.values
    filled = np.flatnonzero([cell.lower() not in _MISSING for cell in column.cells])
    row_at_start = np.searchsorted(times, 0, side="right") - 1
    needed = np.arange(row_at_start, np.searchsorted(times, duration))
    filled_by_start = filled[filled <= row_at_start]
    can_bridge = len(filled_by_start) > 0
    empty = np.setdiff1d(needed, filled)
    if len(empty) and not (reading.profile.max_gap and can_bridge):
        remedy = "fill it in"
        if can_bridge:
            remedy += ", or set max_gap to let the value before it hold"
        raise reading.sheet.error(
            column.rows[empty[0]], f"{show(column.header)} has no value; {remedy}"
        )
    used = np.union1d(filled_by_start[-1:], np.intersect1d(needed, filled))
    _check_gaps(reading, times, used, filled, duration)
    return used


def _begins_late(reading: _Reading, first_time: float, start: dt.datetime | None) -> InputError:
    remedy = "add a row for time 0"
    if reading.times.origin or reading.times.of_day:
        remedy += ", or set start_date"
        if start:
            remedy += f" later than {start}"
    elif _FIRST_SPREADSHEET_DAY < first_time < _LAST_SPREADSHEET_DAY:
        remedy += ", or if these are a spreadsheet's days, save them formatted as dates"
    stamps = reading.stamps
    return reading.sheet.error(
        stamps.rows[0],
        f"begins at {show(stamps.cells[0])}, {_span(first_time)} after time 0; {remedy}",
    )


class _Spacing(NamedTuple):
    """How far apart a file's rows are."""

    #: s: the median interval, or the lower of the two middle ones.
    usual: float
    #: The fraction of the intervals that are about that long.
    regular: float
    #: s: the longest interval that is no gap.
    longest: float


def _spacing(times: Floats) -> _Spacing:
    """A meter's rows come at a steady rate. Rows at times of one's own choosing have no gaps."""
    intervals = np.diff(times)
    if len(intervals) == 0:
        return _Spacing(0.0, 0.0, 0.0)
    usual = float(np.quantile(intervals, 0.5, method="lower"))
    regular = 0.0
    if len(intervals) > 2:  # Fewer cannot show a rate.
        regular = float(np.mean(abs(intervals - usual) <= _REGULAR_INTERVAL * usual))
    return _Spacing(usual, regular, usual if regular > _MOSTLY_REGULAR else float(intervals.max()))


def _check_gaps(
    reading: _Reading, times: Floats, used: Ints, filled: Ints, duration: float
) -> None:
    """Report the first value that would hold for too long. `filled` are all rows with a value."""
    profile, sheet, stamps = reading.profile, reading.sheet, reading.stamps
    spacing, last_row = _spacing(times), len(times) - 1
    holds = np.diff(times[used], append=duration)
    allowed = np.full(len(used), profile.max_gap or _LONGEST_HOLD * spacing.longest)
    if used[-1] == last_row and not profile.max_gap:
        allowed[-1] = _LONGEST_LAST_HOLD * spacing.longest
    too_long = np.flatnonzero(holds > allowed * (1 + _ROUNDING))
    if len(too_long) == 0:
        return
    k, hold = used[too_long[0]], holds[too_long[0]]
    row, stamp = stamps.rows[k], show(stamps.cells[k])
    remedy = f'set max_gap = "{_span(hold)}" to let the value hold'

    if k == last_row:
        text = (
            f"ends at {stamp}, {_span(hold)} before the run does; add rows, shorten the "
            f"duration, or {remedy}."
        )
        has_clock = reading.times.origin or reading.times.of_day
        if not has_clock and not split_header(stamps.header, "s").unit:
            text += " Times are seconds, unless a header such as time [h] says otherwise."
        raise sheet.error(row, text)

    later = filled[filled > k]
    if len(later):
        gap = times[later[0]] - times[k]
        place = f"lies between {stamp} in row {row} and {show(stamps.cells[later[0]])}"
        row = stamps.rows[later[0]]
    else:
        gap, place = hold, f"follows {stamp}"
    text = (
        f"a gap of {_span(gap)} {place}, where rows are {_span(spacing.usual)} apart; add the "
        f"missing rows, or {remedy}"
    )
    # A skipped hour would shift all later rows, however few they are.
    has_dates_without_zone = reading.times.origin is not None and reading.times.offsets is None
    skips_an_hour = has_dates_without_zone and abs(gap - spacing.usual - HOUR) < 1
    if skips_an_hour:
        text += '. If summer time begins here, set a time_zone such as "Europe/Berlin"'
    if spacing.regular >= _CLEARLY_REGULAR or profile.max_gap or skips_an_hour:
        raise sheet.error(row, text)
    sheet.warn(row, text)


def _values(reading: _Reading, used: Ints) -> Floats:
    """The values of these rows in SI units, checked like an event's."""
    profile, sheet, column = reading.profile, reading.sheet, reading.values
    unit = unit_of(Event, profile.key)
    if unit is None:  # The key is a flag.
        if profile.scale != 1:
            raise sheet.error(None, f"scale cannot multiply {profile.key}; remove it")
        cells = [flag_text(cell) for cell in column.cells]
        factor = Decimal(1)
    else:
        cells = with_decimal_points(sheet, column, _sample_cells(sheet, column))
        factor = _factor(reading, unit)
    scale = Decimal(repr(profile.scale))
    values = np.empty(len(used))
    for position, k in enumerate(used.tolist()):
        try:
            if unit is None:
                values[position] = to_flag(cells[k])
            elif (quantity := split_quantity(cells[k])) and not quantity.unit:
                values[position] = float(Decimal(quantity.number) * factor * scale)
            else:
                values[position] = to_si(cells[k], unit) * profile.scale
        except ValueError as error:
            raise sheet.error(
                column.rows[k], f"{show(column.cells[k])} under {show(column.header)} {error}"
            ) from None
    # A computed sin(π) leaves a tiny value, which would be out of range.
    values[abs(values) < 1 / MAX_MAGNITUDE] = 0
    # If the least and the greatest value are in the key's range, all are.
    for position in {int(values.argmin()), int(values.argmax())}:
        change = {"time": 0, "target": profile.target, profile.key: float(values[position])}
        validated(Event, change, f"{sheet.path}, row {column.rows[used[position]]}")
    return values


def _factor(reading: _Reading, unit: str) -> Decimal:
    """What turns the column's plain numbers into SI units."""
    profile, header = reading.profile, reading.values.header
    written = profile.unit
    if written is None:
        written = split_header(header, unit).unit
        # With a scale of the user's own, the unit has been thought of.
        if not written and abs(profile.scale) == 1 and (hidden := _HIDDEN_UNIT.search(header)):
            reading.sheet.warn(
                None,
                f"{show(header)} is read in {unit}; if its {hidden[0]!r} is a unit, set that "
                f'as the profile\'s unit, or else confirm with unit = "{unit}"',
            )
    if written == "%" and profile.scale != 1:  # The scale is the rating that 100 % stand for.
        return Decimal("0.01")
    quantity = split_quantity(f"1 {written}")
    if quantity is None:
        raise _unfit_unit(reading, written, unit, "is no unit that fits")
    try:
        return unit_factor(quantity.unit, unit)
    except ValueError as error:
        reason, _, _ = str(error).partition(";")  # Its remedy is for a single value.
        raise _unfit_unit(reading, written, unit, reason) from None


def _unfit_unit(reading: _Reading, written: str, unit: str, reason: str) -> InputError:
    """The error for a column's unit that does not convert to the key's."""
    profile, sheet, column = reading.profile, reading.sheet, reading.values
    usual = usual_unit(written)
    intervals = np.diff(reading.times.seconds)
    remedy = f'set unit = "{unit}" or the one that is meant, with a scale if need be'
    if written == "%":
        reason = "needs a scale"
        remedy = f"set scale to what 100 % are in {unit}"
    elif written.lower() == f"m{unit.lower()}":
        reason = "may be mega or milli"
        remedy = f'set unit = "M{unit}" or "m{unit}"'
    elif usual and (usual.si, unit) == ("J", "W") and len(intervals):
        scale = profile.scale * float(usual.factor) / float(np.median(intervals))
        reason = "is an energy"
        remedy = f'if it is that of each interval, set unit = "W" and scale = {scale:.10g}'
    return sheet.error(
        None, f"{show(written)} of {show(column.header)} {reason} for {profile.key}; {remedy}"
    )
