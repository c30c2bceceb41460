"""Writes the pages and figures of a run or a design into its folder."""

from __future__ import annotations

import contextlib
import json
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.scenario import Scenario
from mosaik_passive_dc.results.files.folder import Folder
from mosaik_passive_dc.results.files.stored import (
    CSV,
    PLOT,
    REPORT,
    SUMMARY,
    read_folder,
)
from mosaik_passive_dc.results.outcome import FORMAT, PRODUCT, Outcome
from mosaik_passive_dc.results.outline import GridOutline

if TYPE_CHECKING:  # A run does not need what this would load.
    from mosaik_passive_dc.verdict.design_report import DesignReport

#: The kinds of file in which figures can be had.
KINDS = ("svg", "pdf")
DESIGN, DESIGN_PAGE = "design.json", "design.html"
_EVIDENCE = ("impedance", "windows", "modes")
_FIGURES = ("voltages", "currents", "powers", "sharing", "event", "grid", *_EVIDENCE)


def _files(stems: Sequence[str], kinds: Sequence[str]) -> tuple[str, ...]:
    return tuple(f"{stem}.{kind}" for stem in stems for kind in kinds)


#: The files that `draw` always writes, and all that it can write.
ALWAYS_DRAWN = (PLOT, REPORT)
DRAWN = (*ALWAYS_DRAWN, *_files(_FIGURES, KINDS))


def draw(outcome: Outcome, staging: Path, kinds: Sequence[str] = ()) -> None:
    """Write the pictures and the page into a folder. A run without rows has none.

    For each of `kinds`, every figure is also written as a file of that kind.
    """
    from mosaik_passive_dc.report.figures import run_figures, write_figures
    from mosaik_passive_dc.report.findings.run import Findings
    from mosaik_passive_dc.report.page import MAX_ROWS, report_page
    from mosaik_passive_dc.report.pictures.run_charts import RunCharts

    findings = Findings(outcome, MAX_ROWS)
    if len(findings.table):
        charts = RunCharts(findings)
        write_figures(run_figures(findings, charts), staging, [PLOT, *_files(_FIGURES, kinds)])
        (staging / REPORT).write_text(report_page(findings, charts), encoding="utf-8")


def redraw(path: Path, kinds: Sequence[str]) -> list[str]:
    """Draw a stored folder's pictures again, and return their names. Its numbers stay."""
    outcome = Outcome(*read_folder(path))
    index, known = json.loads((path / SUMMARY).read_bytes()), (CSV, *DRAWN)
    with Folder(path, SUMMARY, known, (*ALWAYS_DRAWN, *_files(_FIGURES, kinds))) as folder:
        draw(outcome, folder.staging, kinds)
        drawn = sorted(file.name for file in folder.staging.iterdir())
        if not drawn:
            raise InputError(f"{path}: has no rows to draw; run the scenario again.")
        # A commit replaces all of a folder's files, so those that stay are staged too.
        for name in set(known) & set(index["files"]) - set(drawn):
            with contextlib.suppress(FileNotFoundError):
                _link(path / name, folder.staging / name)
        folder.commit(index)
    return drawn


def _link(file: Path, name: Path) -> None:
    try:
        name.hardlink_to(file.resolve())
    except OSError:  # Not every file system has links.
        shutil.copy2(file, name)


def save_design(report: DesignReport, scenario: Scenario, path: Path, kinds: Sequence[str]) -> None:
    """Write what `design` reports: as JSON, as a page, and as figures."""
    from mosaik_passive_dc.report.figures import design_figures, write_figures
    from mosaik_passive_dc.report.page import design_page

    known, figures = _files(_EVIDENCE, ("png", *KINDS)), _files(_EVIDENCE, ("png", *kinds))
    with Folder(path, DESIGN, (DESIGN_PAGE, *known), (DESIGN_PAGE, *figures)) as folder:
        write_figures(design_figures(report.designs, report.windows), folder.staging, figures)
        page = design_page(report, GridOutline(scenario.to_dict()))
        (folder.staging / DESIGN_PAGE).write_text(page, encoding="utf-8")
        folder.commit({"product": PRODUCT, "format": FORMAT, **report.to_dict()})
