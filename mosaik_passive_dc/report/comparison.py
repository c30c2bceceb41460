"""A sweep's table, warnings and files."""

from __future__ import annotations

import os
from collections.abc import Sequence

from mosaik_passive_dc.report.listing import listing
from mosaik_passive_dc.report.pictures.drawing import save_figure
from mosaik_passive_dc.report.pictures.overlay import overlay
from mosaik_passive_dc.report.words import count, figure, shorten
from mosaik_passive_dc.results.cases import Case, metric_rows
from mosaik_passive_dc.results.files.folder import Folder
from mosaik_passive_dc.results.files.spreadsheet import write_table
from mosaik_passive_dc.results.outcome import FORMAT, PRODUCT

TABLE, PLOT, INDEX = "sweep.csv", "sweep.png", "sweep.json"
_VECTORS = ("sweep.svg", "sweep.pdf")
_MAX_PRINTED = 100
_PRINTED = (
    *("time[s]", "event", "dip[V]", "overshoot[V]", "moved_current[A]", "moved_current_at"),
    *("settling_time[s]", "predicted_cost", "certified", "stability", "error"),
)


def case_label(case: Case) -> str:
    """A case's settings with their values."""
    return ", ".join(f"{setting} = {value}" for setting, value in case._settings.items())


def case_warnings(cases: Sequence[Case]) -> list[str]:
    """Each warning once, with the cases that have it."""
    having: dict[str, list[str]] = {}
    for case in cases:
        run = case._run
        for text in dict.fromkeys(run.warnings if run else ()):
            having.setdefault(text, []).append(case_label(case))

    def where(labels: list[str]) -> str:
        if len(labels) == len(cases) > 1:
            return "in every case"
        if len(labels) == 1:
            return labels[0]
        return f"{labels[0]} (and {count(len(labels) - 1, 'other case')})"

    return [f"{where(labels)}: {text}" for text, labels in having.items()]


def sweep_text(cases: Sequence[Case]) -> str:
    """The table for the terminal."""
    rows, header = metric_rows(cases), [*cases[0].values, *_PRINTED]
    for row in rows:
        if row["error"]:
            row["error"] = "FAILED"
        for key in ("dip[V]", "overshoot[V]", "moved_current[A]"):
            if row[key] is not None:
                row[key] = round(row[key], 6)  # This removes rounding noise.
        if row["event"] and row["settling_time[s]"] is None:
            row["settling_time[s]"] = "not settled"

    def text(value: object) -> str:
        return figure(value) if isinstance(value, float | None) else shorten(str(value), 40)

    table = listing("", header, rows, lambda row: [text(row[key]) for key in header], _MAX_PRINTED)
    if not table.more:  # Otherwise a row that is left out may have what these lack.
        table = table.without()
    bands = sorted({row["settling_band[V]"] for row in rows} - {None})
    if not bands:
        return table.text()
    band = " or ".join(map(figure, bands))
    return f"{table.text()}\nSettled means within {band} V of the new value."


def sweep_folder(path: str | os.PathLike[str], kinds: Sequence[str] = ()) -> Folder:
    """The output folder of a sweep, whose figure is also wanted as these kinds of file."""
    return Folder(path, INDEX, (TABLE, PLOT, *_VECTORS), (TABLE, *_pictures(kinds)))


def _pictures(kinds: Sequence[str]) -> list[str]:
    return [PLOT, *(f"sweep.{kind}" for kind in kinds)]


def write_sweep(
    folder: Folder, cases: Sequence[Case], warnings: Sequence[str], kinds: Sequence[str] = ()
) -> None:
    """Write the files and commit them."""
    write_table(folder.staging / TABLE, metric_rows(cases))
    listed = [
        {"values": case.values | case._labels, "error": case.error, "summary": case.summary}
        for case in cases
    ]
    try:
        if drawn := overlay(cases):
            for name in _pictures(kinds):
                save_figure(drawn, folder.staging / name)
    finally:
        folder.commit({"product": PRODUCT, "format": FORMAT, "warnings": warnings, "cases": listed})
