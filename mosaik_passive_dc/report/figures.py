"""Writes figures as files of their own, for a paper."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from mosaik_passive_dc.report.designs import Plain
from mosaik_passive_dc.report.findings import Findings
from mosaik_passive_dc.report.pictures.diagram import diagram
from mosaik_passive_dc.report.pictures.drawing import save_figure
from mosaik_passive_dc.report.pictures.panels import close_up, overview
from mosaik_passive_dc.report.pictures.run_charts import RunCharts
from mosaik_passive_dc.report.pictures.stability import (
    bode,
    bode_figure,
    modes_figure,
    windows_figure,
)

#: By the stem of its file: what makes a figure, or None if there is nothing to show.
Makers = Mapping[str, Callable[[], Figure | None]]


def design_figures(report: Plain) -> Makers:
    """The figures of what `design` reports, which a run's summary holds too."""
    return {
        "impedance": lambda: bode_figure(bode(report["dgus"])),
        "windows": lambda: windows_figure(report.get("windows")),
        "modes": lambda: modes_figure(report.get("windows")),
    }


def run_figures(findings: Findings, course: RunCharts) -> Makers:
    """The figures of a run."""

    def whole(*keys: str) -> Figure | None:
        return overview(findings, [course.chart(key) for key in keys if key in course.keys])

    return {
        "voltages": lambda: whole(*course.keys[:1]),
        "currents": lambda: whole("I[A]", "I_out[A]"),
        "powers": lambda: whole("P_out[W]", "P[W]", "SOC"),
        "sharing": lambda: overview(findings, course.sharing()),
        "event": lambda: close_up(findings, course),
        "grid": lambda: diagram(findings.summary["scenario"]),
        **design_figures(findings.summary),
    }


def write_figures(makers: Makers, folder: Path, names: Sequence[str]) -> None:
    """Write those of the named files, such as "grid.pdf", that have something to show."""
    for stem, make in makers.items():
        paths = [folder / name for name in names if name.startswith(f"{stem}.")]
        if paths and (figure := make()):
            for path in paths:
                save_figure(figure, path)
