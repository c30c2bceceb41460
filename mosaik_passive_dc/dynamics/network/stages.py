"""Solves the network's stage equations together with the DGUs' ports."""

from __future__ import annotations

import contextlib
import functools
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from mosaik_passive_dc.arrays import Complexes, Floats
from mosaik_passive_dc.dynamics.exchange.collocation import (
    BLOCKS,
    CONSTANT,
    MODES,
    RATES,
    STAGES,
    to_phasors,
    to_stages,
)
from mosaik_passive_dc.dynamics.network.ports import StepPorts
from mosaik_passive_dc.nodal.circuit import Circuit, Layout
from mosaik_passive_dc.nodal.linear import Operator, Pattern, Solve

#: Ω: a line below this is a tie. Its admittance would swamp all others, and its current could not
#: be told from its voltage, so that current is an unknown of its own.
_TIE = 1e-5
_COSTLY_SIZE = 10_000


class NotConvergedError(ArithmeticError):
    """The loads' equations found no solution over this step."""

    def __init__(self, bus: int) -> None:
        super().__init__(bus)
        self.bus = bus


@dataclass
class _Admittances:
    """At the step's three complex frequencies."""

    #: It is 0 for a tie.
    line: Complexes
    dgu: Complexes
    #: The nodal matrices' entries, which begin with their diagonals.
    entries: Complexes
    #: The solver of the nodal equations, and the slopes of the loads that it holds, in S by bus.
    solve: Solve | None = None
    slope: Floats | None = None


class StageSolver:
    """Nodal analysis at the step's three complex frequencies, with reused factorisations.

    A state is the bus voltages followed by the line currents.
    """

    def __init__(self, layout: Layout, tolerance: float) -> None:
        self._layout = layout
        #: V: what Newton's method may leave.
        self.accuracy = 1e-3 * tolerance
        self._ties = ties = np.flatnonzero(layout.resistance < _TIE)
        #: The unknowns: the bus voltages, then the ties' currents.
        self._size = layout.size + len(ties)
        first, second, every = layout.from_bus, layout.to_bus, np.arange(self._size)
        own, ends = np.tile(every[layout.size :], 2), np.append(first[ties], second[ties])
        self._rows = np.concatenate([every, first, second, first, second, ends, own])
        self._columns = np.concatenate([every, first, second, second, first, own, ends])
        self._pattern = Pattern(self._rows, self._columns, self._size)
        self._across = layout.incidence.T
        self._cache: OrderedDict[Hashable, _Admittances] = OrderedDict()
        self._capacity = max(4, min(64, 20_000 // layout.size))
        self._circuit: Circuit | None = None

    @property
    def costly(self) -> bool:
        """Whether a new step length costs as much as many steps."""
        return self._pattern.costly and self._size >= _COSTLY_SIZE

    @functools.cached_property
    def _stage_pattern(self) -> Pattern:
        """With a block of stages by stages for each nodal entry."""
        rows, columns = np.divmod(np.arange(STAGES**2), STAGES)
        return Pattern(
            (STAGES * self._rows[:, None] + rows).ravel(),
            (STAGES * self._columns[:, None] + columns).ravel(),
            STAGES * self._size,
        )

    def solve(
        self,
        circuit: Circuit,
        state: Floats,
        ports: StepPorts,
        goal: Floats | None = None,
        *,
        insist: bool,
    ) -> tuple[Floats, Floats]:
        """Return the changes of the state and the DGUs' output currents, at the stages.

        Newton's method starts at `goal`, if that is given. Without `insist` it gives up early, as a
        shorter step is cheaper.
        """
        old, self._circuit = self._circuit, circuit
        if old and (old.closed is not circuit.closed or old.conductance is not circuit.conductance):
            self._cache.clear()
        layout, Y = self._layout, self._admittances(circuit, ports)
        voltages, currents = state[: layout.size], state[layout.size :]
        unbalance = (circuit.shunt * voltages + layout.incidence @ currents)[:, None] * CONSTANT
        drop = (self._across @ voltages - layout.resistance * currents)[:, None] * CONSTANT
        e = to_phasors(ports.e)
        fed = layout.dgu_sum @ (Y.dgu * e) - layout.incidence @ (Y.line * drop) - unbalance
        if len(ties := self._ties):
            fed = np.concatenate([fed, circuit.closed[ties, None] * drop[ties]])
        if not len(circuit.sinks.loads):
            plain = Y.solve if Y.slope is None else None
            solution = (plain or self._factorise(Y, None))(fed)
        else:
            guess = np.zeros((layout.size, STAGES))
            if goal is not None:
                guess += (goal - state)[: layout.size, None]
            try:
                solution = self._simplified_newton(circuit, voltages[:, None], guess, Y, fed)
            except NotConvergedError:
                if not insist:
                    raise
                solution = self._full_newton(circuit, voltages[:, None], Y, fed)
        rise = solution[: layout.size]
        flow = Y.line * (drop + self._across @ rise)
        if len(ties):
            flow[ties] = solution[layout.size :]
        output = Y.dgu * (e - rise.take(layout.dgu_bus, axis=0))
        stages = to_stages(np.concatenate([rise, flow, output]))
        return stages[: len(state)], stages[len(state) :]

    def _admittances(self, circuit: Circuit, ports: StepPorts) -> _Admittances:
        key = ports.seconds, ports.key
        if key in self._cache:
            self._cache.move_to_end(key)
            return self._cache[key]
        layout, rates, closed = self._layout, RATES / ports.seconds, circuit.closed[:, None]
        impedance = layout.resistance[:, None] + layout.inductance[:, None] * rates
        line, dgu, ties = closed / impedance, 1 / ports.Z(), self._ties
        line[ties] = 0.0
        shunt = circuit.shunt[:, None] + layout.capacitance[:, None] * rates + layout.dgu_sum @ dgu
        parts, between = [shunt], -line
        if len(ties):
            on = closed[ties] * np.ones(MODES)
            parts += [np.where(on, impedance[ties], 1.0), line, line, between, between]
            parts += [on, -on, -on, on]
        else:
            parts += [line, line, between, between]
        self._cache[key] = found = _Admittances(line, dgu, np.concatenate(parts))
        if len(self._cache) > self._capacity:
            self._cache.popitem(last=False)
        return found

    def _factorise(self, Y: _Admittances, slope: Floats | None) -> Solve:
        entries = Y.entries
        if slope is not None:
            entries = entries.copy()
            entries[: len(slope)] += slope
        Y.solve, Y.slope = self._pattern.factorise_each(entries), slope
        return Y.solve

    def _simplified_newton(
        self, circuit: Circuit, start: Floats, change: Floats, Y: _Admittances, fed: Complexes
    ) -> Complexes:
        """Iterate with the loads' slopes frozen for as long as that converges fast."""
        sinks, size = circuit.sinks, len(start)
        by_bus: Operator = circuit.sink_sum
        for attempt in range(3):
            solve, slope, previous = Y.solve, Y.slope, np.inf
            if attempt or solve is None or slope is None:
                slope = by_bus @ sinks.slope((start + change)[sinks.bus, -1:])
                try:
                    solve = self._factorise(Y, slope)
                except np.linalg.LinAlgError:
                    break
            for _ in range(8):
                drawn, right = by_bus @ sinks.drawn((start + change)[sinks.bus]), fed.copy()
                right[:size] -= to_phasors(drawn - slope * change)
                solution = solve(right)
                improved = to_stages(solution[:size])
                move = float(np.abs(improved - change).max())
                rate = move / previous
                # What remains is about move·rate/(1 − rate); the first round gives no rate.
                if move < 1e-4 * self.accuracy or 0 < move * rate < self.accuracy * (1 - rate):
                    return solution
                if not rate < 1:
                    break
                change, previous = improved, move
                if rate > 0.3:
                    break
        raise NotConvergedError(int(sinks.bus[np.abs(change[sinks.bus]).max(axis=1).argmax()]))

    def _full_newton(
        self, circuit: Circuit, start: Floats, Y: _Admittances, fed: Complexes
    ) -> Complexes:
        """Newton's method on all stages at once, for loads that pass a kink within the step."""
        sinks, pattern, size = circuit.sinks, self._stage_pattern, len(start)
        blocks, right = (Y.entries @ BLOCKS.reshape(MODES, -1)).real, to_stages(fed)
        moves = np.ones((len(sinks.bus), STAGES))
        origin = start[sinks.bus] * moves
        # A bus without capacitance jumps when its solution ceases to exist: down, or back up.
        at: Floats
        for at in (origin, 0 * moves, 2 * self._layout.nominal[sinks.bus, None] * moves):
            with contextlib.suppress(np.linalg.LinAlgError):
                for _ in range(30):
                    slope, entries, rest = sinks.slope(at), blocks.copy(), right.copy()
                    entries[:size, :: STAGES + 1] += circuit.sink_sum @ slope
                    rest[:size] -= circuit.sink_sum @ (sinks.drawn(at) - slope * (at - origin))
                    solution = pattern.factorise(entries.ravel())(rest.ravel()).reshape(-1, STAGES)
                    improved = origin + solution[sinks.bus]
                    at, moves = sinks.toward(at, improved), np.abs(improved - at)
                    if moves.max() < self.accuracy:
                        return to_phasors(solution)
                    if not moves.max() < 1e30:
                        break
        raise NotConvergedError(int(sinks.bus[moves.max(axis=1).argmax()]))
