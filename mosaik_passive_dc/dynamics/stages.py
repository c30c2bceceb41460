"""Solves the network's stage equations together with the DGUs' ports."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Complexes, Floats
from mosaik_passive_dc.dynamics.circuit import Circuit, Layout
from mosaik_passive_dc.dynamics.collocation import CONSTANT, FROM_MODES, MODES, RATES, TO_MODES
from mosaik_passive_dc.dynamics.linear import Pattern, Solve


class Ports(NamedTuple):
    """All DGUs' ports for one step."""

    seconds: float
    e: Floats
    #: Equal keys mean equal impedances, so `Z` is called only for a new key.
    key: Hashable
    Z: Callable[[], Complexes]


class NotConvergedError(ArithmeticError):
    """The loads' equations found no solution over this step."""

    def __init__(self, bus: int) -> None:
        super().__init__(bus)
        self.bus = bus


class _Factors(NamedTuple):
    solve: Solve
    line: Complexes
    dgu: Complexes


class StageSolver:
    """Nodal analysis at the step's three complex frequencies, with reused factorisations.

    A state is the bus voltages followed by the line currents.
    """

    def __init__(self, layout: Layout, tolerance: float) -> None:
        self._layout = layout
        self._accuracy = 1e-3 * tolerance
        buses, first, second = np.arange(layout.size), layout.from_bus, layout.to_bus
        rows = np.concatenate([buses, first, second, first, second])
        columns = np.concatenate([buses, first, second, second, first])
        # The three systems are interleaved in one matrix, so that one call solves them all.
        modes = np.arange(MODES)
        self._pattern = Pattern(
            (MODES * rows[:, None] + modes).ravel(),
            (MODES * columns[:, None] + modes).ravel(),
            MODES * layout.size,
        )
        self._across = layout.incidence.T
        self._cache: OrderedDict[Hashable, _Factors] = OrderedDict()
        self._capacity = max(4, min(64, 100_000 // layout.size))
        self._circuit: Circuit | None = None
        #: S: the part of each bus's nonlinear loads that the factorisations hold.
        self._slope = np.zeros(layout.size)

    def solve(self, circuit: Circuit, state: Floats, ports: Ports) -> tuple[Floats, Floats]:
        """Return the changes of the state and the DGUs' output currents, at the stages."""
        old, self._circuit = self._circuit, circuit
        if old and (old.closed is not circuit.closed or old.conductance is not circuit.conductance):
            self._cache.clear()
        layout = self._layout
        voltages, currents = state[: layout.size], state[layout.size :]
        unbalance = (circuit.shunt * voltages + layout.incidence @ currents)[:, None] * CONSTANT
        drop = (self._across @ voltages - layout.resistance * currents)[:, None] * CONSTANT
        e = ports.e @ TO_MODES

        def linear_part() -> tuple[_Factors, Complexes]:
            factors = self._factors(circuit, ports)
            fed = layout.dgu_sum @ (factors.dgu * e) - layout.incidence @ (factors.line * drop)
            return factors, fed - unbalance

        if len(circuit.sinks.loads):
            factors, rise = self._iterate(circuit, voltages, linear_part)
        else:
            if old is not circuit and self._slope.any():
                self._use_slope(np.zeros(layout.size))
            factors, fed = linear_part()
            rise = factors.solve(fed.ravel()).reshape(-1, MODES)
        flow = factors.line * (drop + self._across @ rise)
        output = factors.dgu * (e - rise[layout.dgu_bus])
        stages = (np.concatenate([rise, flow, output]) @ FROM_MODES).real
        return stages[: len(state)], stages[len(state) :]

    def _iterate(
        self,
        circuit: Circuit,
        voltages: Floats,
        linear_part: Callable[[], tuple[_Factors, Complexes]],
    ) -> tuple[_Factors, Complexes]:
        """Newton's method with the loads' slopes frozen for as long as that converges fast."""
        sinks, start = circuit.sinks, voltages[:, None]
        change = np.zeros((len(voltages), len(TO_MODES)))
        worst = int(sinks.bus[0])
        # The last attempt uses the loads' steepest slopes. That is slow, but it finds the
        # solution below min_voltage when the one above has ceased to exist.
        for attempt, rounds in enumerate((8, 8, 8, 8, 300)):
            if attempt == 4:
                change[:] = 0.0
                self._use_slope(circuit.sink_sum @ np.abs(sinks.chord(0 * sinks.current))[:, 0])
            elif attempt:
                latest = (start + change)[sinks.bus, -1:]
                self._use_slope(circuit.sink_sum @ sinks.slope(latest)[:, 0])
            try:
                factors, fed = linear_part()
            except np.linalg.LinAlgError:
                continue
            previous = np.inf
            for _ in range(rounds):
                drawn = circuit.sink_sum @ sinks.drawn((start + change)[sinks.bus])
                rest = (drawn - self._slope[:, None] * change) @ TO_MODES
                rise = factors.solve((fed - rest).ravel()).reshape(-1, MODES)
                improved = (rise @ FROM_MODES).real
                moves = np.abs(improved - change)
                move = float(moves.max())
                rate = move / previous
                # What remains is about move·rate/(1 − rate); the first round gives no rate.
                if move < 1e-4 * self._accuracy or 0 < move * rate < self._accuracy * (1 - rate):
                    return factors, rise
                worst = int(moves.max(axis=1).argmax())
                if not np.isfinite(move):
                    break
                change, previous = improved, move
                if rate > 0.3 and attempt < 4:
                    break
        raise NotConvergedError(worst)

    def _use_slope(self, slope: Floats) -> None:
        self._slope = slope
        self._cache.clear()

    def _factors(self, circuit: Circuit, ports: Ports) -> _Factors:
        key = ports.seconds, ports.key
        if key in self._cache:
            self._cache.move_to_end(key)
            return self._cache[key]
        layout, rates = self._layout, RATES / ports.seconds
        impedance = layout.resistance[:, None] + layout.inductance[:, None] * rates
        line, dgu = circuit.closed[:, None] / impedance, 1 / ports.Z()
        shunt = (circuit.shunt + self._slope)[:, None] + layout.capacitance[:, None] * rates
        between = -line
        values = np.concatenate([shunt + layout.dgu_sum @ dgu, line, line, between, between])
        self._cache[key] = factors = _Factors(self._pattern.factorise(values.ravel()), line, dgu)
        if len(self._cache) > self._capacity:
            self._cache.popitem(last=False)
        return factors
