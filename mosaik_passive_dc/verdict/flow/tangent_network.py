"""The linear network that each step of a search for the operating point solves."""

from __future__ import annotations

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.devices.loads import Sinks, Tangent
from mosaik_passive_dc.dynamics.exchange.messages import WAVE_RESISTANCE
from mosaik_passive_dc.nodal.circuit import Circuit
from mosaik_passive_dc.nodal.linear import totals
from mosaik_passive_dc.nodal.load_flow import LinearNetwork, LinearSolution
from mosaik_passive_dc.nodal.matrix import NodalMatrix
from mosaik_passive_dc.verdict.flow.source_curves import SourceCurves

#: An island that reaches this many times its level rises without end.
ENDLESS = 1e4
#: Differences below this part of the voltage level, or below this many amperes, are rounding.
ROUNDING = 1e-9
#: S: above its max_voltage a load leaks this, so that an island with no other load rests there.
_LEAK = 1e-9
#: V: the least voltage that tolerances are relative to, for a grid whose setpoints are all 0.
_LEAST_SCALE = 1e-3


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
            # Generation may outweigh the loads at their min_voltage, or only at their own level.
            drawn = circuit.sink_sum @ sinks.drawn(sinks.min_voltage)[:, 0]
            asked = circuit.sink_sum @ sinks.demand.watts(self.scale[sinks.bus, None])[:, 0]
            self.generating = ~fed & (
                (circuit.by_island(drawn) < 0) | (circuit.by_island(asked) < 0)
            )
            self._has_sinks = circuit.by_island(np.abs(drawn)) > 0
        #: The buses of islands that have a supply.
        self.live: Bools = fed | self.generating
        #: For each sink: whether its island has a supply, and whether it is a generator.
        self.supplied: Bools = self.live[sinks.bus]
        asked_at_least = sinks.demand.watts(sinks.min_voltage)[:, 0]
        self.generator: Bools = (asked_at_least < 0) | sinks.curtailable

    def first_waves(self) -> Floats:
        """V: where the DGUs start a search: at no load, or as they are if nothing feeds them."""
        bus = self.circuit.layout.dgu_bus
        return np.where(self.live[bus], self.curves.ports.levels, self.present[bus])

    def floating_voltage(self) -> Floats:
        """V: each island's mean voltage, weighted by capacitance. It is 0 if sinks drain it."""
        by_island = self.circuit.by_island
        charge = np.where(self._has_sinks, 0.0, by_island(self._capacitance * self.present))
        capacitance = by_island(self._capacitance)
        mean: Floats = np.divide(charge, capacitance, np.zeros(len(charge)), where=capacitance > 0)
        return mean


def leak(sinks: Sinks, voltage: Floats) -> Floats:
    """A: what the sinks leak whose generation is curtailed to nothing."""
    return _LEAK * np.maximum(voltage - sinks.max_voltage, 0) * sinks.curtailable[:, None]


def leaking_tangent(sinks: Sinks, voltage: Floats) -> Tangent:
    """The sinks' linearisation, with that leak."""
    leaking = sinks.curtailable[:, None] & (voltage >= sinks.max_voltage)
    drawn = sinks.drawn(voltage) + leak(sinks, voltage)
    return Tangent.through(voltage, drawn, sinks.slope(voltage) + _LEAK * leaking)


class TangentNetwork:
    """The lines and the conductances, with a tangent for each DGU and for the loads at each bus."""

    def __init__(self, matrix: NodalMatrix, supply: Supply) -> None:
        self._matrix, self._supply, self._circuit = matrix, supply, supply.circuit
        self._tangents = b""

    def _assemble(self, gain: Floats, offset: Floats) -> None:
        circuit, matrix = self._circuit, self._matrix
        #: For each bus: 0 unless a DGU in its island holds a voltage, as one at a limit does not.
        self._holding = circuit.by_island(circuit.layout.dgu_sum @ (1 - gain))
        self._all_held = bool(self._holding.all())
        # With wave = v − WAVE_RESISTANCE·i, a DGU's tangent is v = gain·wave + offset.
        weight, impedance = 1 - gain, WAVE_RESISTANCE * gain
        # Rows of size 1 let the sparse factorisation pivot on the diagonal, which keeps it sparse.
        size = np.abs(weight) + np.abs(impedance)
        entries = matrix.entries(
            circuit.shunt,
            branches=(circuit.resistance, circuit.closed),
            sources=(weight / size, impedance / size),
        )
        in_series = -circuit.counter_voltage * circuit.closed
        right = np.concatenate([circuit.injected, in_series, offset / size])
        self._linear = LinearNetwork(matrix, entries, right)

    def solve(self, sources: Floats, loads: Tangent) -> LinearSolution:
        """`sources` are the DGUs' gains and offsets, in two rows."""
        circuit, supply, buses = self._circuit, self._supply, self._circuit.layout.size
        # Most steps leave every DGU on the same piece of its curve, and so keep the network.
        if (tangents := sources.tobytes()) != self._tangents:
            self._tangents = tangents
            self._assemble(*sources)
        if self._all_held:
            return self._linear.solve(loads)
        floating = circuit.by_island(np.abs(circuit.shunt + loads.slope[:, 0])) + self._holding == 0
        if not floating.any():
            return self._linear.solve(loads)
        # A floating island makes the matrix singular, so tie it to its mean voltage by 1 S.
        tie = np.where(floating & (circuit.islands == np.arange(buses)), 1.0, 0.0)
        mean = supply.floating_voltage()
        solution = self._linear.solve(
            Tangent(loads.slope + tie[:, None], loads.offset - (tie * mean)[:, None])
        )
        # A current in that tie would charge or drain the island without end, so move it far that
        # way. The next tangents are then those of whatever stops it.
        voltages = solution.unknowns[:buses, 0]
        surplus = circuit.by_island(tie * (voltages - mean))
        direction = np.where(np.abs(surplus) > ROUNDING * supply.scale, np.sign(surplus), 0.0)
        voltages += 10 * ENDLESS * supply.level * direction
        return solution

    def waves(self, solution: LinearSolution) -> Floats:
        """V: the DGUs' in a solution."""
        unknowns, bus = solution.unknowns[:, 0], self._circuit.layout.dgu_bus
        return unknowns[bus] - WAVE_RESISTANCE * unknowns[-len(bus) :]
