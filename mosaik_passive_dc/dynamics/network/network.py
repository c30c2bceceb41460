"""The lines and loads during a run: solves steps, keeps those that stand, and applies changes."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.collocation import INTEGRAL, STAGES
from mosaik_passive_dc.dynamics.exchange.notes import Notes
from mosaik_passive_dc.dynamics.network.ports import Ports, Which
from mosaik_passive_dc.dynamics.network.stages import StageSolver
from mosaik_passive_dc.dynamics.network.start import Point
from mosaik_passive_dc.dynamics.network.switching import allowed_currents, lost_energy
from mosaik_passive_dc.nodal.circuit import Change, Circuit

#: An island that generation is about to raise starts from at least this part of its level.
_SEED = 1e-9


class Step(NamedTuple):
    """A solution from one tick to another. Arrays have a column for each stage."""

    origin: int
    end: int
    changes: Floats
    dgu_currents: Floats
    #: The DGUs' watched signals, with a first column for the step's start.
    watched: Floats


class Network:
    """Holds the state: the bus voltages, then the line currents."""

    def __init__(
        self,
        circuit: Circuit,
        ports: Ports,
        at: Point,
        tolerance: float,
        clock: Clock,
        notes: Notes,
    ) -> None:
        self.circuit, self.layout, self.ports = circuit, circuit.layout, ports
        self.state, self.dgu_currents = at
        self.now = 0
        #: The last step that stands: its states and DGU currents at the stages, and its circuit.
        self.stages = np.repeat(at.state[:, None], STAGES, axis=1)
        self.stage_currents = np.repeat(at.dgu_currents[:, None], STAGES, axis=1)
        self.stage_circuit = circuit
        #: J: for each line, the energy lost in cutting its current.
        self.lost = np.zeros(len(self.layout.lines))
        #: J: for each load, what its current and power parts took, withheld and did not get.
        self.ledger: Floats | None = None
        self._solver, self._tolerance = StageSolver(self.layout, tolerance), tolerance
        self.clock, self._notes = clock, notes

    @property
    def time(self) -> float:
        """s: the end of the last step that stands."""
        return self.clock.seconds(self.now)

    @property
    def voltages(self) -> Floats:
        """V: of the buses."""
        return self.state[: self.layout.size]

    @property
    def costly(self) -> bool:
        """Whether a new step length costs as much as many steps."""
        return self._solver.costly

    def solve(self, which: Which, end: int, goal: Floats | None, *, insist: bool) -> Step:
        """Solve a step with the DGUs' ports. It stands only if it is committed.

        `goal` is the state near which all its stages lie, if that is not the present one.
        """
        ports = self.ports.step(which, self.clock.seconds(end - self.now))
        # A law that feeds the output current forward magnifies what Newton's method leaves.
        self._solver.accuracy = self._tolerance * (1e-5 if len(self.ports.watch.jumps) else 1e-3)
        changes, currents = self._solver.solve(self.circuit, self.state, ports, goal, insist=insist)
        return Step(self.now, end, changes, currents, self.ports.watched(which, currents))

    def commit(self, step: Step) -> None:
        """Move to the end of a step."""
        self.stages, self.stage_currents = self.state[:, None] + step.changes, step.dgu_currents
        self.state, self.dgu_currents = self.stages[:, -1], step.dgu_currents[:, -1]
        self.now, self.stage_circuit = step.end, self.circuit
        if len(self.circuit.sinks.loads):
            self._book(self.clock.seconds(step.end - step.origin) * INTEGRAL[:, -1])

    def _book(self, weights: Floats) -> None:
        sinks, layout = self.circuit.sinks, self.layout
        if self.ledger is None:
            self.ledger = np.zeros((3, len(layout.load_bus)))
        voltages = self.stages[sinks.bus]
        taken = sinks.drawn(voltages) * voltages
        self.ledger[0, sinks.loads] += taken @ weights
        if sinks.curtails:
            self.ledger[1, sinks.loads] += sinks.withheld(voltages) @ weights
        if (starved := voltages < sinks.min_voltage).any():
            demand = sinks.power + sinks.current * layout.nominal[sinks.bus, None]
            self.ledger[2, sinks.loads] += (starved * np.maximum(demand - taken, 0)) @ weights

    def change(self, changes: Sequence[Change]) -> bool:
        """Apply changes at the present step boundary. Return whether any is one."""
        old, new = self.circuit, self.circuit.after(changes)
        if new is old:
            return False
        if new.closed is not old.closed:  # The breakers act first, so each loss has one cause.
            self._jump(dataclasses.replace(old, closed=new.closed), old.closed & ~new.closed)
        self._jump(new, None)
        self.circuit = new
        return True

    def _jump(self, circuit: Circuit, opened: Bools | None) -> None:
        """Let the line currents jump, because lines have opened or else because loads changed."""
        if opened is None and circuit.anchored.all():
            return
        layout = self.layout
        before = self.state[layout.size :]
        after = allowed_currents(circuit, before)
        self.state = np.append(self.voltages, after)
        chopped = np.abs(after) < np.abs(before) * (1 - 1e-6) - 1e-6
        cut = chopped & (layout.inductance > 0) if opened is None else opened
        lost = lost_energy(circuit, cut, before, after)
        self.lost = self.lost + lost
        for k in np.flatnonzero(cut).tolist():
            name, current, energy = layout.lines[k].name, float(before[k]), float(lost[k])
            self._notes.append(
                {
                    "kind": "breaker",
                    "line": name,
                    "time": self.time,
                    "current": current,
                    "energy": energy,
                    "chopped": opened is None,
                }
            )
            if opened is None:
                ends = layout.from_bus[k], layout.to_bus[k]
                bus = layout.buses[min(ends, key=lambda end: circuit.anchored[end])]
                text = (
                    f"{name}, at t = {self.time:g} s: a load cuts its current from {current:.4g} A "
                    f"to {after[k] + 0.0:.4g} A, and {energy:.3g} J are counted as lost. A real "
                    f"bus would spike; give {bus} a capacitance to see that."
                )
                self._notes.warn("chopped", k, text)

    def follow_levels(self) -> bool:
        """Let the loads' defaults follow setpoints that have risen far. Say if any has."""
        if risen := self.layout.raise_levels(self.ports.levels):
            self.circuit = dataclasses.replace(self.circuit)
        return risen

    def start_rising(self, islands: Bools, equilibrium: Floats) -> None:
        """Start the growth on dead buses that generation will raise to `equilibrium`.

        0 V is an equilibrium there too, but one that any noise ends. Without capacitance the
        island gets there at once.
        """
        layout, label = self.layout, self.circuit.islands
        sudden = islands & ~np.isin(label, label[layout.stores])
        least = np.where(islands, _SEED * layout.nominal, -np.inf)
        state = np.append(np.maximum(self.voltages, least), self.state[layout.size :])
        jumps = np.append(sudden, sudden[layout.from_bus] & self.circuit.closed)
        self.state = np.where(jumps, equilibrium, state)
