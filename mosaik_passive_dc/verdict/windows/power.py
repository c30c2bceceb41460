"""The largest power of each load that the windows cover."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats, Ints
from mosaik_passive_dc.control.frequency.margin import port_of
from mosaik_passive_dc.control.rounding import rounded
from mosaik_passive_dc.devices.loads import Demand, Tangent
from mosaik_passive_dc.nodal.load_flow import LinearNetwork, NonlinearLoads, load_flow
from mosaik_passive_dc.verdict.windows.advice import (
    JUST_OVER,
    LONGEST_TAU,
    SHORTEST_TAU,
    needed_tau,
)
from mosaik_passive_dc.verdict.windows.topology import LinearisedGrid

#: Up to this many buses, a covered power is found with the load flow that it causes.
_FLOW_BUSES = 40
#: Where the DGUs are this much softer than elsewhere in the scenario, limits hold them all.
_ALL_LIMITED = 0.01
#: A power is lowered by this factor before it is rounded down, to be safe from rounding errors.
_SAFETY = 0.9999
#: The bisection spans this ratio of powers, and so many halvings bring that to under 0.1 %.
_SPAN, _BISECTIONS = 1e-8, 15
#: Each load flow gets so many iterations to settle within this part of the load's voltage.
_ITERATIONS, _TOLERANCE = 12, 1e-6
#: S: at each bus, this keeps an island of current sources from making the matrix singular.
_LEAK = 1e-12
#: From a collapsed state, the load flow starts at this many times the highest min_voltage. That
#: is twice the setpoint by default, and so above the operating point.
_RESTART = 4
#: The estimate tries so many τ over this range in s, and the starts of so many buses' windows.
_TRIED_TAUS, _TRIED_RANGE, _TRIED_STARTS = 24, (1e-6, 10.0), 5


@dataclasses.dataclass(frozen=True, eq=False)
class CriticalCase:
    """An equilibrium that may limit the loads' powers."""

    grid: LinearisedGrid
    #: A: how much more each DGU can give before it meets its max_current.
    headroom: Floats
    #: Whether passivity or the windows cover it as it is, with no load that cannot be supplied.
    covered: bool

    def under_min_voltage(self) -> Bools:
        """For each load, whether it acts as a resistor here."""
        layout = self.grid.circuit.layout
        return self.grid.voltages[layout.load_bus] <= layout.min_voltage

    def allowed_sags(self) -> Floats:
        """V: how far each bus may sag before a DGU on it meets its max_current."""
        sags, bus = np.full(len(self.grid.voltages), np.inf), self.grid.circuit.layout.dgu_bus
        for k in np.flatnonzero(np.isfinite(self.headroom)).tolist():
            port = port_of(self.grid.sources.impedances[k])
            if port is not None and port.conductance > 0:
                sags[bus[k]] = min(sags[bus[k]], self.headroom[k] / port.conductance)
        return sags


def covered_power(
    cases: Sequence[CriticalCase], least: Floats, greatest: Floats
) -> dict[str, float | None]:
    """W: for each power load, the most that the windows cover in all of these cases.

    The other loads stay as they are. Those that clash already are left to their own advice.
    `least` and `greatest` bound the buses' windows. It is a small-signal figure: a step to that
    power may still make the load collapse.
    """
    layout = cases[0].grid.circuit.layout
    stiffest = max(case.grid.sources.stiffness for case in cases)
    clashing = greatest < needed_tau(layout, least, greatest)
    limits = np.full(len(layout.load_bus), np.inf)
    proven = np.zeros(len(limits))
    for case in cases:
        if case.covered:
            proven = np.maximum(proven, case.grid.circuit.power * ~case.under_min_voltage())
    for case in cases:
        circuit, _, conductance, topology, sources = case.grid
        loads = np.flatnonzero((circuit.power > 0) & ~topology.unfed[layout.load_bus])
        if not len(loads) or sources.stiffness < _ALL_LIMITED * stiffest:
            continue
        ignored = clashing & (conductance < 0)
        covered: Floats
        if sources.without_window or math.isinf(topology.least_tau):
            covered = np.zeros(len(loads))
        elif layout.size <= _FLOW_BUSES:
            covered = _Bisection(case, loads, ignored).largest_powers()
        else:
            covered = _estimate(case, loads, ignored)
        # A fault that holds a load down at any power says nothing about its power.
        covered[case.under_min_voltage()[loads] & (case.covered | (covered == 0))] = np.inf
        if case.covered:  # The verdict has covered the proven powers, if only in other cases.
            covered = np.maximum(covered, proven[loads])
        limits[loads] = np.minimum(limits[loads], covered)

    loads = np.flatnonzero(np.isfinite(limits))
    # Rounding to digits is slow, and in single precision a large grid has few distinct values.
    distinct, places = np.unique(limits[loads].astype(np.float32), return_inverse=True)
    safe = np.array([rounded(_SAFETY * value, up=False) for value in distinct.tolist()])[places]
    watts = np.where(limits[loads] >= proven[loads], np.maximum(safe, proven[loads]), safe)
    return {
        layout.load_name(k): w or None for k, w in zip(loads.tolist(), watts.tolist(), strict=True)
    }


class _Bisection:
    """Tries powers for all `loads` side by side: in each column, one of them has another power.

    The DGUs keep their linearisation, so the load flow is solved for the changes of the voltages.
    """

    def __init__(self, case: CriticalCase, loads: Ints, ignored: Bools) -> None:
        """The windows of the `ignored` buses count only for their own loads."""
        self._grid = grid = case.grid
        circuit, topology = grid.circuit, grid.topology
        layout, sinks = circuit.layout, circuit.sinks
        self._loads, self._bus = loads, layout.load_bus[loads]
        self._allowed_sags = case.allowed_sags()[:, None]
        #: For each sink and column, whether it is the one that is tried.
        self._tried = sinks.loads[:, None] == loads
        #: For each column and bus, whether its window has to overlap the others.
        self._counted = ~ignored | (self._bus[:, None] == np.arange(layout.size))
        #: V and A: each sink at the equilibrium.
        self._voltage = grid.voltages[sinks.bus, None]
        self._current = sinks.drawn(self._voltage)

        # A bus that no DGU feeds is tied to its voltage by 1 S more than its loads take away.
        tie = np.where(topology.unfed, 1 - np.minimum(grid.conductance, 0), 0.0)
        shunt = grid.sources.conductance + circuit.shunt + tie + _LEAK
        entries = topology.matrix.entries(shunt, admittances=topology.conductance)
        self._network = LinearNetwork(topology.matrix, entries, np.zeros(layout.size))

    def largest_powers(self) -> Floats:
        """W: for each load, the most that is covered, or 0."""
        grid, circuit = self._grid, self._grid.circuit
        start, min_voltage = grid.voltages, circuit.layout.min_voltage[self._loads]
        if (grid.voltages[self._bus] <= min_voltage).any():
            start = np.maximum(
                start, np.where(grid.topology.unfed, 0, _RESTART * min_voltage.max())
            )
        changes = np.repeat((start - grid.voltages)[:, None], len(self._loads), axis=1)

        # No load can get more than all sources give into a short, and all other loads give up.
        stiffness = grid.sources.stiffness + circuit.shunt.sum()
        high = np.full(len(self._loads), stiffness * start.max() ** 2 + np.abs(circuit.power).sum())
        low, largest = _SPAN * high, np.zeros(len(self._loads))
        for _ in range(_BISECTIONS):
            middle = np.sqrt(low * high)
            try:
                covered, solved = self._try(middle, changes)
            except np.linalg.LinAlgError:
                break
            low = np.where(covered, middle, low)
            high = np.where(covered, high, middle)
            largest[covered] = middle[covered]
            # A covered power's voltages lie above those of any higher power, so they are a start.
            changes[:, covered] = solved[:, covered]
        return largest

    def _try(self, powers: Floats, start: Floats) -> tuple[Bools, Floats]:
        """Whether each of these powers is covered, and the changes of the bus voltages."""
        grid, circuit = self._grid, self._grid.circuit
        power = np.where(self._tried, powers, circuit.sinks.power)
        sinks = dataclasses.replace(circuit.sinks, power=power)

        def tangent(change: Floats) -> Tangent:
            voltage = self._voltage + change
            return Tangent.through(
                change, sinks.drawn(voltage) - self._current, sinks.slope(voltage)
            )

        collapse = np.where(self._tried, sinks.min_voltage - self._voltage, -np.inf)
        own_voltage = grid.voltages[self._bus] + start[self._bus, np.arange(len(powers))]
        changes, converged = load_flow(
            self._network,
            NonlinearLoads(sinks.bus, tangent, collapse),
            start[sinks.bus],
            _TOLERANCE * own_voltage,
            _ITERATIONS,
        )
        slopes = circuit.sink_sum @ sinks.slope(self._voltage + changes[sinks.bus])
        least, greatest = grid.sources.bounds(circuit.shunt + slopes.T, circuit.layout.capacitance)
        low = least.max(axis=1, where=self._counted, initial=grid.topology.least_tau)
        high = greatest.min(axis=1, where=self._counted, initial=LONGEST_TAU)
        within_limits = (-changes <= self._allowed_sags).all(axis=0)
        return converged & (low <= high) & within_limits, changes


def _estimate(case: CriticalCase, loads: Ints, ignored: Bools) -> Floats:
    """W, in one solve: a bus is taken to sag as if every power load rose with its own."""
    circuit, voltages, conductance, topology, sources = case.grid
    layout, nothing = circuit.layout, np.zeros(len(loads))
    bus = layout.load_bus[loads]
    floors = _floors(case.grid)
    suitable = ((conductance >= floors) | ignored).all(axis=1)

    # Each bus's sag per ampere, if that is drawn at every bus with a power load.
    shunt = np.where(topology.unfed, 1.0, sources.conductance + conductance)
    drawn = np.zeros(layout.size)
    drawn[bus] = 1.0
    try:
        sag = topology.solver(shunt, topology.conductance)(drawn)
    except np.linalg.LinAlgError:
        return nothing
    ohms, volts, power = sag[bus], voltages[bus], circuit.power[loads]
    if not suitable.any() or ohms.min() <= 0 or (volts <= layout.min_voltage[loads]).any():
        return nothing

    # These are values of P/V²: the present one, and the most that the windows cover. Half of 1/R
    # keeps the load clear of voltage collapse.
    now = -Demand(0.0, power).slope(volts)
    most = now + conductance[bus] - floors[suitable].min(axis=0)[bus]
    most = most.clip(0, np.maximum(now, 0.5 / ohms))
    sagged = volts * np.minimum((1 + ohms * now) / (1 + ohms * most), 1)
    limits = np.where(most >= now, np.maximum(most * sagged**2, power), most * sagged**2)

    # Each load may draw so many amperes more before the first DGU meets its max_current.
    amperes = (case.allowed_sags()[sag > 0] / sag[sag > 0]).min()
    covered: Floats = np.minimum(limits, power + amperes * sagged / (1 + ohms * now))
    return covered


def _floors(grid: LinearisedGrid) -> Floats:
    """S: the least conductance of each bus, with a row for each of some τ that suit the lines."""
    capacitance = grid.circuit.layout.capacitance
    shortest = min(max(grid.topology.least_tau, SHORTEST_TAU), LONGEST_TAU)
    least, greatest = grid.sources.bounds(grid.conductance, capacitance)
    starts = np.unique(least[(least > shortest) & (least <= greatest) & (least < LONGEST_TAU)])
    low, high = (max(shortest, end) for end in _TRIED_RANGE)
    spread = np.geomspace(low, high, _TRIED_TAUS)
    taus = np.concatenate([[shortest, LONGEST_TAU], starts[-_TRIED_STARTS:], spread])
    return grid.sources.floors(taus * JUST_OVER, capacitance)
