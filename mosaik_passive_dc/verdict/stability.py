"""The evidence that an equilibrium is stable: passivity, the windows, or its modes."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple, get_args

import numpy as np

from mosaik_passive_dc.arrays import Complexes, Floats
from mosaik_passive_dc.control.frequency.impedance import Impedance
from mosaik_passive_dc.control.frequency.margin import as_window
from mosaik_passive_dc.dynamics.exchange.notes import Level
from mosaik_passive_dc.dynamics.network.circuit import Circuit
from mosaik_passive_dc.verdict.advice import Advice, advise, covered_power
from mosaik_passive_dc.verdict.modes import Mode, Pencil, SampledPencil, Schedule
from mosaik_passive_dc.verdict.windows import (
    Cover,
    Envelope,
    Labels,
    Point,
    Sources,
    Topology,
    WindowReport,
    element_windows,
)

#: Up to this many states all eigenvalues are computed. Beyond, they are searched for.
DENSE_STATES = 600
#: The report lists so many modes, of a grid with up to so many states.
_LISTED_MODES, _LISTED_STATES = 12, 200
#: So many topologies, regimes and critical equilibria are remembered.
_KEPT = 8

#: From the strongest evidence to the weakest.
LEVELS: tuple[Level, ...] = get_args(Level)


class Assessment(NamedTuple):
    """The evidence at one equilibrium, and the fastest growing mode if it is unstable."""

    level: Level
    mode: Mode | None = None


class _Configuration(Cover):
    """One topology, with each DGU in one regime."""

    def __init__(self, circuit: Circuit, topology: Topology, sources: Sources) -> None:
        super().__init__(topology, sources)
        self._circuit = circuit

    @functools.cached_property
    def pencil(self) -> Pencil:
        return Pencil(self._circuit, self.sources.impedances)

    @functools.cached_property
    def sampled(self) -> SampledPencil | None:
        clock = Schedule.of(self.sources.impedances)
        return (
            None if clock is None else SampledPencil(self._circuit, self.sources.impedances, clock)
        )

    def fastest_growth(self, conductance: Floats, *, exhaustive: bool) -> Mode | None:
        """Exact sampling decides where it can, but hides a mode's frequency behind an alias."""
        mode = self.pencil.fastest_growth(conductance, exhaustive=exhaustive)
        if not exhaustive or self.sampled is None or self.pencil.hides_growth:
            return mode
        try:
            exact = self.sampled.sampled_growth(conductance)
        except np.linalg.LinAlgError:  # It grows beyond all numbers within one period.
            return mode
        return exact and (mode or exact)

    def eigenvalues(self, conductance: Floats, most: int) -> Complexes | None:
        if len(self.sources.impedances) > most or self.pencil.states > most:
            return None
        try:
            return self.pencil.eigenvalues(conductance)
        except np.linalg.LinAlgError:
            return None


class Stability:
    """Assesses the equilibria of one grid, and keeps what the report needs of them.

    `voltages` are the buses' at an equilibrium, and `impedances` the DGUs' models there. Work is
    shared between calls that pass the same Impedance objects.
    """

    def __init__(self) -> None:
        self._recent: list[_Configuration] = []
        self._envelope: Envelope | None = None
        self._names: Sequence[str] = ()
        self._high_voltage = True
        self._changed = False
        self._weakest: tuple[tuple[int, float], _Configuration, Floats] | None = None
        #: The equilibria that limit the loads' powers: the lowest of each topology, and the
        #: heaviest of each bus.
        self._lowest: dict[bytes, tuple[float, Point]] = {}
        self._heaviest: list[Point] = []
        self._heaviest_loads: Floats | float = 0.0

    def assess(
        self,
        circuit: Circuit,
        voltages: Floats,
        names: Sequence[str],
        impedances: Sequence[Impedance],
        *,
        passive: bool,
    ) -> Assessment:
        """Find the strongest evidence. `passive` says that the theorem holds here."""
        here = self._configuration(circuit, impedances)
        conductance = circuit.incremental(voltages[:, None])[:, 0]
        plugged_in = here.topology.if_plugged_in(circuit, voltages, conductance)
        found = Assessment("passive") if passive else self._test(here, conductance, plugged_in)
        self._names = names
        point = Point(circuit, voltages.copy(), conductance, here.topology, here.sources)
        self._remember(point, plugged_in)
        weakness = LEVELS.index(found.level), -float(conductance.sum())
        if self._weakest is None or weakness > self._weakest[0]:
            self._weakest, self._changed = (weakness, here, conductance), True
        return found

    def modes(
        self, circuit: Circuit, voltages: Floats, impedances: Sequence[Impedance]
    ) -> Complexes | None:
        """1/s: all finite eigenvalues, or None if the grid is too large."""
        conductance = circuit.incremental(voltages[:, None])[:, 0]
        return self._configuration(circuit, impedances).eigenvalues(conductance, DENSE_STATES)

    def report(self) -> WindowReport | None:
        """The windows over all equilibria so far, or None if the last report still holds."""
        if not self._changed or self._envelope is None or self._weakest is None:
            return None
        self._changed = False
        (level, _), weakest, conductance = self._weakest
        labels = Labels(weakest.topology.layout, self._names)
        buses, lowest = self._envelope.worst()
        least, greatest = buses.bounds(lowest, labels.layout.capacitance)
        shortest = max(weakest.topology.least, float(least.max()))
        overlap = as_window(shortest, float(greatest.min()))
        advice = Advice([], [], {})
        if level > LEVELS.index("window"):
            advice = advise(labels, buses, lowest, high_voltage=self._high_voltage)
        points = dict.fromkeys([*(point for _, point in self._lowest.values()), *self._heaviest])
        modes = weakest.eigenvalues(conductance, _LISTED_STATES)
        return {
            "overlap": overlap,
            "elements": element_windows(labels, least, greatest),
            "clashes": advice.clashes,
            "advice": advice.steps,
            "add_capacitance": advice.capacitance,
            "covered_power": covered_power(points, labels, least, greatest),
            "modes": None if modes is None else _slowest(modes),
        }

    def _test(self, here: _Configuration, conductance: Floats, plugged_in: Floats) -> Assessment:
        if not here.sources.hopeless:
            if not here.high_voltage(conductance):
                self._changed |= self._high_voltage
                self._high_voltage = False
            elif here.overlap(plugged_in, here.topology.least):
                return Assessment("window")
            elif here.overlap(conductance, here.topology.least_closed):
                return Assessment("modes")  # Only what is not plugged in clashes.
        exhaustive = here.pencil.states <= DENSE_STATES
        try:
            mode = here.fastest_growth(conductance, exhaustive=exhaustive)
        except np.linalg.LinAlgError:
            return Assessment("unknown")
        if mode is not None:
            return Assessment("unstable", mode)
        return Assessment("modes" if exhaustive else "unknown")

    def _configuration(self, circuit: Circuit, impedances: Sequence[Impedance]) -> _Configuration:
        models, topology, sources = tuple(impedances), None, None
        for each in self._recent:
            if each.topology.layout is not circuit.layout:
                continue
            closed = each.topology.closed
            same_lines = closed is circuit.closed or np.array_equal(closed, circuit.closed)
            same_sources = each.sources.impedances == models
            if same_lines and same_sources:
                return each
            topology = each.topology if same_lines else topology
            sources = each.sources if same_sources else sources
        topology = topology or Topology(circuit)
        made = _Configuration(circuit, topology, sources or Sources(circuit.layout, models))
        self._recent = [made, *self._recent[: _KEPT - 1]]
        return made

    def _remember(self, point: Point, plugged_in: Floats) -> None:
        self._envelope = self._envelope or Envelope(point.sources)
        self._changed |= self._envelope.add(point.sources, plugged_in)
        if (point.conductance < self._heaviest_loads).any():
            self._heaviest_loads = loads = np.minimum(self._heaviest_loads, point.conductance)
            held = [each for each in self._heaviest if (each.conductance == loads)[loads < 0].any()]
            self._heaviest = [point, *held[: _KEPT - 1]]
        key, height = point.topology.closed.tobytes(), float(point.voltages.sum())
        if key not in self._lowest or height < self._lowest[key][0]:
            self._lowest[key], self._changed = (height, point), True
            if len(self._lowest) > _KEPT:
                del self._lowest[max(self._lowest, key=lambda each: self._lowest[each][0])]


def _slowest(modes: Complexes) -> list[list[float]]:
    """Those that decay least, with one of each pair."""
    upper = modes[modes.imag >= 0]
    return [[s.real, s.imag + 0.0] for s in upper[np.argsort(-upper.real)][:_LISTED_MODES].tolist()]
