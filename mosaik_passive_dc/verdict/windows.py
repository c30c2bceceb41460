"""The windows of a grid's buses and lines: at one equilibrium, and over all that were seen.

A bus is one element: its DGUs summed with its loads. docs/stability.md has the proof.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, TypedDict

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats, Ints
from mosaik_passive_dc.control.frequency.impedance import Impedance
from mosaik_passive_dc.control.frequency.margin import NOTHING, Margin, Window, as_window, port_of
from mosaik_passive_dc.dynamics.network.circuit import Circuit, Layout
from mosaik_passive_dc.dynamics.network.linear import Pattern, Solve, components, totals

_ROWS_OF_A_KIND = 10
_NAMES = 5


class ElementWindow(TypedDict):
    """Elements with the same window, or the rest of a kind with the part that they share."""

    #: "dgu" is a bus with DGUs, summed with its loads.
    kind: Literal["line", "loads", "dgu"]
    label: str
    #: The first few lines or buses.
    names: list[str]
    count: int
    window: Window


class WindowReport(TypedDict):
    """The windows over all equilibria that were assessed."""

    overlap: Window
    elements: list[ElementWindow]
    clashes: list[str]
    advice: list[str]
    #: F by bus: with all of these added, the windows overlap.
    add_capacitance: dict[str, float]
    #: W by power load: the most that is covered, or None if nothing is.
    covered_power: dict[str, float | None]
    #: 1/s: the slowest, as [real, imaginary], at the weakest equilibrium. None for a large grid.
    modes: list[list[float]] | None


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
        """s: each bus's least and greatest τ with these loads. They cross if there is none."""
        least, greatest = np.full(len(self.margins), np.inf), np.zeros(len(self.margins))
        loads = conductance + 1j * capacitance
        for margin, buses in self._groups:
            some, places = loads[buses], np.arange(len(buses))
            if len(buses) > 8:
                some, places = np.unique(some, return_inverse=True)
            low, high = margin.bounds(some.real, some.imag)
            least[buses], greatest[buses] = low[places], high[places]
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


@functools.lru_cache(maxsize=4096)
def _in_parallel(impedances: tuple[Impedance, ...]) -> tuple[Margin | None, float]:
    ports = [port for each in impedances if (port := port_of(each)) is not None]
    if len(ports) < len(impedances):
        return None, 0.0
    margin = Margin.total([port.margin for port in ports] or [NOTHING])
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
        bounds = line_bounds(layout)
        #: s: the least τ of the closed lines, and of all.
        self.least_closed = float(bounds[self.closed].max(initial=0))
        self.least = float(bounds.max(initial=0))
        #: The buses that no closed lines join to a DGU.
        self.unfed: Bools = np.bincount(self._islands[layout.dgu_bus], None, layout.size) == 0
        self.unfed = self.unfed[self._islands]
        self._any_unfed = bool(self.unfed.any())

    @functools.cached_property
    def entries(self) -> tuple[Ints, Ints, Floats]:
        """The rows, columns and values of the lines' DC nodal matrix."""
        layout = self.layout
        first, second = layout.from_bus[self.closed], layout.to_bus[self.closed]
        siemens = 1 / np.maximum(layout.resistance[self.closed], 1e-9)
        return (
            np.concatenate([first, second, first, second]),
            np.concatenate([first, second, second, first]),
            np.concatenate([siemens, siemens, -siemens, -siemens]),
        )

    def solver(self, shunt: Floats) -> Solve:
        """For the DC nodal matrix with these conductances at the buses."""
        return self._pattern.factorise(np.append(shunt, self.entries[2]))

    def dc_floor(self, shunt: Floats) -> Floats | None:
        """S: lower conductances that still meet the DC condition, or None if these do not.

        The matrix has no positive entry off its diagonal. So it is positive definite exactly if
        one ampere into each bus raises every voltage.
        """
        if shunt.min() >= 0:
            return np.zeros(len(shunt))
        # An island with nothing negative is semidefinite at worst, which lets no mode grow.
        safe = totals(self._islands, shunt < 0, len(shunt))[self._islands] == 0
        try:
            rise = self.solver(shunt + safe)(np.ones(len(shunt)))
        except np.linalg.LinAlgError:
            return None
        return np.where(safe, 0.0, shunt - 0.999 / rise) if rise.min() > 0 else None

    def if_plugged_in(self, circuit: Circuit, voltages: Floats, conductance: Floats) -> Floats:
        """S: `conductance`, but with power loads that wait behind open lines as if they were fed.

        They are counted at the highest voltage that lines could join them to.
        """
        if not self._any_unfed:
            return conductance
        layout, highest = self.layout, np.zeros(len(voltages))
        np.maximum.at(highest, self._regions, voltages)
        volts = highest[self._regions][layout.load_bus]
        waiting = self.unfed[layout.load_bus] & (volts > layout.min_voltage)
        slopes = np.divide(circuit.power, volts**2, out=np.zeros(len(volts)), where=waiting)
        fed = totals(layout.load_bus, circuit.conductance - slopes, layout.size)
        return np.where(self.unfed, np.minimum(conductance, fed), conductance)

    @functools.cached_property
    def _regions(self) -> Ints:
        return components(self.layout.size, self.layout.from_bus, self.layout.to_bus)

    @functools.cached_property
    def _pattern(self) -> Pattern:
        (rows, columns, _), every = self.entries, np.arange(self.layout.size)
        return Pattern(np.append(every, rows), np.append(every, columns), len(every))


@dataclass(frozen=True, eq=False)
class Point:
    """An equilibrium."""

    circuit: Circuit
    voltages: Floats
    #: S: the loads' incremental conductance at each bus.
    conductance: Floats
    topology: Topology
    sources: Sources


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
        if least in self._floors and (conductance >= self._floors[least]).all():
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
        shunt = conductance + self.sources.conductance
        if (shunt >= self._dc_floor).all():
            return True
        if (floor := self.topology.dc_floor(shunt)) is not None:
            self._dc_floor = floor
        return floor is not None


class Envelope:
    """Each bus at its worst over all equilibria, in memory that does not grow with their number."""

    def __init__(self, sources: Sources) -> None:
        self._sources = sources
        #: S: the lowest conductance since the bus's DGUs last changed.
        self._lowest = np.full(len(sources.margins), np.inf)
        #: The margin before that, with the conductance in it.
        self._before: dict[int, Margin | None] = {}

    def add(self, sources: Sources, conductance: Floats) -> bool:
        """Take in an equilibrium. Return whether it may be the worst so far for some bus."""
        if sources is not self._sources:
            pairs = zip(self._sources.margins, sources.margins, strict=True)
            for bus, (old, new) in enumerate(pairs):
                if old is not new:
                    self._before[bus], self._lowest[bus] = self._so_far(bus), np.inf
            self._sources = sources
        lower = bool((conductance < self._lowest).any())
        if lower:
            self._lowest = np.minimum(self._lowest, conductance)
        return lower

    def worst(self) -> tuple[Buses, Floats]:
        """The buses, and the conductances to go with them."""
        if not self._before:
            return self._sources, self._lowest
        margins, conductance = list(self._sources.margins), self._lowest.copy()
        for bus in self._before:
            margins[bus], conductance[bus] = self._so_far(bus), 0.0
        return Buses(margins), conductance

    def _so_far(self, bus: int) -> Margin | None:
        now, before = self._sources.margins[bus], self._before.get(bus, NOTHING)
        if now is None or before is None:
            return None
        now = now.shifted(float(self._lowest[bus]))
        return now.least(before) if bus in self._before else now


class Labels:
    """Names buses by what is on them."""

    def __init__(self, layout: Layout, dgus: Sequence[str]) -> None:
        self.layout, self._dgus = layout, dgus

    def bus(self, bus: int) -> str:
        """Such as "battery and solar at storage"."""
        layout = self.layout
        names = [self._dgus[k] for k in np.flatnonzero(layout.dgu_bus == bus).tolist()]
        names += [layout.load_name(k) for k in np.flatnonzero(layout.load_bus == bus)[:-1].tolist()]
        return f"{listed(names)} at {layout.buses[bus]}" if names else layout.buses[bus]

    def line(self, line: int) -> str:
        """Its name."""
        return self.layout.lines[line].name


def listed(items: Sequence[str], most: int = 3) -> str:
    """Such as "a, b and 5 more"."""
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def element_windows(labels: Labels, least: Floats, greatest: Floats) -> list[ElementWindow]:
    """The buses' and lines' windows in a bounded number of rows, the tightest of a kind first."""
    layout, lines = labels.layout, line_bounds(labels.layout)
    has_dgu = np.bincount(layout.dgu_bus, minlength=layout.size) > 0
    has_load = np.bincount(layout.load_bus, minlength=layout.size) > 1
    loaded = ~has_dgu & (has_load | np.isfinite(greatest))
    return [
        *_rows("dgu", labels, np.flatnonzero(has_dgu), least, greatest),
        *_rows("loads", labels, np.flatnonzero(loaded), least, greatest),
        *_rows("line", labels, np.arange(len(lines)), lines, np.full(len(lines), np.inf)),
    ]


def _rows(
    kind: Literal["line", "loads", "dgu"],
    labels: Labels,
    members: Ints,
    least: Floats,
    greatest: Floats,
) -> Iterable[ElementWindow]:
    if not len(members):
        return
    # Bounds within a thousandth count as equal.
    low, high = (
        np.round(1e3 * np.log(each[members].clip(1e-30, 1e30))) for each in (least, greatest)
    )
    empty = (least > greatest)[members] | np.isinf(least[members])
    rank = np.unique(np.where(empty, -1e12, 1e6 * high - low), return_inverse=True)[1]
    rank = np.minimum(rank, _ROWS_OF_A_KIND - 1)
    layout = labels.layout
    for row in range(rank.max() + 1):
        some = members[rank == row]
        first = some[:_NAMES].tolist()
        label = labels.line(first[0]) if kind == "line" else labels.bus(first[0])
        yield {
            "kind": kind,
            "label": label + f" (and {len(some) - 1} more)" * (len(some) > 1),
            "names": [labels.line(k) if kind == "line" else layout.buses[k] for k in first],
            "count": len(some),
            "window": as_window(float(least[some].max()), float(greatest[some].min())),
        }
