"""Writes and reads a run's output folder."""

from __future__ import annotations

import csv
import dataclasses
import io
import json
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.errors import InputError, RunError
from mosaik_passive_dc.model.columns import TIME
from mosaik_passive_dc.model.scenario import Scenario
from mosaik_passive_dc.study.folder import Folder
from mosaik_passive_dc.study.recording import Listeners
from mosaik_passive_dc.study.results import FORMAT, PRODUCT, Results
from mosaik_passive_dc.study.spreadsheet import original_text, write_cells
from mosaik_passive_dc.study.table import Table
from mosaik_passive_dc.study.terminal import run_text
from mosaik_passive_dc.study.traces import Traces

CSV, SUMMARY, PLOT, REPORT = "results.csv", "summary.json", "voltages.png", "report.html"


def _folder(path: str | os.PathLike[str], report: bool) -> Folder:
    return Folder(path, SUMMARY, (CSV, PLOT, REPORT), (CSV, PLOT, REPORT) if report else (CSV,))


def _open_csv(folder: Folder, columns: Sequence[str]) -> IO[str]:
    file = (folder.staging / CSV).open("w", encoding="utf-8", newline="")
    write_cells(file, columns)
    return file


def _write_rows(file: IO[str], rows: Floats) -> None:
    # Times keep every digit, because rows can be a nanosecond apart.
    layout = "%r" + ",%.13g" * (rows.shape[1] - 1) + "\n"
    file.writelines(layout % tuple(row) for row in rows.tolist())
    file.flush()


def _finish(folder: Folder, results: Results, report: bool) -> None:
    """Add the pictures and commit. The numbers are saved even if drawing fails."""
    try:
        if report and len(Traces(results).table):
            from mosaik_passive_dc.study.plots import voltage_figure
            from mosaik_passive_dc.study.report import report_page

            voltage_figure(results, folder.staging / PLOT)
            (folder.staging / REPORT).write_text(report_page(results), encoding="utf-8")
    finally:
        rows = len(Traces(results).table)
        folder.commit({**results.summary, "rows": rows, "columns": list(results)})


def save(results: Results, path: str | os.PathLike[str], report: bool) -> None:
    """Write results that are in memory."""
    table = Traces(results).table
    with _folder(path, report) as folder:
        with _open_csv(folder, list(results)) as file:
            for _, rows in table.pieces(0, len(table), range(table.width)):
                _write_rows(file, rows)
        _finish(folder, results, report)


def run_into(
    scenario: Scenario, path: Path, listeners: Listeners, *, report: bool, processes: bool
) -> tuple[str, str | None]:
    """Run a scenario and write its rows as they come, keeping none in memory.

    Return the summary for the terminal and, if the run stopped early, the cause.
    """
    from mosaik_passive_dc.study.running import execute, recorded_columns

    try:
        with _folder(path, report) as folder, tempfile.TemporaryFile(dir=folder.staging) as spool:
            with _open_csv(folder, [TIME, *recorded_columns(scenario)]) as file:
                listeners = dataclasses.replace(
                    listeners, rows=lambda rows: _write_rows(file, rows), spool=spool
                )
                results = execute(scenario, listeners, processes=processes)
            _finish(folder, results, report)
            return run_text(results), results.summary["error"]
    except OSError as error:
        raise RunError(f"{path}: writing the results failed ({error.strerror}).") from None


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Read an output folder. Raises InputError if it is not whole."""
    path = Path(folder)
    summary = _read_summary(path / SUMMARY)
    columns, count = summary.pop("columns"), summary.pop("rows")
    del summary["files"]
    remedy = "restore it, or run the scenario again"
    try:
        with (path / CSV).open(encoding="utf-8-sig") as file:
            header = [original_text(cell) for cell in next(csv.reader([file.readline()]))]
            body = file.read()
        if header != columns:
            raise ValueError(f"its columns differ from those in {SUMMARY}")
        rows = np.zeros((0, len(columns)))
        if body.strip():
            rows = np.loadtxt(io.StringIO(body), delimiter=",", quotechar='"', ndmin=2)
        if rows.shape != (count, len(columns)):
            raise ValueError(f"it has {len(rows)} rows, and {SUMMARY} says {count}")
        if not np.isfinite(rows).all() or (np.diff(rows[:, 0]) <= 0).any():
            raise ValueError(
                "its times do not rise or its values are not finite, as after rounding"
            )
    except OSError as error:
        raise InputError(f"{path / CSV}: cannot be read ({error.strerror}); {remedy}.") from None
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path / CSV}: is not as it was written: {error}; {remedy}.") from None
    table = Table(len(columns))
    table.append(rows)
    return Results(columns[1:], table, summary)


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
