"""A scenario at rest: its designs, its start, and a verdict on its equilibria, with no run."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.design_summary import (
    Designs,
    DesignSummary,
    designs_to_dicts,
)
from mosaik_passive_dc.control.dgu import design_all
from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.notes import Level, Notes
from mosaik_passive_dc.dynamics.network.ports import Ports
from mosaik_passive_dc.dynamics.network.start import initial_point, start_messages
from mosaik_passive_dc.dynamics.sources.assembly import assemble_dgus, steppable_together
from mosaik_passive_dc.model.events import Series, Timeline
from mosaik_passive_dc.model.scenario import Scenario, highest_setpoints, timeline_of
from mosaik_passive_dc.nodal.circuit import Change, Circuit, Layout
from mosaik_passive_dc.verdict.check import StabilityCheck
from mosaik_passive_dc.verdict.sharing import SharingPrediction, predict_sharing
from mosaik_passive_dc.verdict.statement import statement
from mosaik_passive_dc.verdict.windows import WindowReport

#: Of profiles with more changes than this, only those around the extremes are examined.
_MAX_SAMPLES = 200


@dataclass(frozen=True)
class DesignReport:
    """What the command `design` finds."""

    certified: bool
    stability: Level
    verdict: str
    warnings: list[str]
    designs: Designs
    windows: WindowReport | None
    secondary: SharingPrediction | None

    def to_dict(self) -> dict[str, Any]:
        """What `design --json` prints."""
        plain: dict[str, Any] = {
            "certified": self.certified,
            "stability": self.stability,
            "verdict": self.verdict,
            "warnings": self.warnings,
            "dgus": designs_to_dicts(self.designs),
            "windows": self.windows,
        }
        if self.secondary:
            plain["secondary"] = self.secondary
        return plain


class StartingPoint(NamedTuple):
    """The state at time 0, by name."""

    voltages: dict[str, float]
    line_currents: dict[str, float]
    #: (i, v, ζ), then the delay's states.
    dgus: dict[str, Floats]
    min_voltages: dict[str, float]


class _StaticGrid:
    """The sources, the network and the stability check of a run, wired without mosaik."""

    def __init__(self, scenario: Scenario) -> None:
        self.notes = Notes()
        clock = Clock(scenario.simulation.time_resolution)
        design_all(scenario.dgus)  # This lists the failures of all kinds at once.
        self.groups = []
        offers = []
        designs: dict[str, DesignSummary] = {}
        for dgus in steppable_together(scenario.dgus):
            group, summaries = assemble_dgus(dgus, clock)
            offer = group.offer()
            offer["buses"] = [dgu.bus for dgu in dgus]
            self.groups.append(group)
            offers.append(offer)
            designs.update(zip(group.names, summaries, strict=True))
        self.ports = ports = Ports(offers)
        self.designs = {dgu.name: designs[dgu.name] for dgu in scenario.dgus}
        highest = highest_setpoints(scenario)
        levels = np.maximum(ports.levels, [highest.get(name, 0.0) for name in ports.names])
        layout = Layout(scenario.buses, scenario.loads, scenario.lines, ports.buses, levels)
        self.circuit = Circuit.initial(layout)
        self.check = StabilityCheck(layout, ports, self.notes)
        #: By name: the positions of the DGUs in each group, and those of the loads and lines.
        self._in_group = [{name: k for k, name in enumerate(each.names)} for each in self.groups]
        self._in_network = {load.name: k for k, load in enumerate(layout.loads)}
        self._in_network |= {line.name: k for k, line in enumerate(layout.lines)}

    def change(self, time: float, changes: list[tuple[str, str, float]]) -> None:
        """Set keys of elements, as (name, key, value)."""
        for number, (group, position) in enumerate(zip(self.groups, self._in_group, strict=True)):
            own = [(position[name], key, value) for name, key, value in changes if name in position]
            if own:
                group.change(own, time, announced=True)
                self.ports.update(number, group.stepper.terminals())
            self.notes += group.notes.take()
        known = self._in_network
        self.circuit = self.circuit.after(
            [Change(key, known[name], value) for name, key, value in changes if name in known]
        )

    def examine(self, time: float, voltages: Floats | None) -> Floats | None:
        """Check the equilibrium of the present settings. Return its bus voltages."""
        finding = self.check.examine(self.circuit, time, voltages, is_event=True)
        if finding is None:
            return None
        for k in np.flatnonzero(finding.limited).tolist():
            text = (
                f"{self.ports.names[k]}, from t = {time:g} s: is disabled or saturates at "
                "equilibrium, which the certificate does not cover."
            )
            self.notes.warn("limit", k, text, certified=False)
        found = finding.equilibrium.point.state[: self.circuit.layout.size]
        self.check.check_loads(self.circuit, np.array([time]), found[:, None])
        return found


def starting_point(scenario: Scenario) -> StartingPoint:
    """Where a run of the scenario begins. Raises InputError if it cannot."""
    grid = _StaticGrid(scenario)
    circuit, layout = grid.circuit, grid.circuit.layout
    steady = None
    with np.errstate(all="ignore"):
        if scenario.simulation.start == "steady":
            steady = grid.check.operating_point(circuit).point
        at = initial_point(circuit, grid.ports, steady)
        starts = start_messages(circuit, grid.ports, steady, at)
        states: list[Floats] = []
        for group, start in zip(grid.groups, starts, strict=True):
            states.extend(group.start(start))
    values = at.state.tolist()
    return StartingPoint(
        dict(zip(layout.buses, values, strict=False)),
        {line.name: value for line, value in zip(layout.lines, values[layout.size :], strict=True)},
        dict(zip(grid.ports.names, states, strict=True)),
        dict(zip((load.name for load in layout.loads), layout.min_voltage.tolist(), strict=False)),
    )


def design_report(scenario: Scenario) -> DesignReport:
    """Check the equilibria at the start, after each event, and at the profiles' extremes."""
    grid = _StaticGrid(scenario)
    voltages = None
    with np.errstate(all="ignore"):
        for time, changes in [(0.0, []), *_moments(timeline_of(scenario))]:
            grid.change(time, changes)
            voltages = grid.examine(time, voltages)
        if voltages is not None:
            grid.check.conclude(grid.circuit, voltages, 0)
    warnings = [note for note in grid.notes if note["kind"] == "warning"]
    windows = None
    for note in grid.notes:
        if note["kind"] == "stability":
            windows = note["windows"] or windows
    designs = grid.designs.values()
    certified = all(each.certified for each in designs) and all(n["certified"] for n in warnings)
    has_power = any(scenario.history(load.name, "power").values.any() for load in scenario.loads)
    verdict = statement(
        certified=certified,
        stability=grid.check.level,
        windows=windows,
        optimal=all(design.optimal for design in designs),
        near_equilibria=has_power,
        secondary=scenario.secondary is not None,
        # The last equilibrium lasts. Of the others, only a run can tell.
        collapsed=True if grid.check.latest and grid.check.latest.equilibrium.shortfall else None,
    )
    texts = [*scenario.warnings, *(note["text"] for note in warnings)]
    secondary = predict_sharing(scenario, grid.designs) if scenario.secondary else None
    if secondary:
        texts += secondary["warnings"]
    stability = grid.check.level
    return DesignReport(certified, stability, verdict, texts, grid.designs, windows, secondary)


def _moments(timeline: Timeline) -> Iterator[tuple[float, list[tuple[str, str, float]]]]:
    """The times to examine, each with what has changed since the one before."""
    times = _profile_times(timeline.series) | {event.time for event in timeline.events}
    pending: dict[tuple[str, str], float] = {}
    # The elements start with the profiles' first values.
    changes = (change for change in timeline.changes() if change.is_event or change.time > 0)
    for time, together in itertools.groupby(changes, lambda change: change.time):
        for change in together:
            pending[change.target, change.key] = change.value
        if time in times:
            yield time, [(name, key, value) for (name, key), value in pending.items()]
            pending = {}


def _profile_times(series: Sequence[Series]) -> set[float]:
    """s: when the profiles change. Of very many times, those of the extremes and of switching."""
    every = np.unique(np.concatenate([np.zeros(0), *(each.times[1:] for each in series)]))
    if len(every) <= _MAX_SAMPLES:
        return set(every.tolist())
    powers = [each.at(every) for each in series if each.key == "power"]
    total_power = sum(powers, np.zeros(len(every)))
    values = np.array([*(each.at(every) for each in series), total_power])
    times = set(every[np.append(values.argmin(axis=1), values.argmax(axis=1))].tolist())
    for each in series:
        if each.key in ("closed", "enabled"):
            times.update(each.times[1:].tolist())
    return times
