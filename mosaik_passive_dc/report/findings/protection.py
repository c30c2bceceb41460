"""What the protection did in a run, and what that meant for the loads."""

from __future__ import annotations

from mosaik_passive_dc.dynamics.exchange.notes import Operation
from mosaik_passive_dc.report.findings.run import Findings
from mosaik_passive_dc.report.listing import Listing, listing
from mosaik_passive_dc.report.words import denoised, duration, listed, quantity
from mosaik_passive_dc.results.run_summary import RunSummary

_VERBS = {
    "trip": "trips",
    "cleared": "has cleared",
    "bypass": "bypasses its pre-charge",
    "off": "locks out",
    "on": "starts",
}
#: How a load can have fared, worst first.
_FATES = LOST, INTERRUPTED, LATE, RODE_THROUGH = (
    "without supply at the end",
    "interrupted",
    "started during the run",
    "rode through",
)


def protection_tables(findings: Findings) -> list[Listing]:
    """The sequence of operations, and each load's fate, if anything acted by itself."""
    return [_sequence(findings), _loads(findings)] if findings.summary.protection else []


def protection_headlines(findings: Findings) -> list[tuple[str, str]]:
    """What acted, and the loads by their fate."""
    operations = findings.summary.protection
    if not operations:
        return []
    counts: dict[str, int] = {}
    for each in operations:
        if each["action"] != "cleared":
            said = f"{each['element']} {_VERBS[each['action']]}"
            counts[said] = counts.get(said, 0) + each.get("repeats", 1)
    acted = [said if n == 1 else f"{said} {n:,} times" for said, n in counts.items()]
    fates = _fates(findings.summary)
    by_fate = {fate: [name for name in fates if fates[name] == fate] for fate in _FATES}
    loads = [f"{fate}: {listed(names, 4)}" for fate, names in by_fate.items() if names]
    lines = [("protection", listed(acted, 6)), ("loads", "; ".join(loads))]
    return [(label, text) for label, text in lines if text]


def _sequence(findings: Findings) -> Listing:
    operations, calendar = findings.summary.protection, findings.calendar
    times = sorted({*findings.events.times, *(each["time"] for each in operations)})
    before = dict(zip(times[1:], times, strict=False))

    def cells(operation: Operation) -> list[str]:
        time, verb = operation["time"], _VERBS[operation["action"]]
        if repeats := operation.get("repeats"):
            verb += f", the last of {repeats:,} more"
        values = [(operation.get("current"), "A"), (operation.get("voltage"), "V")]
        at = [quantity(denoised(v, findings.tolerance), u, 4) for v, u in values if v is not None]
        energy = operation.get("energy")
        return [
            calendar.moment(time),
            duration(time - before[time]) if time in before and not repeats else "-",
            operation["element"],
            verb,
            operation.get("cause", "-"),
            at[0] if at else "-",
            "-" if energy is None else quantity(round(energy, 9), "J"),
        ]

    header = ("time", "after", "element", "operation", "by", "at", "energy")
    note = (
        "After: the time since the event or operation before it. Energy: what the breaker or the "
        "pre-charge resistor has taken."
    )
    return listing("Sequence of operations", header, operations, cells, findings.most, note)


def _fates(summary: RunSummary) -> dict[str, str]:
    """By load, worst first. Capacitors and clamps alone are no loads here."""
    lost = {each["load"] for each in summary.unsupplied}
    fates = {}
    for name in (load.name for load in summary.grid.loads if load.name in summary.grid.consumers):
        supply = summary.loads[name]
        if name in lost:
            fates[name] = LOST
        elif name in summary.interruptions:
            fates[name] = INTERRUPTED
        else:
            fates[name] = LATE if supply["time_without_supply"] else RODE_THROUGH
    return dict(sorted(fates.items(), key=lambda item: _FATES.index(item[1])))


def _loads(findings: Findings) -> Listing:
    summary, fates = findings.summary, _fates(findings.summary)

    def cells(name: str) -> list[str]:
        supply = summary.loads[name]
        return [
            name,
            fates[name],
            duration(supply["time_without_supply"]) if supply["time_without_supply"] else "-",
            findings.volts(supply["lowest_voltage"], 4),
            findings.volts(supply["highest_voltage"], 4),
        ]

    header = ("load", "outcome", "without supply for", "lowest [V]", "highest [V]")
    note = "A load is without supply while it is locked out, or below its min_voltage."
    return listing("Which loads rode through", header, fates, cells, findings.most, note)
