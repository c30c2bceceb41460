"""The rows that a run needs, which must cover it without a gap."""

from __future__ import annotations

import datetime as dt
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Floats, Ints
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.formats.profiles.reading import Reading, span
from mosaik_passive_dc.formats.profiles.stamps import HOUR
from mosaik_passive_dc.formats.sheets.cells import (
    is_missing,
)
from mosaik_passive_dc.formats.sheets.headers import (
    split_header,
)
from mosaik_passive_dc.model.refusals import show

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
_SUMMER_TIME = 'if summer time begins here, set a time_zone such as "Europe/Berlin"'
#: Summer time begins on a Sunday, within so many hours of midnight.
_SUNDAY, _SMALL_HOURS = 6, 4


def rows_of_the_run(
    reading: Reading, times: Floats, start: dt.datetime | None, duration: float
) -> Ints:
    """The rows whose values hold during the run, which they must cover without a gap."""
    if times[0] > 0:
        raise _begins_late(reading, times[0], start)
    column = reading.values
    filled = np.flatnonzero([not is_missing(cell) for cell in column.cells])
    row_at_start = np.searchsorted(times, 0, side="right") - 1
    needed = np.arange(row_at_start, np.searchsorted(times, duration))
    filled_by_start = filled[filled <= row_at_start]
    can_bridge = len(filled_by_start) > 0
    empty = np.setdiff1d(needed, filled)
    if len(empty) and not (reading.profile.max_gap and can_bridge):
        remedy = "fill it in"
        if can_bridge:
            remedy += ", or set max_gap to let the value before it hold"
        if _may_be_skipped(reading, int(empty[0])):
            remedy = f"{_SUMMER_TIME}. Otherwise {remedy}"
        raise reading.sheet.error(
            column.rows[empty[0]], f"{show(column.header)} has no value; {remedy}"
        )
    used = np.union1d(filled_by_start[-1:], np.intersect1d(needed, filled))
    _check_gaps(reading, times, used, filled, duration)
    return used


def row_after_the_run(reading: Reading, times: Floats, duration: float) -> Ints:
    """The row that the run's last interval leads to, if the file has it with a value."""
    row = int(np.searchsorted(times, duration))
    usable = row < len(times) and not is_missing(reading.values.cells[row])
    return np.array([row] if usable else [], dtype=np.intp)


def _may_be_skipped(reading: Reading, row: int) -> bool:
    """Whether a row without a zone could lie in the hour that summer time skips."""
    seconds, origin, offsets, *_ = reading.times
    if origin is None or offsets is not None:
        return False
    date = origin + dt.timedelta(seconds=float(seconds[row]))
    return date.weekday() == _SUNDAY and date.hour < _SMALL_HOURS


def _begins_late(reading: Reading, first_time: float, start: dt.datetime | None) -> InputError:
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
        f"begins at {show(stamps.cells[0])}, {span(first_time)} after time 0; {remedy}",
    )


class Spacing(NamedTuple):
    """How far apart a file's rows are."""

    #: s: the median interval, or the lower of the two middle ones.
    usual: float
    #: The fraction of the intervals that are about that long.
    regular: float
    #: s: the longest interval that is no gap.
    longest: float


def spacing_of(times: Floats) -> Spacing:
    """A meter's rows come at a steady rate. Rows at times of one's own choosing have no gaps."""
    intervals = np.diff(times)
    if len(intervals) == 0:
        return Spacing(0.0, 0.0, 0.0)
    usual = float(np.quantile(intervals, 0.5, method="lower"))
    regular = 0.0
    if len(intervals) > 2:  # Fewer cannot show a rate.
        regular = float(np.mean(abs(intervals - usual) <= _REGULAR_INTERVAL * usual))
    return Spacing(usual, regular, usual if regular > _MOSTLY_REGULAR else float(intervals.max()))


def _check_gaps(reading: Reading, times: Floats, used: Ints, filled: Ints, duration: float) -> None:
    """Report the first value that would hold for too long. `filled` are all rows with a value."""
    profile, sheet, stamps = reading.profile, reading.sheet, reading.stamps
    spacing, last_row = spacing_of(times), len(times) - 1
    holds = np.diff(times[used], append=duration)
    allowed = np.full(len(used), profile.max_gap or _LONGEST_HOLD * spacing.longest)
    if used[-1] == last_row and not profile.max_gap:
        allowed[-1] = _LONGEST_LAST_HOLD * spacing.longest
    too_long = np.flatnonzero(holds > allowed * (1 + _ROUNDING))
    if len(too_long) == 0:
        return
    k, hold = used[too_long[0]], holds[too_long[0]]
    row, stamp = stamps.rows[k], show(stamps.cells[k])
    remedy = f'set max_gap = "{span(hold)}" to let the value hold'

    if k == last_row:
        text = (
            f"ends at {stamp}, {span(hold)} before the run does; add rows, shorten the "
            f"duration, or {remedy}."
        )
        has_clock = reading.times.origin or reading.times.of_day
        if not has_clock and not split_header(stamps.header, "s").unit:
            text += " Times are seconds, unless a header such as time [h] says otherwise."
        if reading.table.layout.guessed:
            text += f" If {show(stamps.header)} only counts the rows, give the file a time column."
        raise sheet.error(row, text)

    later = filled[filled > k]
    if len(later):
        gap = times[later[0]] - times[k]
        place = f"lies between {stamp} in row {row} and {show(stamps.cells[later[0]])}"
        row = stamps.rows[later[0]]
    else:
        gap, place = hold, f"follows {stamp}"
    text = (
        f"a gap of {span(gap)} {place}, where rows are {span(spacing.usual)} apart; add the "
        f"missing rows, or {remedy}"
    )
    # A skipped hour would shift all later rows, however few they are.
    has_dates_without_zone = reading.times.origin is not None and reading.times.offsets is None
    skips_an_hour = has_dates_without_zone and abs(gap - spacing.usual - HOUR) < 1
    if skips_an_hour:
        text += f", or {_SUMMER_TIME}"
    if spacing.regular >= _CLEARLY_REGULAR or profile.max_gap or skips_an_hour:
        raise sheet.error(row, text)
    sheet.warn(row, text)
