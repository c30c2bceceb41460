"""Reads a scenario's profiles, and lays them on its time axis."""

from __future__ import annotations

import datetime as dt
import re
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Floats, Ints
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.formats.sheets.cells import flag_text, pointed, split_header
from mosaik_passive_dc.formats.sheets.layout import find_columns
from mosaik_passive_dc.formats.sheets.sheet import Column, Sheet
from mosaik_passive_dc.formats.sheets.times import Times, read_times
from mosaik_passive_dc.model.fields import MAX_MAGNITUDE, to_flag, unit_of
from mosaik_passive_dc.model.refusals import refuse, show, validated
from mosaik_passive_dc.model.scenario import Event, Profile, Scenario, Series
from mosaik_passive_dc.model.timeline import with_series
from mosaik_passive_dc.model.units import split_quantity, to_si, unit_factor, usual_unit

_MISSING = {"", "-", "--", "–", "—", "?", "na", "n/a", "#n/a", "#nv", "nan", "null", "none"}
#: What may be a unit that is run together with a name, as in PVkW, or by chance, as in BHKW.
_HIDDEN_UNIT = re.compile(r"(?i:k[wv])(?![a-z])|[Mm][WVAS](?![A-Za-z])|\bhp\b")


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
    series, problems = [], []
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
        way = each.file, each.encoding, each.decimal, each.time_zone, each.date_order
        groups.setdefault(way, []).append(each)
    readings, problems = {}, []
    for group in groups.values():
        try:
            sheet = Sheet(group[0].file, group[0], warnings)
            stamps, columns = find_columns(sheet, [each.column for each in group])
            times = read_times(sheet, stamps, group[0], _sample(sheet, stamps))
        except InputError as error:
            problems += str(error).splitlines()
            continue
        for each, column in zip(group, columns, strict=True):
            readings[each] = _Reading(each, sheet, stamps, times, column)
    refuse(problems)
    return [readings[each] for each in scenario.profiles]


def _sample(sheet: Sheet, column: Column) -> list[str]:
    """Cells from the first rows of data, which may show the file's decimal mark."""
    rows = [row for row in sheet.top if column.rows[0] <= row.number <= column.rows[-1]]
    return [cell for row in rows for cell in row.cells[:50]]


def _start_date(given: dt.datetime | None, readings: list[_Reading]) -> dt.datetime | None:
    """The date of time 0. It has a zone if any profile has one."""
    dated = [(each, origin) for each in readings if (origin := each.times.origin)]
    if not dated:
        return given
    zoned = [(each, origin) for each, origin in dated if origin.tzinfo]
    if given is None:
        zone = zoned[0][1].tzinfo if zoned else None
        origins = [origin.replace(tzinfo=origin.tzinfo or zone) for _, origin in dated]
        start = max(origins)
        if start != min(origins):
            last = dated[origins.index(start)][0]
            last.sheet.warn(
                last.stamps.rows[0],
                f"begins later than another profile, so time 0 is {start}; set start_date to "
                "confirm that",
            )
        return start
    if given.tzinfo or not zoned:
        return given
    offsets = {_offset_at(given, origin, each.times): each.sheet.path for each, origin in zoned}
    if len(offsets) > 1:
        one, other, *_ = offsets.values()
        raise InputError(
            f"simulation: start_date = {given.isoformat()} has no zone, and {one} and {other} "
            f"have different ones; add it, as in {given.isoformat()}+01:00."
        )
    return given.replace(tzinfo=dt.timezone(dt.timedelta(seconds=next(iter(offsets)))))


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
        return np.round(seconds + (origin - start).total_seconds(), 6)
    if start and of_day:
        midnight = start.replace(hour=0, minute=0, second=0, microsecond=0)
        return np.round(seconds - (start - midnight).total_seconds(), 6)
    return seconds


def _series(reading: _Reading, start: dt.datetime | None, duration: float) -> Series:
    times = _run_times(reading, start)
    used = _rows_of_the_run(reading, times, start, duration)
    values = _values(reading, used)
    changes = np.concatenate([[True], np.diff(values) != 0])
    profile = reading.profile
    return Series(profile.target, profile.key, np.maximum(times[used][changes], 0), values[changes])


def _span(seconds: float) -> str:
    size, unit = next(
        (
            (size, unit)
            for size, unit in ((86400, "d"), (3600, "h"), (60, "min"))
            if seconds >= size and 4 * seconds % size == 0
        ),
        (1, "s"),
    )
    return f"{seconds / size:.10g} {unit}"


def _rows_of_the_run(
    reading: _Reading, times: Floats, start: dt.datetime | None, duration: float
) -> Ints:
    """The rows whose values hold during the run, which they must cover without a gap."""
    profile, sheet, stamps, clock, column = reading
    filled = np.flatnonzero([cell.lower() not in _MISSING for cell in column.cells])
    if times[0] > 0:
        remedy = "add a row for time 0"
        if clock.origin or clock.of_day:
            remedy += f", or set start_date{f' later than {start}' if start else ''}"
        elif 20_000 < times[0] < 80_000:
            remedy += ", or if these are a spreadsheet's days, save them formatted as dates"
        raise sheet.error(
            stamps.rows[0],
            f"begins at {show(stamps.cells[0])}, {_span(times[0])} after time 0; {remedy}",
        )
    first = np.searchsorted(times, 0, side="right") - 1
    needed = np.arange(first, np.searchsorted(times, duration))
    known = filled[: np.searchsorted(times[filled], 0, side="right")]
    empty = np.setdiff1d(needed, filled)
    if len(empty) and not (profile.max_gap and len(known)):
        bridge = ", or set max_gap to let the value before it hold" if len(known) else ""
        raise sheet.error(
            column.rows[empty[0]], f"{show(column.header)} has no value; fill it in{bridge}"
        )
    used = np.union1d(known[-1:], np.intersect1d(needed, filled))
    _check_cover(reading, times, used, filled[filled > used[-1]][:1], duration)
    return used


def _check_cover(reading: _Reading, times: Floats, used: Ints, rest: Ints, duration: float) -> None:
    """`rest` holds the first row with a value after the run, if there is one."""
    profile, sheet, stamps, clock, _ = reading
    steps = np.diff(times)
    usual = float(np.sort(steps)[(len(steps) - 1) // 2]) if len(steps) else 0.0
    # Rows at times of one's own choosing have no gaps. A meter's come at a steady rate.
    steady = float(np.mean(abs(steps - usual) <= 0.11 * usual)) if len(steps) > 2 else 0.0
    longest = usual if steady > 0.5 else float(steps.max(initial=0))
    ends = np.append(times[used[1:]], duration)
    held = ends - times[used]
    last = used[-1] == len(times) - 1
    allowed = np.full(len(used), profile.max_gap or 1.5 * longest)
    if last and not profile.max_gap:
        allowed[-1] = 1.01 * longest
    for k in np.flatnonzero(held > allowed * (1 + 1e-9))[:1]:
        row, stamp = stamps.rows[used[k]], show(stamps.cells[used[k]])
        hold = f'set max_gap = "{_span(held[k])}" to let the value hold'
        if last and k == len(used) - 1:
            unit = ""
            if not (clock.origin or clock.of_day or split_header(stamps.header, "s")[1]):
                unit = " Times are seconds, unless a header such as time [h] says otherwise."
            raise sheet.error(
                row,
                f"ends at {stamp}, {_span(held[k])} before the run does; add rows, shorten the "
                f"duration, or {hold}.{unit}",
            )
        after = next(iter([*used[k + 1 : k + 2], *rest]), None)
        gap = times[after] - times[used[k]] if after else held[k]
        place = f"follows {stamp}"
        if after:
            place = f"lies between {stamp} in row {row} and {show(stamps.cells[after])}"
            row = stamps.rows[after]
        text = (
            f"a gap of {_span(gap)} {place}, where rows are {_span(usual)} apart; add the missing "
            f"rows, or {hold}"
        )
        # A skipped hour would shift all later rows, however few they are.
        skipped = clock.origin and clock.offsets is None and abs(gap - usual - 3600) < 1
        if skipped:
            text += '. If summer time begins here, set a time_zone such as "Europe/Berlin"'
        if steady >= 0.75 or profile.max_gap or skipped:
            raise sheet.error(row, text)
        sheet.warn(row, text)


def _values(reading: _Reading, used: Ints) -> Floats:
    """The values of these rows in SI units, checked like an event's."""
    profile, sheet, _, _, column = reading
    unit = unit_of(Event, profile.key)
    if unit is None:
        if profile.scale != 1:
            raise sheet.error(None, f"scale cannot multiply {profile.key}; remove it")
        cells, factor = [flag_text(cell) for cell in column.cells], Decimal(1)
    else:
        cells, factor = pointed(sheet, column, _sample(sheet, column)), _factor(reading, unit)
    values, scale = np.empty(len(used)), Decimal(repr(profile.scale))
    for place, k in enumerate(used.tolist()):
        try:
            if unit is None:
                values[place] = to_flag(cells[k])
            elif (parts := split_quantity(cells[k])) and not parts[1]:
                values[place] = float(Decimal(parts[0]) * factor * scale)
            else:
                values[place] = to_si(cells[k], unit) * profile.scale
        except ValueError as error:
            raise sheet.error(
                column.rows[k], f"{show(column.cells[k])} under {show(column.header)} {error}"
            ) from None
    values[abs(values) < 1 / MAX_MAGNITUDE] = 0  # What a computed sin(π) leaves.
    for place in {int(values.argmin()), int(values.argmax())}:
        change = {"time": 0, "target": profile.target, profile.key: float(values[place])}
        validated(Event, change, f"{sheet.path}, row {column.rows[used[place]]}")
    return values


def _factor(reading: _Reading, unit: str) -> Decimal:
    """What turns the column's plain numbers into SI units."""
    profile, sheet, _, times, column = reading
    written = split_header(column.header, unit)[1] if profile.unit is None else profile.unit
    if not written and profile.unit is None and profile.scale in (1, -1):
        for hidden in _HIDDEN_UNIT.findall(column.header)[:1]:
            sheet.warn(
                None,
                f"{show(column.header)} is read in {unit}; if its {hidden!r} is a unit, set that "
                f'as the profile\'s unit, or else confirm with unit = "{unit}"',
            )
    if written == "%" and profile.scale != 1:  # Of a rating, which the scale gives.
        return Decimal("0.01")
    try:
        parts = split_quantity(f"1 {written}")
        if parts is None:
            raise ValueError("is no unit that fits")
        return unit_factor(parts[1], unit)
    except ValueError as error:
        reason = str(error).partition(";")[0]
    usual, steps = usual_unit(written), np.diff(times.seconds)
    remedy = f'set unit = "{unit}" or the one that is meant, with a scale if need be'
    if written == "%":
        reason, remedy = "needs a scale", f"set scale to what 100 % are in {unit}"
    elif written.lower() == f"m{unit.lower()}":
        reason, remedy = "may be mega or milli", f'set unit = "M{unit}" or "m{unit}"'
    elif usual and (usual.si, unit) == ("J", "W") and len(steps):
        scale = profile.scale * float(usual.factor) / float(np.median(steps))
        reason = "is an energy"
        remedy = f'if it is that of each interval, set unit = "W" and scale = {scale:.10g}'
    raise sheet.error(
        None, f"{show(written)} of {show(column.header)} {reason} for {profile.key}; {remedy}"
    )
