"""The texts that `run` and `design` print. What matters most comes last, where it stays in view."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from mosaik_passive_dc.report import designs
from mosaik_passive_dc.report.designs import Plain
from mosaik_passive_dc.report.findings import Findings
from mosaik_passive_dc.report.listing import Listing, listing
from mosaik_passive_dc.report.words import figure, listed
from mosaik_passive_dc.results.outcome import Outcome

MAX_ROWS = 12
_IN_SHORT = {"window": "stable by its windows", "unstable": "unstable, not certified"}


def labelled(pairs: Sequence[tuple[str, str]], indent: str = "") -> str:
    """Texts, aligned after their labels."""
    width = max((len(label) for label, _ in pairs), default=0)
    return "\n".join(f"{indent}{label:{width}}  {text}" for label, text in pairs)


def blocks(parts: Iterable[str | Listing]) -> str:
    """Texts and tables with an empty line between them. Empty ones are left out."""
    texts = (part if isinstance(part, str) else part.rows and part.text() for part in parts)
    return "\n\n".join(str(text) for text in texts if text)


def design_text(report: Plain) -> str:
    """The output of `design`."""
    windows = report.get("windows")
    groups = [
        f"{listed(group.names, 50)}\n{labelled(designs.facts(group.design), '  ')}"
        for group in designs.alike(report["dgus"])
    ]
    last = labelled(designs.loop_facts(report.get("secondary")) + designs.advice(windows))
    return blocks([*groups, *designs.window_tables(windows, MAX_ROWS), last, report["verdict"]])


def run_text(results: Outcome) -> str:
    """The summary that `run` prints."""
    findings = Findings(results, MAX_ROWS)
    summary, events = findings.summary, findings.event_table()
    peaks = listing(
        "Peaks",
        ("line", "peak [A]", "at"),
        sorted(summary["peak_currents"].items(), key=lambda peak: -abs(peak[1][0])),
        lambda peak: (peak[0], figure(round(peak[1][0], 6)), findings.calendar.moment(peak[1][1])),
        MAX_ROWS,
    )
    state = "Complete" if results.complete else "INCOMPLETE"
    covered = _IN_SHORT.get(summary["stability"], "not certified")
    verdict = "; ".join(["certified" if results.certified else covered, *findings.failings])
    return blocks(
        [
            designs.design_table(summary["dgus"], MAX_ROWS),
            _voltages(findings),
            peaks,
            events.without("largest current [A]", "predicted cost"),
            *findings.troubles(),
            *findings.energies(by_element=False),
            labelled(findings.headlines() + designs.advice(summary["windows"])),
            f"{summary['verdict']}\n{state} after {summary['steps']} steps; {verdict}.",
        ]
    )


def _voltages(findings: Findings) -> Listing:
    table, (names, positions) = findings.traces.table, findings.traces.voltages
    ends = [table.row(k)[positions] for k in (0, len(table) - 1)] if len(table) else []
    return listing(
        "Voltages",
        ("bus", "start [V]", "end [V]"),
        range(len(names) if ends else 0),
        lambda k: (names[k], *(f"{round(row[k], 4) + 0.0:.4f}" for row in ends)),
        MAX_ROWS,
    )
