"""The DC operating point of the network with the DGUs' characteristics."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from networkx.utils import UnionFind

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.devices.loads import Sinks, Tangent
from mosaik_passive_dc.dynamics.network.start import Point
from mosaik_passive_dc.nodal.circuit import Circuit, Layout
from mosaik_passive_dc.nodal.linear import totals
from mosaik_passive_dc.nodal.load_flow import NonlinearLoads, load_flow
from mosaik_passive_dc.nodal.matrix import NodalMatrix
from mosaik_passive_dc.verdict.piecewise import CurtailableGeneration, PiecewiseNetwork, Supply
from mosaik_passive_dc.verdict.source_curves import NoEquilibriumError, SourceCurves

#: The node at the other end of every DGU.
_GROUND = -1
#: A load below this part of its min_voltage is cut off, not overloaded.
_DEAD = 1e-9


class Equilibrium(NamedTuple):
    """An operating point."""

    point: Point
    #: Which load cannot be supplied, if one has sunk below its min_voltage for that reason.
    shortfall: str | None
    #: The buses of islands that live on generation alone.
    generating: Bools


class _Method(NamedTuple):
    """How a load flow treats the loads."""

    #: Whether they draw what they ask for at any voltage, as if they had no min_voltage.
    as_asked: bool
    #: It has converged when no load moves by this part of the voltage level.
    tolerance: float
    iterations: int


#: This converges quadratically, to the highest solution if there is one.
_NEWTON = _Method(as_asked=True, tolerance=1e-8, iterations=100)
#: Each load is the resistor that draws its current at the last voltage. This also finds a collapsed
#: state, but converges only linearly, so it needs a finer tolerance and many more iterations.
_RESISTORS = _Method(as_asked=False, tolerance=1e-11, iterations=3000)


class Equilibria:
    """Finds the operating points of one grid."""

    def __init__(self, layout: Layout, curves: SourceCurves) -> None:
        self._curves = curves
        self._matrix = NodalMatrix(layout.size, branches=layout.ends, sources=layout.dgu_bus)
        of_dgus = totals(layout.dgu_bus, 1 / curves.ports.elastances, layout.size)
        #: F: at each bus, with its DGUs'.
        self.capacitance = layout.capacitance + of_dgus

    def find(
        self, circuit: Circuit, voltages: Floats | None = None, near: Point | None = None
    ) -> Equilibrium:
        """Find the high-voltage operating point, starting from one `near` it if that is given.

        An island with only capacitors keeps the charge that it has at `voltages`.
        """
        self._curves.refresh()
        present = np.zeros(circuit.layout.size) if voltages is None else voltages
        supply = Supply(circuit, self._curves, self.capacitance, present)
        point = self._load_flow(supply, _NEWTON, near)[0] if near else None
        if point is None or not _above_min_voltage(supply, point):
            _refuse_lossless_loops(supply)
            point = self._load_flow(supply, _NEWTON)[0]
        if point is not None and _above_min_voltage(supply, point):
            return Equilibrium(point, None, supply.generating)

        overloaded = point is None
        point, misses = self._load_flow(supply, _RESISTORS)
        if point is None:
            raise _no_equilibrium(supply, misses)
        shortfall = _shortfall(circuit, point) if overloaded else None
        return Equilibrium(point, shortfall, supply.generating)

    def _load_flow(
        self, supply: Supply, method: _Method, near: Point | None = None
    ) -> tuple[Point | None, Floats]:
        """The solution if it converges, and by how many volts each DGU misses its curve."""
        sinks, tolerance = supply.circuit.sinks, method.tolerance * supply.level
        waves, voltages = _start(supply, near)
        generation = None
        if sinks.curtails:
            generation = CurtailableGeneration(
                sinks.only(sinks.curtailable),
                supply.supplied[sinks.curtailable],
                above_min_voltage=method.as_asked,
            )
        points = np.append(waves, voltages[sinks.curtailable])
        network = PiecewiseNetwork(
            self._matrix, supply, generation, points, tolerance, method.iterations
        )
        others = supply.supplied & ~sinks.curtailable
        if method.as_asked:
            loads = _as_asked(sinks.only(others), supply.generator[others])
        else:
            loads = _as_resistors(sinks.only(others))
        try:
            flow = load_flow(network, loads, voltages[others], tolerance, method.iterations)
        except np.linalg.LinAlgError:
            return None, network.misses
        unknowns, dgus = flow.unknowns[:, 0], len(waves)
        point = Point(unknowns[:-dgus], unknowns[-dgus:]) if flow.converged[0] else None
        return point, network.misses


def _as_asked(sinks: Sinks, generator: Bools) -> NonlinearLoads:
    # Generation may start below its min_voltage, and still raise its island from there.
    floor = np.where(generator[:, None], sinks.min_voltage, -np.inf)
    return NonlinearLoads(sinks.bus, sinks.demand.tangent, floor=floor)


def _as_resistors(sinks: Sinks) -> NonlinearLoads:
    def tangent(voltage: Floats) -> Tangent:
        return Tangent.through(voltage, sinks.drawn(voltage), sinks.rising_slope(voltage))

    return NonlinearLoads(sinks.bus, tangent, collapse_voltage=None)


def _start(supply: Supply, near: Point | None) -> tuple[Floats, Floats]:
    """The DGUs' waves and the sinks' voltages to start from: `near`, or else those of no load."""
    circuit, curves, sinks = supply.circuit, supply.curves, supply.circuit.sinks
    high = np.maximum(supply.scale[sinks.bus, None], 2 * sinks.min_voltage)
    if near:
        voltages = near.state[sinks.bus, None]
        return near.waves(circuit), np.where(voltages > 0, voltages, high)
    # A DGU that cannot deliver stays where it is.
    present = supply.present[circuit.layout.dgu_bus]
    return np.where(curves.delivering, curves.ports.levels, present), high


def _above_min_voltage(supply: Supply, point: Point) -> bool:
    """Whether every load that has a supply is above its min_voltage."""
    sinks = supply.circuit.sinks
    return bool((point.state[sinks.bus] >= sinks.min_voltage[:, 0])[supply.supplied].all())


def _refuse_lossless_loops(supply: Supply) -> None:
    """A loop without any resistance has no defined steady current."""
    circuit, layout, curves = supply.circuit, supply.circuit.layout, supply.curves
    gain = curves.tangents(_start(supply, None)[0])[0]
    branches = [
        (layout.lines[k].name, "resistance", int(layout.from_bus[k]), int(layout.to_bus[k]))
        for k in np.flatnonzero(circuit.closed & (layout.resistance == 0)).tolist()
    ]
    branches += [
        (curves.names[k], "virtual_resistance", int(layout.dgu_bus[k]), _GROUND)
        for k in np.flatnonzero(gain == 0).tolist()
    ]
    joined = UnionFind()
    for name, key, first, second in branches:
        if joined[first] == joined[second]:
            raise NoEquilibriumError(
                f"{name}: {key} = 0 closes a loop without resistance at {layout.buses[first]}, "
                "so its steady current is undefined; give it a value above 0"
            )
        joined.union(first, second)


def _no_equilibrium(supply: Supply, misses: Floats) -> NoEquilibriumError:
    """The error for a load flow that does not converge, which names the likeliest cause."""
    layout, sinks = supply.circuit.layout, supply.circuit.sinks
    if not len(sinks.loads):
        name = supply.curves.names[int(misses.argmax())]
        return NoEquilibriumError(f"{name}: no operating point within its limits; widen them")
    return NoEquilibriumError(
        f"{layout.load_name(sinks.loads[np.abs(sinks.power).argmax()])}: the load cannot be "
        "supplied, as the grid is at the edge of voltage collapse; lower the load or the "
        "resistances"
    )


def _shortfall(circuit: Circuit, point: Point) -> str | None:
    """The message for the largest load that has collapsed, if any has."""
    sinks, layout = circuit.sinks, circuit.layout
    voltages = point.state[sinks.bus]
    level = voltages / sinks.min_voltage[:, 0]
    demand = sinks.demand.watts(sinks.min_voltage)[:, 0]
    collapsed = np.flatnonzero((demand > 0) & (level < 1) & (np.abs(level) > _DEAD))
    if not len(collapsed):
        return None
    k = collapsed[demand[collapsed].argmax()]
    keys = {"power": sinks.power[k, 0], "current": sinks.current[k, 0]}
    asked = " and ".join(f"{key} = {value:g}" for key, value in keys.items() if value)
    return (
        f"{layout.load_name(sinks.loads[k])}: {asked} cannot be supplied at "
        f"{layout.buses[sinks.bus[k]]}, which collapses to {voltages[k]:.3g} V; lower the load or "
        "the resistances"
    )
