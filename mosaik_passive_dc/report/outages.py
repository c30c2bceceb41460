"""A screening's table and page."""

from __future__ import annotations

import collections
import os
from collections.abc import Sequence

from mosaik_passive_dc.report.designs import Plain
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
from mosaik_passive_dc.results.summary import EventMetrics

TABLE, PAGE, INDEX = "screen.csv", "screen.html", "screen.json"
#: By severity. People with a colour-vision deficiency can tell these apart.
_COLOURS = ("#b3261e", "#7b3294", "#222222", "#e69f00", "#2b9bd6")


def outage_table(cases: Sequence[Outage], most: int) -> Listing:
    """A row for each element."""

    def settling(event: EventMetrics | None) -> str:
        if event and event["settling_time"] is None:
            return "not settled"
        return duration(event["settling_time"] if event else None)

    def cells(case: Outage) -> list[str]:
        row, tolerance = case.row(), case.summary.get("tolerance", 1.0)
        lost = listed(case.cut_off, 2) if case.cut_off else listed(case.limits, 2)
        told = f": {lost}" if case.severity in ("cuts off loads", "reaches limits") else ""
        return [
            row["element"],
            "FAILED" if case.severity == "failed" else case.severity + told,
            row["stability"] or "-",
            measured(row["dip[V]"], row["dip_at"], tolerance),
            figure(case.inrush and denoised(case.inrush, tolerance)),
            settling(case.out),
            settling(case.back),
        ]

    header = ("element", "outcome", "stability", "dip [V]", "inrush [A]")
    band = next((case.deepest["settling_band"] for case in cases if case.deepest), None)
    note = (
        "Inrush: the element's own largest current after it is plugged in. Settling: until every "
        f"bus stays within {quantity(band, 'V')} of its new value."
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
    table = outage_table(cases, 50)
    return blocks([table, "\n".join(filter(None, [table.note, *notes, tally(cases)]))])


def screen_folder(path: str | os.PathLike[str]) -> Folder:
    """The output folder of a screening."""
    return Folder(path, INDEX, (TABLE, PAGE), (TABLE, PAGE))


def write_screen(
    folder: Folder,
    cases: Sequence[Outage],
    tables: Plain,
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
            for name, colour in zip(SEVERITIES, _COLOURS, strict=True)
        ]
        tone = ("bad", "bad", "bad", "fair", "good")[SEVERITIES.index(cases[0].severity)]
        page = render(
            "screen.html.j2",
            cases=cases,
            table=outage_table(cases, 2000),
            tally=tally(cases),
            tone=tone,
            grid=embed(diagram(tables, tints)),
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


def _own(summary: Plain) -> Plain:
    """A case's summary without the grid and the designs, which all cases share."""
    own = {key: value for key, value in summary.items() if key != "dgus"}
    if own:
        own["scenario"] = {key: own["scenario"][key] for key in ("simulation", "event")}
    return own
