"""Keeps users' text from becoming a formula when a CSV file is opened in a spreadsheet."""

from __future__ import annotations

import csv
from collections.abc import Iterable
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


def original_text(cell: str) -> str:
    """Undo what `write_cells` did to a text."""
    return cell.removeprefix("'")
