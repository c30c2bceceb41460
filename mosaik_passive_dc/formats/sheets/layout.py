"""Finds the header, the time and the wanted columns of a profile's file."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

from mosaik_passive_dc.formats.sheets.cells import (
    holds_units,
    is_number,
    plain_header,
    split_header,
    with_units,
)
from mosaik_passive_dc.formats.sheets.sheet import Column, Row, Sheet
from mosaik_passive_dc.formats.sheets.times import CLOCK
from mosaik_passive_dc.model.refusals import show, suggest
from mosaik_passive_dc.model.units import usual_unit

_TIME_NAMES = re.compile(r"time|date ?(time)?|time ?stamp|zeit(stempel|punkt)?|datum|uhrzeit")


def find_columns(sheet: Sheet, names: Sequence[str | None]) -> tuple[Column, list[Column]]:
    """The time column, and the named ones. None stands for the only column of values."""
    header, units = _header(sheet, [name for name in names if name])
    headers = with_units(sheet, header, units)
    rows = (row for row in sheet.body(header) if row != units)
    if (first := next(rows, None)) is None:
        raise sheet.error(header.number, "no rows follow this header; add the values")
    timing = _time_places(headers, first)
    places = [_place(sheet, header, headers, name, timing) for name in names]
    numbers, stamps = [], []
    cells: dict[int, list[str]] = {place: [] for place in places}
    for row in itertools.chain([first], rows):
        numbers.append(row.number)
        stamps.append(" ".join(map(row.cell, timing)).strip())
        for place, column in cells.items():
            column.append(row.cell(place))
    while len(stamps) > 1 and not _timely(stamps[-1]):  # A total or a remark ends the file.
        for column in (stamps, *cells.values()):
            column.pop()
        numbers.pop()
    time = Column(" ".join(headers[place] for place in timing), stamps, numbers)
    return time, [Column(headers[place], cells[place], numbers) for place in places]


def _timely(cell: str) -> bool:
    return is_number(cell) or bool(CLOCK.search(cell) or re.search(r"\d, \d{4}$", cell))


def _holds_data(row: Row) -> bool:
    return _timely(next(cell for cell in row.cells if cell))


def _header(sheet: Sheet, names: list[str]) -> tuple[Row, Row | None]:
    """The header, and the row of units below it if there is one."""
    top = sheet.top
    # The data begin with two rows in a row, because a title may hold a date too.
    data = [_holds_data(row) for row in top] + [True]
    begin = next(
        (k for k, row in enumerate(top) if data[k] and data[k + 1] and len(row.cells) > 1), len(top)
    )
    above = [k for k in range(begin) if len(top[k].cells) > 1 and not data[k]]
    named = [k for k in above if any(_matches(top[k].cells, name) for name in names)]
    worded = [k for k in above if not any(map(is_number, top[k].cells))]
    if len(worded) > 1 and holds_units(top[worded[-1]]) and worded[-2] == worded[-1] - 1:
        worded.pop()
    if found := named or worded:
        below = top[found[-1] + 1 : min(found[-1] + 2, begin)]
        return top[found[-1]], below[0] if below and holds_units(below[0]) else None
    if begin == len(top):
        raise sheet.error(
            top[0].number,
            f"{show(sheet.separator.join(top[0].cells))} begins no table; give it a column of "
            "times and one of values, with commas, semicolons or tabs between them",
        )
    if names or above or len(top[begin].cells) != 2:
        raise sheet.error(
            top[begin].number, "has no header above it; add one, such as time,PV [kW]"
        )
    return Row(top[begin].number - 1, ["time", "values"]), None


def _time_places(headers: list[str], first: Row) -> list[int]:
    """The column of the time, or the two of a date and its time of day."""
    place = next(k for k in range(len(headers)) if headers[k] or first.cell(k))
    if not re.search(r"\d[:/-]\d|\.\d+\.", first.cell(place)):
        # Numbers in the first column may only count the rows, as pandas writes them.
        names = [plain_header(split_header(header, "s")[0]) for header in headers]
        timed = [k for k, name in enumerate(names) if _TIME_NAMES.fullmatch(name)]
        if not headers[place] and names[place + 1 : place + 2] in (["t"], [""]):
            timed.append(place + 1)
        unit = usual_unit(split_header(headers[place])[1])
        if timed and not (unit and unit.si == "s"):
            place = timed[0]
    following = CLOCK.match(first.cell(place + 1))
    return [place, place + 1] if following and ":" not in first.cell(place) else [place]


def _matches(headers: list[str], name: str) -> list[int]:
    """The columns that a name fits best: exactly, in another spelling, or without the unit."""
    if name in headers:
        return [k for k, header in enumerate(headers) if header == name]

    def letters(header: str) -> str:
        return plain_header(header).replace(" ", "")

    return [k for k, header in enumerate(headers) if letters(header) == letters(name)] or [
        k for k, header in enumerate(headers) if letters(split_header(header)[0]) == letters(name)
    ]


def _place(sheet: Sheet, row: Row, headers: list[str], name: str | None, timing: list[int]) -> int:
    values = [k for k, header in enumerate(headers) if header and k not in timing]
    found = values if name is None else [k for k in _matches(headers, name) if k in values]
    if len(found) == 1:
        return found[0]
    choices = [headers[k] for k in values]
    if not choices:
        problem = "has no column beside the time; add one"
    elif name is None:
        problem = f"has {len(values)} columns of values; set column, and {suggest('', choices)}"
    elif found:
        problem = f"has {len(found)} columns that fit {show(name)}; rename all but one"
    else:
        problem = f"has no column {show(name)}; {suggest(name, choices)}"
    note = sheet.guess_note(*choices)
    raise sheet.error(row.number, f"{problem}{'' if problem[-1] == '?' else '.'} {note}".strip())
