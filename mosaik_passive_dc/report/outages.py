"""A screening's table and page."""

from __future__ import annotations

import collections
import os
from collections.abc import Sequence
from typing import Any

from mosaik_passive_dc.report.listing import Listing, listing
from mosaik_passive_dc.report.terminal import blocks
from mosaik_passive_dc.report.words import (
    count,
    denoised,
    duration,
    figure,
    listed,
    measured,
    quantity,
)
from mosaik_passive_dc.results.cases import SEVERITIES, Outage
from mosaik_passive_dc.results.files.folder import Folder
from mosaik_passive_dc.results.files.spreadsheet import write_table
from mosaik_passive_dc.results.outcome import FORMAT, PRODUCT
from mosaik_passive_dc.results.outline import GridOutline
from mosaik_passive_dc.results.summary import EventMetrics

TABLE, PAGE, INDEX = "screen.csv", "screen.html", "screen.json"
#: By severity: a colour, and the page's tone.
_LOOKS = {
    "cuts off loads": ("#b3261e", "bad"),
    "unstable": ("#7b3294", "bad"),
    "overvoltage": ("#cc79a7", "bad"),
    "failed": ("#222222", "bad"),
    "undervoltage": ("#332288", "bad"),
    "stability unknown": ("#8c510a", "fair"),
    "does not settle": ("#117733", "fair"),
    "reaches limits": ("#e69f00", "fair"),
    "rides through": ("#2b9bd6", "good"),
}
#: The most rows in the terminal, and on the page.
_MAX_PRINTED = 50
_MAX_ON_THE_PAGE = 2000


def _outcome(case: Outage) -> str:
    """Its severity, with the loads or limits behind that."""

    def at_their_voltages(loads: dict[str, float], *, highest_first: bool) -> list[str]:
        names = sorted(loads, key=loads.__getitem__, reverse=highest_first)
        return [f"{name} at {quantity(loads[name], 'V')}" for name in names]

    behind = {
        "cuts off loads": case.cut_off,
        "overvoltage": at_their_voltages(case.overvoltage, highest_first=True),
        "undervoltage": at_their_voltages(case.undervoltage, highest_first=False),
        "reaches limits": case.limits,
    }
    severity = case.severity
    if severity in behind:
        return f"{severity}: {listed(behind[severity], 2)}"
    return "FAILED" if severity == "failed" else severity


def outage_table(cases: Sequence[Outage], most: int) -> Listing:
    """A row for each element."""

    def settling(event: EventMetrics | None) -> str:
        if event and event["settling_time"] is None:
            return "not settled"
        return duration(event["settling_time"] if event else None)

    def cells(case: Outage) -> list[str]:
        run, dip = case._run, case._dip
        tolerance = run.tolerance if run and run.tolerance else 0.0
        return [
            case.values["element"],
            _outcome(case),
            run.stability if run else "-",
            measured(dip.volts, dip.bus, tolerance) if dip else "-",
            "-" if case.inrush is None else figure(denoised(case.inrush, tolerance)),
            settling(case.out),
            settling(case.back),
        ]

    header = ("element", "outcome", "stability", "load dip [V]", "inrush [A]")
    band = next((case.deepest["settling_band"] for case in cases if case.deepest), None)
    note = (
        "Load dip: the deepest at a load. Inrush: the element's own largest current after it is "
        f"plugged in. Settling: until every bus stays within {quantity(band, 'V')} of its new "
        "value."
    )
    return listing(
        "Outages", (*header, "settles out", "settles in"), cases, cells, most, note if band else ""
    )


def tally(cases: Sequence[Outage]) -> str:
    """How many cases have each outcome."""
    found = collections.Counter(case.severity for case in cases)
    outcomes = "; ".join(f"{name}: {found[name]:,}" for name in SEVERITIES if found[name])
    return f"{count(len(cases), 'outage')}. {outcomes.capitalize()}."


def screen_text(cases: Sequence[Outage], notes: Sequence[str]) -> str:
    """The table for the terminal."""
    table = outage_table(cases, _MAX_PRINTED)
    return blocks([table, "\n".join(filter(None, [table.note, *notes, tally(cases)]))])


def screen_folder(path: str | os.PathLike[str]) -> Folder:
    """The output folder of a screening."""
    return Folder(path, INDEX, (TABLE, PAGE), (TABLE, PAGE))


def write_screen(
    folder: Folder,
    cases: Sequence[Outage],
    tables: dict[str, Any],
    notes: Sequence[str],
    warnings: Sequence[str],
) -> None:
    """Write the files and commit them. The numbers are saved even if drawing fails."""
    from mosaik_passive_dc.report.page import embed, render
    from mosaik_passive_dc.report.pictures.diagram import Tint, diagram

    write_table(folder.staging / TABLE, [case.row() for case in cases])
    try:
        tints = [
            Tint(name, colour, [case.values["element"] for case in cases if case.severity == name])
            for name, (colour, _) in _LOOKS.items()
        ]
        tone = _LOOKS[cases[0].severity][1]
        page = render(
            "screen.html.j2",
            cases=cases,
            table=outage_table(cases, _MAX_ON_THE_PAGE),
            tally=tally(cases),
            tone=tone,
            grid=embed(diagram(GridOutline(tables), tints)),
            notes=notes,
            warnings=warnings,
        )
        (folder.staging / PAGE).write_text(page, encoding="utf-8")
    finally:
        entries = [
            {"values": case.values, "error": case.error, "summary": _own(case.summary)}
            for case in cases
        ]
        index = {"notes": notes, "warnings": warnings, "scenario": tables, "cases": entries}
        folder.commit({"product": PRODUCT, "format": FORMAT, **index})


def _own(summary: dict[str, Any]) -> dict[str, Any]:
    """A case's summary without the grid and the designs, which all cases share."""
    own = {key: value for key, value in summary.items() if key != "dgus"}
    if own:
        own["scenario"] = {key: own["scenario"][key] for key in ("simulation", "event")}
    return own
