"""Writes a run's output folder."""

from __future__ import annotations

import dataclasses
import os
import tempfile
from pathlib import Path

from mosaik_passive_dc.errors import RunError
from mosaik_passive_dc.model.columns import TIME
from mosaik_passive_dc.model.scenario import Scenario
from mosaik_passive_dc.report.terminal import run_text
from mosaik_passive_dc.results.folder import Folder
from mosaik_passive_dc.results.outcome import Outcome
from mosaik_passive_dc.results.recording import Listeners
from mosaik_passive_dc.results.stored import PLOT, REPORT, open_csv, run_folder, write_rows
from mosaik_passive_dc.results.traces import Traces

#: The files that `draw` always writes, and all that it can write.
ALWAYS_DRAWN = (PLOT, REPORT)
DRAWN = ALWAYS_DRAWN


def draw(outcome: Outcome, staging: Path) -> None:
    """Write the pictures and the page into a folder. A run without rows has none."""
    from mosaik_passive_dc.report.page import report_page
    from mosaik_passive_dc.report.plots import voltage_figure

    if len(Traces(outcome).table):
        voltage_figure(outcome, staging / PLOT)
        (staging / REPORT).write_text(report_page(outcome), encoding="utf-8")


def _finish(folder: Folder, results: Outcome, report: bool) -> None:
    """Add the pictures and commit. The numbers are saved even if drawing fails."""
    try:
        if report:
            draw(results, folder.staging)
    finally:
        rows = len(Traces(results).table)
        folder.commit({**results.summary, "rows": rows, "columns": list(results)})


def save(results: Outcome, path: str | os.PathLike[str], report: bool) -> None:
    """Write results that are in memory."""
    table = Traces(results).table
    with run_folder(path, report) as folder:
        with open_csv(folder, list(results)) as file:
            for _, rows in table.pieces(0, len(table), range(table.width)):
                write_rows(file, rows)
        _finish(folder, results, report)


def run_into(
    scenario: Scenario, path: Path, listeners: Listeners, *, report: bool, processes: bool
) -> tuple[str, str | None]:
    """Run a scenario and write its rows as they come, keeping none in memory.

    Return the summary for the terminal and, if the run stopped early, the cause.
    """
    from mosaik_passive_dc.study.running import execute, recorded_columns

    try:
        with (
            run_folder(path, report) as folder,
            tempfile.TemporaryFile(dir=folder.staging) as spool,
        ):
            with open_csv(folder, [TIME, *recorded_columns(scenario)]) as file:
                listeners = dataclasses.replace(
                    listeners, rows=lambda rows: write_rows(file, rows), spool=spool
                )
                results = execute(scenario, listeners, processes=processes)
            _finish(folder, results, report)
            return run_text(results), results.summary["error"]
    except OSError as error:
        raise RunError(f"{path}: writing the results failed ({error.strerror}).") from None
