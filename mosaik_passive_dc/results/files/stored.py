"""The files that hold a run's numbers."""

from __future__ import annotations

import csv
import itertools
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.results.files.folder import Folder
from mosaik_passive_dc.results.files.spreadsheet import original_text, write_cells
from mosaik_passive_dc.results.outcome import FORMAT, PRODUCT
from mosaik_passive_dc.results.table import RowTable

CSV, SUMMARY, PLOT, REPORT = "results.csv", "summary.json", "voltages.png", "report.html"


def open_csv(folder: Folder, columns: Sequence[str]) -> IO[str]:
    """Begin results.csv."""
    file = (folder.staging / CSV).open("w", encoding="utf-8", newline="")
    write_cells(file, columns)
    return file


def write_rows(file: IO[str], rows: Floats) -> None:
    """Continue results.csv."""
    # Times keep every digit, because rows can be a nanosecond apart.
    layout = "%r" + ",%.13g" * (rows.shape[1] - 1) + "\n"
    file.writelines(layout % tuple(row) for row in rows.tolist())
    file.flush()


def read_folder(folder: str | os.PathLike[str]) -> tuple[list[str], RowTable, dict[str, Any]]:
    """Return the columns, rows and summary. Raises InputError if the folder is not whole."""
    path = Path(folder)
    summary = _read_summary(path / SUMMARY)
    columns, count = summary.pop("columns"), summary.pop("rows")
    del summary["files"]
    remedy = "restore it, or run the scenario again"
    try:
        with (path / CSV).open(encoding="utf-8-sig") as file:
            header = [original_text(cell) for cell in next(csv.reader([file.readline()]))]
            if header != columns:
                raise ValueError(f"its columns differ from those in {SUMMARY}")
            rows = np.zeros((0, len(columns)))
            lines = filter(str.strip, file)
            if first := next(lines, None):
                body = itertools.chain([first], lines)
                rows = np.loadtxt(body, delimiter=",", quotechar='"', ndmin=2)
        if rows.shape != (count, len(columns)):
            raise ValueError(f"it has {len(rows)} rows, and {SUMMARY} says {count}")
        own = rows[:, : len(columns) - len(summary.get("extra", ()))]  # Others may send NaN.
        if not np.isfinite(own).all() or (np.diff(rows[:, 0]) <= 0).any():
            raise ValueError(
                "its times do not rise or its values are not finite, as after rounding"
            )
    except OSError as error:
        raise InputError(f"{path / CSV}: cannot be read ({error.strerror}); {remedy}.") from None
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path / CSV}: is not as it was written: {error}; {remedy}.") from None
    table = RowTable(len(columns))
    table.append(rows)
    return columns[1:], table, summary


def _read_summary(path: Path) -> dict[str, Any]:
    try:
        summary = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}); name an output folder."
        ) from None
    except ValueError as error:
        raise InputError(f"{path}: is not valid JSON in UTF-8 ({error}); restore it.") from None
    if not isinstance(summary, dict) or summary.get("product") != PRODUCT:
        raise InputError(f"{path}: was not written by {PRODUCT}; name an output folder.")
    if summary.get("format") != FORMAT:
        raise InputError(
            f"{path}: format = {summary.get('format')!r} is unknown to this version; "
            f"upgrade {PRODUCT}."
        )
    needed = ("columns", "rows", "files", "complete", "certified", "warnings", "dgus", "scenario")
    if missing := [key for key in needed if key not in summary]:
        raise InputError(f"{path}: {missing[0]} is missing; restore the file.")
    return summary
