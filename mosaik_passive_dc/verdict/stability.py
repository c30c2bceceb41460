"""The evidence that an equilibrium is stable: passivity, the windows, or its modes."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, get_args

import numpy as np

from mosaik_passive_dc.arrays import Complexes, Floats
from mosaik_passive_dc.control.frequency.impedance import Impedance
from mosaik_passive_dc.control.frequency.margin import as_window, port_of
from mosaik_passive_dc.dynamics.exchange.notes import Level
from mosaik_passive_dc.nodal.circuit import Circuit
from mosaik_passive_dc.verdict.modes import Mode, Pencil, SampledPencil, Schedule
from mosaik_passive_dc.verdict.windows import WindowReport
from mosaik_passive_dc.verdict.windows.advice import Advice, advise
from mosaik_passive_dc.verdict.windows.bands import Bands
from mosaik_passive_dc.verdict.windows.cover import (
    KEPT,
    Cover,
    Envelope,
    Point,
    Sources,
    Topology,
    above,
)
from mosaik_passive_dc.verdict.windows.labels import Labels, element_windows
from mosaik_passive_dc.verdict.windows.power import covered_power

#: Up to this many states all eigenvalues are computed. Beyond, they are searched for.
DENSE_STATES = 600
#: The report lists so many modes, of a grid with up to so many states.
_LISTED_MODES, _LISTED_STATES = 12, 200
#: A proof by bands costs about as much as this sum of squared numbers of states in eigenvalues.
_PROOF_COST = 150**2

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
        self._circuit, self._bands, self._spent = circuit, Bands(topology, sources), 0

    def decays(self, conductance: Floats) -> bool:
        """Whether the bands spare the eigenvalues. A proof is tried once those cost as much."""
        if self._bands.known(conductance):
            return True
        layout = self.topology.layout
        states = layout.size + len(layout.lines) + 3 * len(layout.dgu_bus)
        self._spent += max(states, 40) ** 2
        if self._spent < _PROOF_COST and states <= DENSE_STATES:
            return False
        self._spent = 0
        return self._bands.prove(conductance)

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
        self._envelope = Envelope()
        self._hopeless: dict[str, Impedance] = {}
        self._names: Sequence[str] = ()
        self._high_voltage = True
        self._collapses = self._changed = False
        self._weakest: tuple[tuple[int, float], _Configuration, Floats] | None = None
        #: The equilibria that limit the loads' powers: the lowest of each topology and size of
        #: droop, and the heaviest of each bus.
        self._lowest: dict[tuple[bytes, int], tuple[float, Point]] = {}
        self._heaviest: list[Point] = []
        self._heaviest_loads: Floats = np.zeros(1)

    def assess(
        self,
        circuit: Circuit,
        voltages: Floats,
        names: Sequence[str],
        impedances: Sequence[Impedance],
        *,
        passive: bool,
        collapsed: bool = False,
        headroom: Callable[[], Floats] | None = None,
    ) -> Assessment:
        """Find the strongest evidence. `passive` says that the theorem holds here.

        `collapsed` says that a load cannot be supplied. `headroom` gives the amperes that each DGU
        has left below its max_current, or infinity.
        """
        here = self._configuration(circuit, impedances)
        conductance = circuit.incremental(voltages[:, None])[:, 0]
        plugged_in = here.topology.if_plugged_in(circuit, voltages, conductance)
        found = Assessment("passive") if passive else self._test(here, conductance, plugged_in)
        self._names = names
        if collapsed and not self._collapses:
            self._collapses = self._changed = True
        if here.sources.hopeless:
            pairs = zip(names, impedances, strict=True)
            self._hopeless |= {name: each for name, each in pairs if port_of(each) is None}
        self._changed |= self._envelope.add(here.sources, plugged_in)
        self._remember(here, circuit, voltages, conductance, headroom)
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
        if not self._changed or self._weakest is None:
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
            advice = advise(labels, buses, lowest, self._hopeless, high_voltage=self._high_voltage)
        points = dict.fromkeys([*(point for _, point in self._lowest.values()), *self._heaviest])
        modes = weakest.eigenvalues(conductance, _LISTED_STATES)
        return {
            "overlap": overlap,
            "collapses": self._collapses,
            "elements": element_windows(labels, least, greatest),
            "clashes": advice.clashes,
            "advice": advice.steps,
            "add_capacitance": advice.capacitance,
            "covered_power": covered_power(points, least, greatest),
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
            elif here.decays(conductance):
                return Assessment("modes")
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
        key = circuit.closed.tobytes()
        for each in self._recent:
            if each.topology.layout is not circuit.layout:
                continue
            same_lines, same_sources = each.topology.key == key, each.sources.impedances == models
            if same_lines and same_sources:
                return each
            topology = each.topology if same_lines else topology
            sources = each.sources if same_sources else sources
        topology = topology or Topology(circuit)
        made = _Configuration(circuit, topology, sources or Sources(circuit.layout, models))
        self._recent = [made, *self._recent[: KEPT - 1]]
        return made

    def _remember(
        self,
        here: _Configuration,
        circuit: Circuit,
        voltages: Floats,
        conductance: Floats,
        headroom: Callable[[], Floats] | None,
    ) -> None:
        key, height = (
            (here.topology.key, math.frexp(here.sources.stiffness)[1]),
            float(voltages.sum()),
        )
        lowest = key not in self._lowest or height < self._lowest[key][0]
        heaviest = not above(conductance, self._heaviest_loads)
        if not (lowest or heaviest):
            return
        left = headroom() if headroom else np.full(len(self._names), np.inf)
        point = Point(circuit, voltages.copy(), conductance, here.topology, here.sources, left)
        self._changed = True
        if heaviest:
            self._heaviest_loads = loads = np.minimum(self._heaviest_loads, conductance)
            held = [each for each in self._heaviest if (each.conductance == loads)[loads < 0].any()]
            self._heaviest = [point, *held[: KEPT - 1]]
        if lowest:
            self._lowest[key] = height, point
            if len(self._lowest) > KEPT:
                del self._lowest[max(self._lowest, key=lambda each: self._lowest[each][0])]


def _slowest(modes: Complexes) -> list[list[float]]:
    """Those that decay least, with one of each pair."""
    upper = modes[modes.imag >= 0]
    return [[s.real, s.imag + 0.0] for s in upper[np.argsort(-upper.real)][:_LISTED_MODES].tolist()]
