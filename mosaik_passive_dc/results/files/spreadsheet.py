"""Keeps users' text from becoming a formula when a CSV file is opened in a spreadsheet."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import IO

_ACTIVE = ("=", "+", "-", "@", "'")


def write_cells(file: IO[str], cells: Iterable[object]) -> None:
    """Write one row. Text that could start a formula gets an apostrophe in front."""
    row = [
        "'" + cell if isinstance(cell, str) and cell.startswith(_ACTIVE) else cell for cell in cells
    ]
    # Where spreadsheets split at semicolons, an unquoted one would start a new cell.
    risky = any(isinstance(cell, str) and ";" in cell for cell in row)
    csv.writer(
        file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC if risky else csv.QUOTE_MINIMAL
    ).writerow(row)


def write_table(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """Write rows that have the same keys, with those as the header."""
    with path.open("w", encoding="utf-8", newline="") as file:
        for cells in (rows[0], *(row.values() for row in rows)):
            write_cells(file, cells)


def original_text(cell: str) -> str:
    """Undo what `write_cells` did to a text."""
    return cell.removeprefix("'")
