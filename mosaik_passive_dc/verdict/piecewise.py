"""The network of a load flow whose sources have curves with kinks.

DGUs with limits and generation with a max_voltage have such curves. All of them rise, so there is
one solution for any tangents of the other loads, and Newton's method with a step limit finds it.
"""

from __future__ import annotations

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats, within
from mosaik_passive_dc.devices.loads import Sinks, Tangent
from mosaik_passive_dc.dynamics.exchange.messages import WAVE_RESISTANCE
from mosaik_passive_dc.nodal.circuit import Circuit
from mosaik_passive_dc.nodal.linear import totals
from mosaik_passive_dc.nodal.load_flow import LinearNetwork, LinearSolution
from mosaik_passive_dc.nodal.matrix import NodalMatrix
from mosaik_passive_dc.verdict.source_curves import NoEquilibriumError, SourceCurves

#: An island that reaches this many times its level has no equilibrium.
_ENDLESS = 1e4
#: S: above its max_voltage a load leaks this, so that an island with no other load rests there.
_LEAK = 1e-9
#: V: the least voltage that tolerances are relative to, for a grid whose setpoints are all 0.
_LEAST_SCALE = 1e-3
#: Differences below this part of the voltage level, or below this many amperes, are rounding.
_ROUNDING = 1e-9
#: The other loads move on once the generation's tangents are within this part of its current.
_GENERATION_FITS = 0.01
#: This factor moves a voltage off a kink, to the side above it.
_JUST_ABOVE = 1 + 1e-12


class Supply:
    """What feeds each island of a circuit, and the voltage of those that nothing feeds."""

    def __init__(
        self, circuit: Circuit, curves: SourceCurves, capacitance: Floats, present: Floats
    ) -> None:
        """`capacitance` and `present` are each bus's farads and volts."""
        self.circuit, self.curves = circuit, curves
        self._capacitance, self.present = capacitance, present
        layout, sinks = circuit.layout, circuit.sinks
        #: V: the size of each bus's voltage, and the largest.
        self.scale: Floats = np.maximum(layout.nominal, _LEAST_SCALE)
        self.level = float(self.scale.max())
        fed = circuit.by_island(totals(layout.dgu_bus, curves.delivering, layout.size)) > 0
        #: The buses of islands that live on generation alone.
        self.generating: Bools = np.zeros(layout.size, dtype=bool)
        self._has_sinks: Bools = np.zeros(layout.size, dtype=bool)
        if not fed.all():
            drawn = circuit.sink_sum @ sinks.drawn(sinks.min_voltage)[:, 0]
            self.generating = ~fed & (circuit.by_island(drawn) < 0)
            self._has_sinks = circuit.by_island(np.abs(drawn)) > 0
        #: For each sink: whether its island has a supply, and whether it is a generator.
        self.supplied: Bools = (fed | self.generating)[sinks.bus]
        self.generator: Bools = (sinks.demand.watts(sinks.min_voltage) < 0)[
            :, 0
        ] | sinks.curtailable

    def floating_voltage(self) -> Floats:
        """V: each island's mean voltage, weighted by capacitance. It is 0 if sinks drain it."""
        by_island = self.circuit.by_island
        charge = np.where(self._has_sinks, 0.0, by_island(self._capacitance * self.present))
        capacitance = by_island(self._capacitance)
        mean: Floats = np.divide(charge, capacitance, np.zeros(len(charge)), where=capacitance > 0)
        return mean


class CurtailableGeneration:
    """The curves of the sinks that have generation and a max_voltage."""

    def __init__(self, sinks: Sinks, supplied: Bools, *, above_min_voltage: bool) -> None:
        """With `above_min_voltage`, the piece of each curve below its min_voltage is not used."""
        self.bus = sinks.bus
        self._sinks, self._supplied = sinks, supplied[:, None]
        self._above_min_voltage = above_min_voltage

    def voltages(self, bus_voltages: Floats) -> Floats:
        """V: the points on their curves that belong to this column of bus voltages."""
        if self._above_min_voltage:
            return np.maximum(bus_voltages[self.bus], self._sinks.min_voltage)
        return bus_voltages[self.bus]

    def drawn(self, voltage: Floats) -> Floats:
        """A: their currents, with the leak."""
        sinks = self._sinks
        return sinks.drawn(voltage) + _LEAK * np.maximum(voltage - sinks.max_voltage, 0)

    def tangent(self, voltage: Floats) -> Tangent:
        """Their linearisation. It is 0 in an island with no supply."""
        sinks = self._sinks
        leak = np.where(voltage >= sinks.max_voltage, _LEAK, 0.0)
        if self._above_min_voltage:
            above = np.maximum(voltage, sinks.min_voltage * _JUST_ABOVE)
            slope, drawn = sinks.slope(above) + leak, self.drawn(above)
        else:
            slope, drawn = np.maximum(sinks.rising_slope(voltage), leak), self.drawn(voltage)
        return Tangent.through(voltage, drawn * self._supplied, slope * self._supplied)


class _StepLimit:
    """Keeps Newton's method from jumping to and fro over a piece of a curve.

    Each reversal halves how far a value may move, which bisects down to the right piece.
    """

    #: The limit grows by this factor with each step that does not reverse. It is well below 2, so
    #: that the reversals win.
    _RECOVERY = 1.15
    #: No step is more than this many times the value's size.
    _LONGEST = 10

    def __init__(self, scale: Floats) -> None:
        self._scale = scale
        self._limit = np.full(len(scale), np.inf)
        self._last: Floats = np.zeros(len(scale))

    def step(self, values: Floats, wanted: Floats) -> Floats:
        """Move the values towards those wanted."""
        move = wanted - values
        halved = np.abs(self._last) / 2 + _ROUNDING * self._scale
        self._limit = np.where(move * self._last < 0, halved, self._RECOVERY * self._limit)
        limit = np.minimum(self._limit, self._LONGEST * (self._scale + np.abs(values)))
        self._last = within(move, -limit, limit)
        return values + self._last


class PiecewiseNetwork:
    """A `DcNetwork` of the lines, the conductances, the DGUs and the curtailable generation."""

    def __init__(
        self,
        matrix: NodalMatrix,
        supply: Supply,
        generation: CurtailableGeneration | None,
        start: Floats,
        tolerance: float,
        solves: int,
    ) -> None:
        """`start` holds the DGUs' waves, and then the generation's voltages.

        The generation's currents have to meet `tolerance`. All calls together get so many `solves`.
        """
        self._matrix, self._supply, self._generation = matrix, supply, generation
        self._circuit, self._curves = supply.circuit, supply.curves
        self._tolerance, self._solves_left = tolerance, solves
        layout = self._circuit.layout
        self.buses, self._dgus = layout.size, len(layout.dgu_bus)
        buses = np.append(layout.dgu_bus, generation.bus) if generation else layout.dgu_bus
        self._scale = supply.scale[buses]
        #: V: by how much each DGU's voltage missed its curve in the last solution.
        self.misses: Floats = np.zeros(self._dgus)
        #: The DGUs' gains and offsets in two rows, and the network with those.
        self._tangents: Floats = np.zeros((2, 0))
        self._linear: LinearNetwork | None = None
        self._linearise_at(start)

    def solve(self, loads: Tangent) -> LinearSolution:
        """Iterate until the sources are on their curves. Raises LinAlgError if they never are."""
        if self._curves.straight and self._generation is None:
            solution = self._solve_linear(loads)
            self._refuse_endless(solution)
            return solution
        step_limit = _StepLimit(self._scale)
        while self._solves_left:
            self._solves_left -= 1
            solution, fits = self._iterate(loads, step_limit)
            if fits or self._points.max() > _ENDLESS * self._supply.level:
                self._refuse_endless(solution)
            if fits:
                return solution
        raise np.linalg.LinAlgError("The sources have not settled on their curves.")

    def _iterate(self, loads: Tangent, step_limit: _StepLimit) -> tuple[LinearSolution, bool]:
        """One step of Newton's method. Return its solution, and whether the sources fit that."""
        generation, fits = self._generation, True
        generation_voltages: Floats = np.zeros(0)
        if generation is None:
            solution = self._solve_linear(loads)
        else:
            slope, offset = generation.tangent(self._points[self._dgus :, None])
            solution = self._solve_linear(
                Tangent(
                    loads.slope + totals(generation.bus, slope[:, 0], self.buses)[:, None],
                    loads.offset + totals(generation.bus, offset[:, 0], self.buses)[:, None],
                )
            )
            generation_voltages = generation.voltages(solution.unknowns)
            drawn = generation.drawn(generation_voltages)
            error = np.abs(slope * generation_voltages + offset - drawn)
            fits = bool((error <= _GENERATION_FITS * np.abs(drawn) + _ROUNDING).all())
            solution = solution._replace(settled=bool(error.max() <= self._tolerance))

        voltages = solution.unknowns[self._circuit.layout.dgu_bus, 0]
        waves = voltages - WAVE_RESISTANCE * solution.unknowns[-self._dgus :, 0]
        wanted = np.append(waves, generation_voltages)
        self._linearise_at(step_limit.step(self._points, wanted))
        self.misses = np.abs(self._tangents[0] * waves + self._tangents[1] - voltages)
        furthest = max(np.abs(self._points - wanted).max(), self.misses.max())
        return solution, fits and bool(furthest <= _ROUNDING * self._supply.level)

    def _linearise_at(self, points: Floats) -> None:
        self._points = points
        tangents = self._curves.tangents(points[: self._dgus])
        # Most steps leave every DGU on the same piece of its curve, and so keep the network.
        if tangents.tobytes() != self._tangents.tobytes():
            self._tangents, self._linear = tangents, None

    def _assemble(self) -> LinearNetwork:
        circuit, matrix = self._circuit, self._matrix
        gain, offset = self._tangents
        #: For each bus: 0 unless a DGU in its island holds a voltage, as one at a limit does not.
        self._holding = circuit.by_island(circuit.layout.dgu_sum @ (1 - gain))
        self._all_held = bool(self._holding.all())
        # With wave = v − WAVE_RESISTANCE·i, a DGU's tangent is v = gain·wave + offset.
        entries = matrix.entries(
            circuit.shunt,
            branches=(circuit.layout.resistance, circuit.closed),
            sources=(1 - gain, WAVE_RESISTANCE * gain),
        )
        right = np.zeros(matrix.size)
        right[-self._dgus :] = offset
        return LinearNetwork(matrix, entries, right)

    def _solve_linear(self, loads: Tangent) -> LinearSolution:
        circuit, supply = self._circuit, self._supply
        self._linear = self._linear or self._assemble()
        if self._all_held:
            return self._linear.solve(loads)
        floating = circuit.by_island(np.abs(circuit.shunt + loads.slope[:, 0])) + self._holding == 0
        if not floating.any():
            return self._linear.solve(loads)
        # A floating island makes the matrix singular, so tie it to its mean voltage by 1 S.
        tie = np.where(floating & (circuit.islands == np.arange(self.buses)), 1.0, 0.0)
        mean = supply.floating_voltage()
        solution = self._linear.solve(
            Tangent(loads.slope + tie[:, None], loads.offset - (tie * mean)[:, None])
        )
        # A current in that tie would charge or drain the island without end, so move it far that
        # way. The next tangents are then those of whatever stops it.
        voltages = solution.unknowns[: self.buses, 0]
        surplus = circuit.by_island(tie * (voltages - mean))
        direction = np.where(np.abs(surplus) > _ROUNDING * supply.scale, np.sign(surplus), 0.0)
        voltages += 10 * _ENDLESS * supply.level * direction
        return solution

    def _refuse_endless(self, solution: LinearSolution) -> None:
        voltages = solution.unknowns[: self.buses, 0]
        if not voltages.max() > _ENDLESS * self._supply.level:
            return
        endless = voltages > voltages.max() / 2
        buses = self._circuit.sinks.bus[self._supply.generator]
        bus = buses[endless[buses]][0] if endless[buses].any() else endless.argmax()
        raise NoEquilibriumError(
            f"{self._circuit.layout.buses[bus]}: the generation there has no DGU or resistive "
            "load to feed, so its voltage rises without end; connect one, or give it a max_voltage"
        )
