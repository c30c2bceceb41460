"""The windows of a grid's buses and lines: at one equilibrium, and over all that were seen.

A bus is one element: its DGUs summed with its loads.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats, Ints
from mosaik_passive_dc.control.frequency.impedance import Impedance
from mosaik_passive_dc.control.frequency.margin import _NOTHING, Margin, as_window, port_of
from mosaik_passive_dc.nodal.circuit import Circuit, Layout
from mosaik_passive_dc.nodal.linear import Pattern, Solve, totals

#: So many topologies, regimes and critical equilibria are remembered.
KEPT = 8


class Buses:
    """Each bus's margin without its loads. None stands for a source that has no window."""

    def __init__(self, margins: Sequence[Margin | None]) -> None:
        self.margins = margins
        sharing: dict[Margin | None, list[int]] = {}
        for bus, margin in enumerate(margins):
            sharing.setdefault(margin, []).append(bus)
        self.hopeless = sharing.get(None, [])
        self._groups = [(each, np.array(buses)) for each, buses in sharing.items() if each]

    def bounds(self, conductance: Floats, capacitance: Floats) -> tuple[Floats, Floats]:
        """s: each bus's least and greatest τ, for rows of loads. They cross if there is none."""
        loads = conductance + 1j * capacitance
        least, greatest = np.full(loads.shape, np.inf), np.zeros(loads.shape)
        for margin, buses in self._groups:
            some = loads[..., buses]
            unlike, places = some.ravel(), np.arange(some.size)
            if len(buses) > 8:
                unlike, places = np.unique(unlike, return_inverse=True)
            low, high = margin.bounds(unlike.real, unlike.imag)
            shaped = places.reshape(some.shape)
            least[..., buses], greatest[..., buses] = low[shaped], high[shaped]
        return least, greatest

    def spare(self, taus: Floats) -> Floats:
        """F: the margins, with a row for each τ."""
        spare = np.full((len(taus), len(self.margins)), -np.inf)
        for margin, buses in self._groups:
            spare[:, buses] = margin.at(taus)[:, None]
        return spare

    def floors(self, taus: Floats, capacitance: Floats) -> Floats:
        """S: the least conductance that each bus may have, with a row for each τ above 0."""
        return -(self.spare(taus) + capacitance) / taus[:, None]


class Sources(Buses):
    """The DGUs of a grid, each in one regime."""

    def __init__(self, layout: Layout, impedances: Sequence[Impedance]) -> None:
        present: list[tuple[Impedance, ...]] = [()] * layout.size
        for bus, impedance in zip(layout.dgu_bus.tolist(), impedances, strict=True):
            present[bus] += (impedance,)
        sums = [_in_parallel(each) for each in present]
        super().__init__([margin for margin, _ in sums])
        self.impedances = impedances
        #: S: their Y(0) at each bus.
        self.conductance = np.array([conductance for _, conductance in sums])
        self.stiffness = float(np.abs(self.conductance).sum())


@functools.lru_cache(maxsize=4096)
def _in_parallel(impedances: tuple[Impedance, ...]) -> tuple[Margin | None, float]:
    ports = [port for each in impedances if (port := port_of(each)) is not None]
    if len(ports) < len(impedances):
        return None, 0.0
    margin = Margin.total([port.margin for port in ports] or [_NOTHING])
    return margin, sum(port.conductance for port in ports)


def line_bounds(layout: Layout) -> Floats:
    """s: each line's least τ. It is infinite without resistance."""
    ohms = layout.resistance
    bounds = np.full(len(ohms), np.inf)
    np.divide(layout.inductance, ohms, out=bounds, where=ohms > 0)
    return bounds


class Topology:
    """What follows from the breakers alone."""

    def __init__(self, circuit: Circuit) -> None:
        self.layout = layout = circuit.layout
        self.closed, self._islands = circuit.closed, circuit.islands
        self.key = self.closed.tobytes()
        bounds = line_bounds(layout)
        #: s: the least τ of the closed lines, and of all.
        self.least_closed = float(bounds[self.closed].max(initial=0))
        self.least = float(bounds.max(initial=0))
        #: The buses that no closed lines join to a DGU.
        self.unfed: Bools = np.bincount(self._islands[layout.dgu_bus], None, layout.size) == 0
        self.unfed = self.unfed[self._islands]
        self._any_unfed = bool(self.unfed.any())

    @functools.cached_property
    def siemens(self) -> Floats:
        """The closed lines' conductances at DC."""
        siemens: Floats = 1 / np.maximum(self.layout.resistance[self.closed], 1e-9)
        return siemens

    @functools.cached_property
    def ends(self) -> Ints:
        """The closed lines' buses, in two rows."""
        return np.array([self.layout.from_bus, self.layout.to_bus])[:, self.closed]

    def solver(self, shunt: Floats, series: Floats) -> Solve:
        """For the nodal matrix with these conductances at the buses and in the closed lines."""
        return self._pattern.factorise(np.concatenate([shunt, series, series, -series, -series]))

    def spare(self, shunt: Floats, series: Floats) -> Floats | None:
        """What each bus can lose before that matrix is indefinite, or None if it is already.

        The matrix has no positive entry off its diagonal. So it is positive definite exactly if
        one ampere into each bus raises every voltage.
        """
        if shunt.min() >= 0:
            return shunt
        # An island with nothing negative is semidefinite at worst, which lets no mode grow.
        safe = totals(self._islands, shunt < 0, len(shunt))[self._islands] == 0
        try:
            rise = self.solver(shunt + safe, series)(np.ones(len(shunt)))
        except np.linalg.LinAlgError:
            return None
        return np.where(safe, shunt, 0.999 / rise) if rise.min() > 0 else None

    def if_plugged_in(self, circuit: Circuit, voltages: Floats, conductance: Floats) -> Floats:
        """S: `conductance`, but with power loads that wait behind open lines as if they were fed.

        They are counted at the highest voltage that lines could join them to.
        """
        if not self._any_unfed:
            return conductance
        layout, highest = self.layout, np.zeros(len(voltages))
        np.maximum.at(highest, layout.region, voltages)
        volts = highest[layout.region][layout.load_bus]
        waiting = self.unfed[layout.load_bus] & (volts > layout.min_voltage)
        slopes = np.divide(circuit.power, volts**2, out=np.zeros(len(volts)), where=waiting)
        fed = totals(layout.load_bus, circuit.conductance - slopes, layout.size)
        return np.where(self.unfed, np.minimum(conductance, fed), conductance)

    @functools.cached_property
    def _pattern(self) -> Pattern:
        ends, every = self.ends, np.arange(self.layout.size)
        rows, columns = (np.concatenate([every, *ends, *other]) for other in (ends, ends[::-1]))
        return Pattern(rows, columns, len(every))


@dataclass(frozen=True, eq=False)
class Point:
    """An equilibrium."""

    circuit: Circuit
    voltages: Floats
    #: S: the loads' incremental conductance at each bus.
    conductance: Floats
    topology: Topology
    sources: Sources
    #: A: how much more each DGU can give before it meets its max_current.
    headroom: Floats


def above(values: Floats, floor: Floats) -> bool:
    """Whether none is below its floor. This is three times faster than `all` on a few values."""
    return bool(np.count_nonzero(values >= floor) == len(values))


class Cover:
    """Whether the windows cover one topology with its DGUs, at changing loads.

    The last τ and the last proof of the DC condition each leave a floor for the conductances.
    While the loads stay above both, there is nothing to compute.
    """

    def __init__(self, topology: Topology, sources: Sources) -> None:
        self.topology, self.sources = topology, sources
        self._dc_floor = np.full(topology.layout.size, np.inf)
        self._floors: dict[float, Floats] = {}

    def overlap(self, conductance: Floats, least: float) -> bool:
        """Whether the buses' windows have a finite τ of `least` or more in common."""
        if least in self._floors and above(conductance, self._floors[least]):
            return True
        capacitance = self.topology.layout.capacitance
        lows, highs = self.sources.bounds(conductance, capacitance)
        low, high = max(least, float(lows.max())), float(highs.min())
        if as_window(low, high) is None:
            return False
        if high > 0:
            tau = math.sqrt(low * min(high, 4 * low)) or min(high / 2, 1e-3)
            self._floors[least] = self.sources.floors(np.array([tau]), capacitance)[0]
        return True

    def high_voltage(self, conductance: Floats) -> bool:
        """The DC condition."""
        if above(conductance, self._dc_floor):
            return True
        spare = self.topology.spare(conductance + self.sources.conductance, self.topology.siemens)
        if spare is not None:
            self._dc_floor = conductance - spare
        return spare is not None


class Envelope:
    """Each bus at its worst over all equilibria, in memory that does not grow with their number."""

    def __init__(self) -> None:
        #: S: the lowest conductances beside each of the latest sets of sources.
        self._lowest: dict[Sources, Floats] = {}
        #: By bus: a margin and a conductance that together stand for all earlier sets.
        self._earlier: dict[int, tuple[Margin | None, float]] = {}

    def add(self, sources: Sources, conductance: Floats) -> bool:
        """Take in an equilibrium. Return whether it may be the worst so far for some bus."""
        lowest = self._lowest.get(sources)
        if lowest is not None and above(conductance, lowest):
            return False
        self._lowest[sources] = conductance if lowest is None else np.minimum(lowest, conductance)
        if len(self._lowest) > KEPT:
            oldest = next(iter(self._lowest))
            _fold(self._earlier, oldest, self._lowest.pop(oldest))
        return True

    def worst(self) -> tuple[Buses, Floats]:
        """The buses, and the conductances to go with them."""
        worst = dict(self._earlier)
        for sources, lowest in self._lowest.items():
            _fold(worst, sources, lowest)
        margins, conductances = zip(*worst.values(), strict=True)
        return Buses(margins), np.array(conductances)


def _fold(worst: dict[int, tuple[Margin | None, float]], sources: Sources, lowest: Floats) -> None:
    for bus, (new, conductance) in enumerate(zip(sources.margins, lowest.tolist(), strict=True)):
        old, before = worst.get(bus, (new, conductance))
        if old is new:
            worst[bus] = new, min(before, conductance)
        elif old is None or new is None:
            worst[bus] = None, 0.0
        else:
            worst[bus] = old.shifted(before - conductance).least(new), conductance
