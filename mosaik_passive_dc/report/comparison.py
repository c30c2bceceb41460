"""A sweep's table and overlay figure."""

from __future__ import annotations

import os
from collections.abc import Sequence

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from mosaik_passive_dc.report.drawing import legend, plain, save_figure, shorten
from mosaik_passive_dc.report.terminal import columns_text, figure
from mosaik_passive_dc.results.cases import Case, metric_rows
from mosaik_passive_dc.results.folder import Folder
from mosaik_passive_dc.results.outcome import FORMAT, PRODUCT
from mosaik_passive_dc.results.spreadsheet import write_cells

TABLE, PLOT, INDEX = "sweep.csv", "sweep.png", "sweep.json"
_MAX_LABELLED = 20


def case_label(case: Case) -> str:
    """A case's settings with their values."""
    return ", ".join(f"{setting} = {value}" for setting, value in case.values.items())


def sweep_text(cases: Sequence[Case]) -> str:
    """The table for the terminal."""
    rows = metric_rows(cases)
    for row in rows:
        row.update(
            error=row["error"] and "FAILED", event=row["event"] and shorten(row["event"], 40)
        )
    cells = [
        [figure(v) if v is None or isinstance(v, float) else str(v) for v in row.values()]
        for row in rows
    ]
    return columns_text([list(rows[0]), *cells], limit=100)


def sweep_folder(path: str | os.PathLike[str]) -> Folder:
    """The output folder of a sweep."""
    return Folder(path, INDEX, (TABLE, PLOT), (TABLE, PLOT))


def write_sweep(folder: Folder, cases: Sequence[Case]) -> None:
    """Write the files and commit them."""
    rows = metric_rows(cases)
    with (folder.staging / TABLE).open("w", encoding="utf-8", newline="") as file:
        for cells in (rows[0], *(row.values() for row in rows)):
            write_cells(file, cells)
    listed = [{"values": c.values, "error": c.error, "summary": c.summary} for c in cases]
    try:
        if drawn := overlay(cases):
            save_figure(drawn, folder.staging / PLOT)
    finally:
        folder.commit({"product": PRODUCT, "format": FORMAT, "cases": listed})


def overlay(cases: Sequence[Case]) -> Figure | None:
    """A panel for each bus with a curve for each case; for many buses, the lowest and highest."""
    drawn = [(case, case._voltages) for case in cases if case._voltages]
    if not drawn:
        return None
    named = all(v.envelope is None and v.names == drawn[0][1].names for _, v in drawn)
    titles = drawn[0][1].names if named else ["lowest bus", "highest bus"]
    picture = Figure(figsize=(9.5, 1.2 + 1.7 * len(titles)), layout="constrained")
    axes = picture.subplots(len(titles), sharex=True, squeeze=False)[:, 0]
    colours = mpl.colormaps["viridis"](np.linspace(0, 0.9, len(drawn)))
    handles = []
    for k, (_, voltages) in enumerate(drawn):
        values = voltages.values if voltages.envelope is None else voltages.envelope
        series = values.T if named else [values.min(axis=1), values.max(axis=1)]
        colour = f"C{k}" if len(drawn) <= 10 else colours[k]
        for ax, curve in zip(axes, series, strict=True):
            (line,) = ax.plot(
                voltages.times, curve, color=colour, linewidth=1.1, zorder=3 - k / len(drawn)
            )
        handles.append(line)
    for ax, title in zip(axes, titles, strict=True):
        plain(ax.set_ylabel(f"{shorten(title, 18)} [V]"))
        ax.margins(x=0)
        ax.grid(alpha=0.25)
        ax.ticklabel_format(useOffset=False)
    axes[-1].set_xlabel("time [s]")
    labels = [
        shorten(", ".join(map(str, case.values.values())), 40)
        + (
            " (incomplete)"
            if case.error
            else ""
            if case.summary["certified"]
            else " (not certified)"
        )
        for case, _ in drawn
    ]
    every = -(-len(drawn) // _MAX_LABELLED)
    legend(
        picture,
        handles[::every],
        labels[::every],
        loc="outside right upper",
        title="\n".join(cases[0].values),
    )
    return picture
