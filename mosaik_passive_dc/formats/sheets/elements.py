"""Elements from a table with a column for each key: a CSV file, or a pandas DataFrame."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.formats.sheets.cells import (
    flag_text,
    holds_units,
    plain_header,
    pointed,
    split_header,
    with_units,
)
from mosaik_passive_dc.formats.sheets.sheet import Column, Row, Sheet
from mosaik_passive_dc.model.checks.validation import MAX_ELEMENTS, check_count
from mosaik_passive_dc.model.fields import Flag, Table, unit_of
from mosaik_passive_dc.model.refusals import refuse, show, unknown_key
from mosaik_passive_dc.model.units import split_quantity

#: The keys that hold a list, which a cell gives as its entries with commas or semicolons between.
_LISTS = ("gains", "link")
_REMARKS = re.compile(r"unnamed: |(remark|note|comment|description)s?$", re.IGNORECASE)


class Entry(NamedTuple):
    """One row as a table of a scenario, and where it stands."""

    table: dict[str, object]
    place: str


class _Key(NamedTuple):
    """What a header says."""

    name: str
    unit: str

    def value(self, cell: object) -> object:
        """A plain number gets the header's unit."""
        if not self.unit or isinstance(cell, bool):
            return cell
        parts = split_quantity(str(cell))
        return f"{parts[0]} {self.unit}" if parts and not parts[1] else cell


def _key(header: str, model: type[Table]) -> _Key | None:
    for name, unit in ((header, ""), split_header(header)):
        key = re.sub("[ -]", "_", plain_header(name))
        if key in model.model_fields:
            return _Key(key, unit if unit_of(model, key) is not None else "")
    return None


def _keys(headers: list[str], model: type[Table], place: str) -> dict[int, _Key]:
    """The key of each column. Remarks, and headers that begin with #, have none."""
    keys: dict[int, _Key] = {}
    problems = []
    for k, header in enumerate(headers):
        if not header or _REMARKS.match(header) or (k and header.startswith("#")):
            continue
        if (key := _key(header, model)) is None:
            problem = unknown_key(split_header(header)[0] or header, model)
            remark = "" if problem[-1] == "?" else ", or begin its header with # to leave it out"
            problems.append(f"{place}: {problem}{remark}")
        elif key.name in [each.name for each in keys.values()]:
            problems.append(f"{place}: two columns give {key.name}; remove one")
        else:
            keys[k] = key
    refuse(problems)
    return keys


def sheet_entries(sheet: Sheet, model: type[Table]) -> list[Entry]:
    """The elements of a CSV file. An empty cell means the default."""
    header = max(sheet.top, key=lambda row: sum(bool(_key(cell, model)) for cell in row.cells))
    if not any(_key(cell, model) for cell in header.cells):
        needed = [key for key, field in model.model_fields.items() if field.is_required()]
        raise sheet.error(header.number, f"is no header; begin with one such as {','.join(needed)}")
    below = next(sheet.body(header), None)
    units = below if below and _is_units(below) else None
    keys = _keys(with_units(sheet, header, units), model, f"{sheet.path}, row {header.number}")
    rows = list(itertools.islice((r for r in sheet.body(header) if r != units), MAX_ELEMENTS + 1))
    check_count(len(rows), at_least=True)
    if not rows:
        sheet.warn(header.number, "no rows follow this header, so the file adds nothing")
    _check_unnamed(sheet, header, rows)
    numbers = [row.number for row in rows]
    columns = {k: Column(header.cells[k], [row.cell(k) for row in rows], numbers) for k in keys}
    numeric = [k for k, key in keys.items() if unit_of(model, key.name) is not None]
    entries = [Entry({}, f"{sheet.path}, row {number}") for number in numbers]
    for k, key in keys.items():
        cells = columns[k].cells
        if k in numeric:
            others = (cell for other in numeric for cell in columns[other].cells)
            cells = pointed(sheet, columns[k], others)
        elif _is_flag(model, key.name):
            cells = [flag_text(cell) for cell in cells]
        elif note := sheet.guess_note(*cells):
            sheet.warn(None, note[0].lower() + note[1:])
        for entry, cell in zip(entries, cells, strict=True):
            if cell:
                entry.table[key.name] = (
                    _listed(key.name, cell) if key.name in _LISTS else key.value(cell)
                )
    return entries


def _is_units(row: Row) -> bool:
    return holds_units(Row(row.number, ["name", *row.cells]))  # Here the first cell is no date.


def _check_unnamed(sheet: Sheet, header: Row, rows: list[Row]) -> None:
    """Only the first column may lack a header: pandas numbers the rows there."""
    for k in (k for k, cell in enumerate(header.cells) if not cell):
        for row in rows:
            if row.cell(k) and (k or not row.cell(k).isdigit()):
                raise sheet.error(row.number, f"{show(row.cell(k))} has no header; add its key")


def _is_flag(model: type[Table], key: str) -> bool:
    return model.model_fields[key].annotation in (bool, Flag | None)


def _listed(key: str, cell: str) -> list[str]:
    text = cell.strip("[]()")
    if ";" in text:  # Then commas are decimal marks.
        return [part.replace(",", ".") if key == "gains" else part for part in text.split(";")]
    return [part.strip(" '\"") for part in text.split(",")]


def frame_entries(frame: Any, model: type[Table], kind: str) -> Iterator[Entry]:
    """The elements of a pandas DataFrame. Names may stand in its index; NaN means the default."""
    check_count(len(frame))
    headers = [str(header) for header in frame.columns]
    named = [name for name in frame.index.names if name not in headers and _key(str(name), model)]
    labels = frame.index.tolist()
    nameless = "name" in model.model_fields and "name" not in map(plain_header, headers)
    if named:
        frame = frame.reset_index(named)
    elif nameless and all(isinstance(label, str) for label in labels):
        frame = frame.assign(name=labels)
    if frame.columns.nlevels > 1:
        raise InputError(f"{kind}: its table has several rows of headers; keep one, with the keys.")
    keys = _keys([str(header) for header in frame.columns], model, f"the {kind} table")
    empty = frame.isna().to_numpy().tolist()
    for label, cells, gaps in zip(
        labels, frame.astype(object).to_numpy().tolist(), empty, strict=True
    ):
        table = {
            key.name: key.value(_from_frame(cells[k], key.name, model))
            for k, key in keys.items()
            if not gaps[k] and not (isinstance(cells[k], str) and not cells[k].strip())
        }
        if table:
            yield Entry(table, f"the {kind} table, index {show(label)}")


def _from_frame(cell: Any, key: str, model: type[Table]) -> object:
    if hasattr(cell, "total_seconds"):
        return f"{cell.total_seconds()!r} s"
    cell = cell.tolist() if hasattr(cell, "tolist") else cell  # From NumPy's types to Python's.
    if isinstance(cell, str):
        return (
            _listed(key, cell)
            if key in _LISTS
            else flag_text(cell)
            if _is_flag(model, key)
            else cell
        )
    # pandas reads the buses 1, 2 and 3 as numbers.
    if model.model_fields[key].annotation is str and type(cell) in (int, float) and cell % 1 == 0:
        return str(int(cell))
    return cell
