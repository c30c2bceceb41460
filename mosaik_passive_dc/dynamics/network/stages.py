"""Solves the network's stage equations together with the DGUs' ports."""

from __future__ import annotations

import contextlib
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Complexes, Floats, Ints
from mosaik_passive_dc.dynamics.exchange.collocation import (
    CONSTANT,
    FROM_MODES,
    MODES,
    RATES,
    STAGES,
    TO_MODES,
)
from mosaik_passive_dc.dynamics.network.circuit import Circuit, Layout
from mosaik_passive_dc.dynamics.network.linear import Pattern, Solve

#: From an entry's three phasor values to its block in the matrix of all stages.
_BLOCKS = np.einsum("ka,bk->kab", FROM_MODES, TO_MODES).reshape(MODES, -1)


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


class _Admittances(NamedTuple):
    """At the step's three complex frequencies."""

    line: Complexes
    dgu: Complexes
    shunt: Complexes
    #: By whether it holds the loads' slopes: the solver of the nodal equations.
    solvers: dict[bool, Solve]

    def entries(self, slope: Floats | float) -> Complexes:
        """The nodal matrices' entries, with an extra conductance at each bus."""
        between = -self.line
        return np.concatenate([self.shunt + slope, self.line, self.line, between, between])


class StageSolver:
    """Nodal analysis at the step's three complex frequencies, with reused factorisations.

    A state is the bus voltages followed by the line currents.
    """

    def __init__(self, layout: Layout, tolerance: float) -> None:
        self._layout = layout
        self._accuracy = 1e-3 * tolerance
        buses, first, second = np.arange(layout.size), layout.from_bus, layout.to_bus
        self._rows = np.concatenate([buses, first, second, first, second])[:, None]
        self._columns = np.concatenate([buses, first, second, second, first])[:, None]
        # The three systems are interleaved in one matrix, so that one call solves them all.
        self._pattern = self._interleaved(np.arange(MODES), np.arange(MODES))
        self._across = layout.incidence.T
        self._cache: OrderedDict[Hashable, _Admittances] = OrderedDict()
        self._capacity = max(4, min(64, 100_000 // layout.size))
        self._circuit: Circuit | None = None
        #: S: the slope of each bus's nonlinear loads, as the factorisations hold it.
        self._slope = np.zeros((layout.size, 1))

    def _interleaved(self, rows: Ints, columns: Ints) -> Pattern:
        """The pattern with a block of entries at (rows, columns) for each nodal entry."""
        width = int(rows.max()) + 1
        return Pattern(
            (width * self._rows + rows).ravel(),
            (width * self._columns + columns).ravel(),
            width * self._layout.size,
        )

    def solve(
        self, circuit: Circuit, state: Floats, ports: Ports, *, insist: bool
    ) -> tuple[Floats, Floats]:
        """Return the changes of the state and the DGUs' output currents, at the stages.

        Without `insist`, give up early on nonlinear loads: a shorter step is cheaper.
        """
        old, self._circuit = self._circuit, circuit
        if old and (old.closed is not circuit.closed or old.conductance is not circuit.conductance):
            self._cache.clear()
        layout, Y = self._layout, self._admittances(circuit, ports)
        voltages, currents = state[: layout.size], state[layout.size :]
        unbalance = (circuit.shunt * voltages + layout.incidence @ currents)[:, None] * CONSTANT
        drop = (self._across @ voltages - layout.resistance * currents)[:, None] * CONSTANT
        e = ports.e @ TO_MODES
        fed = layout.dgu_sum @ (Y.dgu * e) - layout.incidence @ (Y.line * drop) - unbalance
        if not len(circuit.sinks.loads):
            rise = self._nodal(Y, fed, sloped=False)
        else:
            try:
                rise = self._simplified_newton(circuit, voltages[:, None], Y, fed)
            except NotConvergedError:
                if not insist:
                    raise
                rise = self._full_newton(circuit, voltages[:, None], Y, fed)
        flow = Y.line * (drop + self._across @ rise)
        output = Y.dgu * (e - rise[layout.dgu_bus])
        stages = (np.concatenate([rise, flow, output]) @ FROM_MODES).real
        return stages[: len(state)], stages[len(state) :]

    def _admittances(self, circuit: Circuit, ports: Ports) -> _Admittances:
        key = ports.seconds, ports.key
        if key in self._cache:
            self._cache.move_to_end(key)
            return self._cache[key]
        layout, rates = self._layout, RATES / ports.seconds
        impedance = layout.resistance[:, None] + layout.inductance[:, None] * rates
        dgu = 1 / ports.Z()
        shunt = circuit.shunt[:, None] + layout.capacitance[:, None] * rates + layout.dgu_sum @ dgu
        self._cache[key] = found = _Admittances(circuit.closed[:, None] / impedance, dgu, shunt, {})
        if len(self._cache) > self._capacity:
            self._cache.popitem(last=False)
        return found

    def _nodal(self, Y: _Admittances, fed: Complexes, *, sloped: bool) -> Complexes:
        if sloped not in Y.solvers:
            entries = Y.entries(self._slope if sloped else 0.0)
            Y.solvers[sloped] = self._pattern.factorise(entries.ravel())
        return Y.solvers[sloped](fed.ravel()).reshape(-1, MODES)

    def _simplified_newton(
        self, circuit: Circuit, start: Floats, Y: _Admittances, fed: Complexes
    ) -> Complexes:
        """Iterate with the loads' slopes frozen for as long as that converges fast."""
        sinks, change = circuit.sinks, np.zeros((len(start), STAGES))
        for attempt in range(3):
            if attempt:
                self._slope = circuit.sink_sum @ sinks.slope((start + change)[sinks.bus, -1:])
                for cached in self._cache.values():
                    cached.solvers.pop(True, None)
            previous = np.inf
            for _ in range(8):
                drawn = circuit.sink_sum @ sinks.drawn((start + change)[sinks.bus])
                try:
                    rise = self._nodal(
                        Y, fed - (drawn - self._slope * change) @ TO_MODES, sloped=True
                    )
                except np.linalg.LinAlgError:
                    break
                improved = (rise @ FROM_MODES).real
                move = float(np.abs(improved - change).max())
                rate = move / previous
                # What remains is about move·rate/(1 − rate); the first round gives no rate.
                if move < 1e-4 * self._accuracy or 0 < move * rate < self._accuracy * (1 - rate):
                    return rise
                if not rate < 1:
                    break
                change, previous = improved, move
                if rate > 0.3:
                    break
        raise NotConvergedError(int(sinks.bus[np.abs(change[sinks.bus]).max(axis=1).argmax()]))

    def _full_newton(
        self, circuit: Circuit, start: Floats, Y: _Admittances, fed: Complexes
    ) -> Complexes:
        """Newton's method on all stages at once, for loads that cross min_voltage within a tick."""
        sinks, stages = circuit.sinks, np.arange(STAGES)
        pattern = self._interleaved(np.repeat(stages, STAGES), np.tile(stages, STAGES))
        blocks, right = (Y.entries(0.0) @ _BLOCKS).real, (fed @ FROM_MODES).real
        moves = np.ones((len(start), STAGES))
        # A bus without capacitance jumps when its solution ceases to exist: down, or back up.
        high = 2 * self._layout.nominal[:, None]
        for change in (0 * moves, -start * moves, (high - start) * moves):
            with contextlib.suppress(np.linalg.LinAlgError):
                for _ in range(30):
                    at_sinks = (start + change)[sinks.bus]
                    slope = circuit.sink_sum @ sinks.slope(at_sinks)
                    entries = blocks.copy()
                    entries[: len(start), :: STAGES + 1] += slope
                    rest = right - circuit.sink_sum @ sinks.drawn(at_sinks) + slope * change
                    improved = pattern.factorise(entries.ravel())(rest.ravel()).reshape(-1, STAGES)
                    change, moves = improved, np.abs(improved - change)
                    if moves.max() < self._accuracy:
                        return change @ TO_MODES
                    if not moves.max() < 1e30:
                        break
        raise NotConvergedError(int(sinks.bus[moves[sinks.bus].max(axis=1).argmax()]))
