"""A sweep's table and overlay figure."""

from __future__ import annotations

import os
from collections.abc import Sequence

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from mosaik_passive_dc.report.listing import listing
from mosaik_passive_dc.report.pictures.drawing import WIDTH, legend, plain, save_figure
from mosaik_passive_dc.report.pictures.panels import label_time
from mosaik_passive_dc.report.words import Calendar, count, figure, shorten
from mosaik_passive_dc.results.cases import Case, metric_rows
from mosaik_passive_dc.results.files.folder import Folder
from mosaik_passive_dc.results.files.spreadsheet import write_table
from mosaik_passive_dc.results.outcome import FORMAT, PRODUCT

TABLE, PLOT, INDEX = "sweep.csv", "sweep.png", "sweep.json"
_VECTORS = ("sweep.svg", "sweep.pdf")
_MAX_LABELLED = 20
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
        for text in dict.fromkeys(case.summary.get("warnings", ())):
            having.setdefault(text, []).append(case_label(case))

    def where(labels: list[str]) -> str:
        if len(labels) == len(cases) > 1:
            return "in every case"
        return labels[0] + f" (and {count(len(labels) - 1, 'other case')})" * (len(labels) > 1)

    return [f"{where(labels)}: {text}" for text, labels in having.items()]


def sweep_text(cases: Sequence[Case]) -> str:
    """The table for the terminal."""
    rows, header = metric_rows(cases), [*cases[0].values, *_PRINTED]
    for row in rows:
        row.update(error=row["error"] and "FAILED")
        for key in ("dip[V]", "overshoot[V]", "moved_current[A]"):
            row[key] = row[key] and round(row[key], 6)  # Without rounding noise.
        if row["event"] and row["settling_time[s]"] is None:
            row["settling_time[s]"] = "not settled"

    def text(value: object) -> str:
        return figure(value) if isinstance(value, float | None) else shorten(str(value), 40)

    table = listing("", header, rows, lambda row: [text(row[key]) for key in header], 100)
    table = table.without() if len(rows) <= 100 else table
    bands = sorted({row["settling_band[V]"] for row in rows} - {None})
    band = " or ".join(map(figure, bands))
    return table.text() + f"\nSettled means within {band} V of the new value." * bool(bands)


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
    listed = [{"values": c.values, "error": c.error, "summary": c.summary} for c in cases]
    try:
        if drawn := overlay(cases):
            for name in _pictures(kinds):
                save_figure(drawn, folder.staging / name)
    finally:
        folder.commit({"product": PRODUCT, "format": FORMAT, "warnings": warnings, "cases": listed})


def overlay(cases: Sequence[Case]) -> Figure | None:
    """A panel for each bus with a curve for each case; for many buses, the lowest and highest."""
    drawn = [(case, case._voltages) for case in cases if case._voltages]
    if not drawn:
        return None
    named = all(v.envelope is None and v.names == drawn[0][1].names for _, v in drawn)
    titles = drawn[0][1].names if named else ["lowest bus", "highest bus"]
    picture = Figure(figsize=(WIDTH, 1.2 + 1.7 * len(titles)), layout="constrained")
    axes = picture.subplots(len(titles), sharex=True, squeeze=False)[:, 0]
    dates = {case.summary["scenario"]["simulation"].get("start_date") for case, _ in drawn}
    length = max(voltages.times[-1] for _, voltages in drawn)
    unit = label_time(axes[-1], Calendar.of(length, dates.pop() if len(dates) == 1 else None))
    colours = mpl.colormaps["viridis"](np.linspace(0, 0.9, len(drawn)))
    handles = []
    for k, (_, voltages) in enumerate(drawn):
        values = voltages.lines
        series = values.T if named else [values.min(axis=1), values.max(axis=1)]
        colour = f"C{k}" if len(drawn) <= 10 else colours[k]
        for ax, curve in zip(axes, series, strict=True):
            (line,) = ax.plot(
                voltages.times / unit, curve, color=colour, linewidth=1.1, zorder=3 - k / len(drawn)
            )
        handles.append(line)
    for ax, title in zip(axes, titles, strict=True):
        plain(ax.set_ylabel(f"{shorten(title, 18)} [V]"))
        ax.margins(x=0)
        ax.grid(alpha=0.25)
        ax.ticklabel_format(axis="y", useOffset=False)
    labels = [shorten(", ".join(map(str, c._settings.values())), 40) + _caveat(c) for c, _ in drawn]
    every = -(-len(drawn) // _MAX_LABELLED)
    legend(
        picture,
        handles[::every],
        labels[::every],
        loc="outside right upper",
        title="\n".join(cases[0].values),
    )
    return picture


def _caveat(case: Case) -> str:
    if case.error:
        return " (incomplete)"
    stability = case.summary.get("stability")
    if case.summary["certified"] or stability == "window":
        return ""
    return " (unstable)" if stability == "unstable" else " (not certified)"
