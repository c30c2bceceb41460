"""Finds the header, the time and the wanted columns of a profile's file."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

from mosaik_passive_dc.formats.sheets.cells import is_number
from mosaik_passive_dc.formats.sheets.headers import (
    holds_units,
    plain_header,
    split_header,
    with_units,
)
from mosaik_passive_dc.formats.sheets.sheet import Column, Row, Sheet
from mosaik_passive_dc.formats.sheets.times import CLOCK
from mosaik_passive_dc.model.refusals import show, suggest
from mosaik_passive_dc.model.units import usual_unit

_TIME_NAMES = re.compile(r"time|date ?(time)?|time ?stamp|zeit(stempel|punkt)?|datum|uhrzeit")
#: What a date or a time of day has, and a plain number has not.
_DATE_PUNCTUATION = re.compile(r"\d[:/-]\d|\.\d+\.")
#: The end of a date such as "June 21, 2026".
_DAY_AND_YEAR = re.compile(r"\d, \d{4}$")


def find_columns(sheet: Sheet, names: Sequence[str | None]) -> tuple[Column, list[Column]]:
    """The time column, and the named ones. None stands for the only column of values."""
    header, units = _find_header(sheet, [name for name in names if name])
    headers = with_units(sheet, header, units)
    rows = (row for row in sheet.body(header) if row != units)
    first = next(rows, None)
    if first is None:
        raise sheet.error(header.number, "no rows follow this header; add the values")
    time_indices = _time_indices(headers, first)
    value_indices = [_value_index(sheet, header, headers, name, time_indices) for name in names]

    row_numbers = []
    stamps = []
    cells: dict[int, list[str]] = {index: [] for index in value_indices}
    for row in itertools.chain([first], rows):
        row_numbers.append(row.number)
        stamps.append(" ".join(map(row.cell, time_indices)).strip())
        for index, column in cells.items():
            column.append(row.cell(index))
    while len(stamps) > 1 and not _looks_like_time(stamps[-1]):  # It is a total or a remark.
        row_numbers.pop()
        stamps.pop()
        for column in cells.values():
            column.pop()
    time = Column(" ".join(headers[index] for index in time_indices), stamps, row_numbers)
    return time, [Column(headers[index], cells[index], row_numbers) for index in value_indices]


def _looks_like_time(cell: str) -> bool:
    return is_number(cell) or bool(CLOCK.search(cell) or _DAY_AND_YEAR.search(cell))


def _holds_data(row: Row) -> bool:
    return _looks_like_time(next(cell for cell in row.cells if cell))


def _start_of_data(rows: list[Row]) -> int:
    """The index of the first row of data, or the number of rows if there is none.

    A title may hold a date too, so the next row must also hold data, if there is a next one.
    """
    for k, row in enumerate(rows):
        is_last = k + 1 == len(rows)
        if len(row.cells) > 1 and _holds_data(row) and (is_last or _holds_data(rows[k + 1])):
            return k
    return len(rows)


def _find_header(sheet: Sheet, names: list[str]) -> tuple[Row, Row | None]:
    """The header, and the row of units below it if there is one.

    Above the data, it is the last row that has one of the names, or else the last without numbers.
    """
    top = sheet.top
    start = _start_of_data(top)
    candidates = [k for k in range(start) if len(top[k].cells) > 1 and not _holds_data(top[k])]
    with_a_name = [k for k in candidates if any(_matches(top[k].cells, name) for name in names)]
    without_numbers = [k for k in candidates if not any(map(is_number, top[k].cells))]
    if without_numbers:
        last = without_numbers[-1]
        if last - 1 in without_numbers and holds_units(top[last]):
            without_numbers.pop()
    if found := with_a_name or without_numbers:
        k = found[-1]
        has_units = k + 1 < start and holds_units(top[k + 1])
        return top[k], top[k + 1] if has_units else None

    if start == len(top):
        raise sheet.error(
            top[0].number,
            f"{show(sheet.separator.join(top[0].cells))} begins no table; give it a column of "
            "times and one of values, with commas, semicolons or tabs between them",
        )
    # Only a bare table of times and values can do without a header.
    if names or candidates or len(top[start].cells) != 2:
        raise sheet.error(
            top[start].number, "has no header above it; add one, such as time,PV [kW]"
        )
    return Row(top[start].number - 1, ["time", "values"]), None


def _time_indices(headers: list[str], first: Row) -> list[int]:
    """The column of the time, or the two of a date and its time of day."""
    index = next(k for k in range(len(headers)) if headers[k] or first.cell(k))
    if not _DATE_PUNCTUATION.search(first.cell(index)):
        # Numbers in the first column may only count the rows, as pandas writes them.
        names = [plain_header(split_header(header, "s").name) for header in headers]
        named_as_time = [k for k, name in enumerate(names) if _TIME_NAMES.fullmatch(name)]
        if not headers[index] and index + 1 < len(names) and names[index + 1] in ("t", ""):
            named_as_time.append(index + 1)
        unit = usual_unit(split_header(headers[index]).unit)
        has_unit_of_time = unit is not None and unit.si == "s"
        if named_as_time and not has_unit_of_time:
            index = named_as_time[0]
    if ":" not in first.cell(index) and CLOCK.match(first.cell(index + 1)):
        return [index, index + 1]
    return [index]


def _matches(headers: list[str], name: str) -> list[int]:
    """The columns that a name fits best: exactly, in another spelling, or without the unit."""
    if name in headers:
        return [k for k, header in enumerate(headers) if header == name]
    wanted = _letters(name)
    if respelled := [k for k, header in enumerate(headers) if _letters(header) == wanted]:
        return respelled
    return [k for k, header in enumerate(headers) if _letters(split_header(header).name) == wanted]


def _letters(header: str) -> str:
    return plain_header(header).replace(" ", "")


def _value_index(
    sheet: Sheet, row: Row, headers: list[str], name: str | None, time_indices: list[int]
) -> int:
    """The one column of values that has this name. `row` is the header's, for messages."""
    values = [k for k, header in enumerate(headers) if header and k not in time_indices]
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
    if not problem.endswith("?"):
        problem += "."
    raise sheet.error(row.number, f"{problem} {sheet.encoding_note(*choices)}".strip())
