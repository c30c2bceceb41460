"""Takes each line and DGU out of a grid, and plugs it in again."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import numpy as np

from mosaik_passive_dc.errors import InputError, RunError
from mosaik_passive_dc.formats.scenario_tables import scenario_from_dict
from mosaik_passive_dc.model.scenario import SECONDARY, Scenario, element_tables, timeline_of
from mosaik_passive_dc.report.words import count, duration, listed
from mosaik_passive_dc.results.cases import Outage
from mosaik_passive_dc.results.outcome import Outcome
from mosaik_passive_dc.results.recording import Listeners
from mosaik_passive_dc.results.summary import SummaryFile as Summary
from mosaik_passive_dc.study.parallel import MAX_CASES, check_scenario, run_cases
from mosaik_passive_dc.study.running import execute

#: The key that plugs each kind of element in.
_SWITCH = {"line": "closed", "dgu": "enabled"}
#: The attribute that is its own current.
_CURRENT = {"line": "I[A]", "dgu": "I_filter[A]"}
#: A battery gets this many times its capacity, so that no outcome depends on the pause's length.
_AMPLE = 1e6
#: A grid first gets this many of its slowest time constants to settle.
_TIME_CONSTANTS = 15
#: One that has not settled by then gets these multiples of that time.
_PATIENCE = (1, 10, 100, 1000)
#: A summary's entries that grow with the grid. Kept for each element, they would fill the memory.
_BULK = ("scenario", "dgus", "energy", "curtailed", "unserved", "peak_currents", "versions")


@dataclass(frozen=True, eq=False)
class Screening:
    """The outcome of `screen`."""

    #: Worst first.
    cases: list[Outage]
    #: The tables of the grid that each case starts from.
    scenario: dict[str, Any] = field(repr=False)
    #: How that grid differs from the given scenario.
    notes: list[str]
    #: What to know about that grid, before anything is taken out.
    warnings: list[str]

    def table(self) -> list[dict[str, Any]]:
        """A row for each element, worst first, as in screen.csv. `pandas.DataFrame` takes it."""
        return [case.row() for case in self.cases]

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write screen.csv, screen.html and screen.json."""
        from mosaik_passive_dc.report.outages import screen_folder, write_screen

        with screen_folder(folder) as opened:
            write_screen(opened, self.cases, self.scenario, self.notes, self.warnings)


class _Start(NamedTuple):
    """The grid at rest, and what is wrong with it already."""

    tables: dict[str, Any]
    #: s: the first guess at the time that it needs to settle.
    pause: float
    unsupplied: set[str]
    limits: list[str]


def screen(
    scenario: Scenario,
    *,
    executor: Executor | None = None,
    progress: Callable[[Outage], object] | None = None,
) -> Screening:
    """Take each line and DGU out, let the grid settle, and plug it in again.

    Each case starts at the operating point of time 0, without later events, profiles and secondary
    control. An element that starts out is plugged in first. A case that fails has an `error`; the
    others still run. The default executor is a process pool, so a script needs a `__main__` guard.
    """
    check_scenario(scenario)
    if (size := len(scenario.lines) + len(scenario.dgus)) > MAX_CASES:
        raise InputError(
            f"The grid has {size:,} lines and DGUs; screen a part, as the limit is {MAX_CASES:,}."
        )
    tables, notes = _at_rest(scenario)
    summary = cast("Summary", _run(tables, {"duration": 1e-3, "step": 1e-3}, []).summary)
    if not summary["complete"]:
        raise RunError(f"The grid fails before anything is taken out. {summary['error']}")
    unsupplied = {load["load"] for load in summary["unsupplied"]}
    start = _Start(tables, _pause(summary), unsupplied, _limits(summary))
    if start.limits:
        notes.append(f"These limits are reached already, and not listed: {listed(start.limits)}.")
    elements = [
        {"element": table["name"], "kind": kind}
        for kind in _SWITCH
        for table in tables.get(kind, ())
    ]
    cases = run_cases(functools.partial(_outage, start), elements, Outage, executor, progress)
    for case in cases:
        if case.summary:
            case.summary.update(scenario=tables | case.summary["scenario"], dgus=summary["dgus"])
    warnings = list(dict.fromkeys([*scenario.warnings, *summary["warnings"]]))
    return Screening(sorted(cases, key=Outage.rank), tables, notes, warnings)


def _at_rest(scenario: Scenario) -> tuple[dict[str, Any], list[str]]:
    """The tables of the grid as it is at time 0, and what that leaves out."""
    tables, notes = scenario.to_dict(), []
    timeline, named = timeline_of(scenario), element_tables(tables)
    for name, values in timeline.values_at(0.0).items():
        if name in named:
            named[name].update(values)
    top = {
        each.target: float(each.values.max())
        for each in timeline.histories("setpoint")
        if each.values[0] < each.values.max() / 2
    }
    ramped = [dgu.name for dgu in scenario.dgus if dgu.name in top]
    for name in ramped:
        named[name]["setpoint"] = top[name]
    for table in named.values():
        for key in ("initial_current", "initial_voltage", "initial_integrator"):
            table.pop(key, None)
    batteries = [table for table in named.values() if "energy_capacity" in table]
    for table in batteries:
        table["energy_capacity"] *= _AMPLE
    simulation = tables["simulation"]
    simulation.update(
        record=[f"{scenario.buses[0]}.V[V]"],  # The metrics do not depend on what is recorded.
        time_resolution=min(scenario.simulation.time_resolution, 1e-9),
        group_size=len(scenario.dgus),
    )
    for key in ("start", "transients", "start_date"):
        simulation.pop(key, None)
    for section in ("event", "profile", SECONDARY):
        tables.pop(section, None)

    if later := sum(event.time > 0 for event in scenario.events):
        notes.append(f"The grid is taken as at time 0, without its {count(later, 'later event')}.")
    if scenario.profiles:
        notes.append("Each profile stays at its value of time 0.")
    if batteries:
        notes.append("Each battery keeps its state of charge, however long an outage lasts.")
    if scenario.simulation.start == "zero":
        notes.append("Each case starts at the operating point, not from zero.")
    if ramped:
        notes.append(f"A soft start is taken as finished, at the top setpoint: {listed(ramped)}.")
    if scenario.secondary:
        notes.append("Secondary control is left out: the voltages are those of droop alone.")
    return tables, notes


def _run(
    tables: Mapping[str, Any], settings: Mapping[str, object], events: list[dict[str, Any]]
) -> Outcome:
    changed = {**tables, "simulation": {**tables["simulation"], **settings}, "event": events}
    return execute(scenario_from_dict(changed), Listeners())


def _pause(summary: Summary) -> float:
    """s: a power of ten, from the poles of the DGUs and the modes of the grid."""
    poles = [pole for design in summary["dgus"].values() for pole in design.get("poles") or ()]
    if windows := summary["windows"]:
        poles += windows["modes"] or ()
    slowest = min((-real for real, _ in poles if real < -1e-3), default=10.0)
    return float(10.0 ** math.ceil(math.log10(_TIME_CONSTANTS / slowest)))


def _limits(summary: Summary) -> list[str]:
    reached = [
        f"{name} {cause}"
        for name, causes in summary["limits"].items()
        for cause in causes
        if cause != "disabled"
    ]
    passed = [f"{each['bus']} {each['side']}voltage" for each in summary["excursions"]]
    return list(dict.fromkeys(reached + passed))


def _outage(start: _Start, values: dict[str, Any]) -> Outage:
    name, key = values["element"], _SWITCH[values["kind"]]
    (table,) = (each for each in start.tables[values["kind"]] if each["name"] == name)
    starts_in, current = table.get(key, True), f"{name}.{_CURRENT[values['kind']]}"
    for multiple in _PATIENCE:
        pause = multiple * start.pause
        events = [
            {"time": pause / 10, "target": name, key: not starts_in},
            {"time": 11 * pause / 10, "target": name, key: starts_in},
        ]
        settings = {"duration": 21 * pause / 10, "step": pause / 10, "record": [current]}
        try:
            results = _run(start.tables, settings, events)
        except (InputError, RunError) as error:
            return Outage(values, str(error))
        summary = cast("Summary", results.summary)
        hopeless = not summary["complete"] or summary["stability"] == "unstable"
        if hopeless or all(event["settling_time"] is not None for event in summary["events"]):
            break
    else:
        summary["warnings"].append(f"The grid does not settle within {duration(pause)}.")
    switchings = [event for event in summary["events"] if event["time"] > 0]
    first, second = (*switchings, None, None)[:2]
    out, back = (first, second) if starts_in else (second, first)
    inrush = None
    if back:
        until = out["time"] if out and not starts_in else math.inf
        carried = results[current][(results.time >= back["time"]) & (results.time <= until)]
        inrush = float(np.abs(carried).max())
    # A load counts if either switching takes its supply, also one that only plugging in gave it.
    lacking, cut_off = start.unsupplied, []
    for event in switchings:
        cut_off += [load for load in event["unsupplied"] if load not in lacking]
        lacking = set(event["unsupplied"])
    kept = {entry: value for entry, value in summary.items() if entry not in _BULK}
    kept["scenario"] = {"simulation": summary["scenario"]["simulation"], "event": events}
    return Outage(
        values,
        summary["error"],
        kept,
        cut_off=list(dict.fromkeys(cut_off)),
        limits=[limit for limit in _limits(summary) if limit not in start.limits],
        out=out,
        back=back,
        inrush=inrush,
    )
