"""Opens and closes the lines' breakers.

    CLOSED ──► CLEARING ──► OPEN        While it clears, L i' = Δv − R i − clamp_voltage·sign(i).
       └────────────────────┘           Without a clamp_voltage, it cuts the current at once.

The circuit holds these states: a line that clears is a diode with a counter-voltage.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Bools
from mosaik_passive_dc.dynamics.exchange.notes import Notes, Operation
from mosaik_passive_dc.dynamics.network.network import Network
from mosaik_passive_dc.nodal.circuit import Change


class _Opening(NamedTuple):
    """The moment at which a breaker began to clear."""

    #: s and A, and the J that it had taken before.
    time: float
    current: float
    lost: float


class Breakers:
    """Its methods return the changes of the circuit, which the caller applies together."""

    def __init__(self, network: Network, notes: Notes) -> None:
        self._network, self._lines, self._notes = network, network.layout.lines, notes
        #: Whether any has a clamp_voltage.
        self.clamped = any(line.clamp_voltage for line in self._lines)
        #: For each line, whether its breaker is closed. It may then still be a diode that blocks.
        self.closed: Bools = network.circuit.closed | (network.circuit.direction != 0)
        self._clearing: dict[int, _Opening] = {}

    def close(self, line: int) -> list[Change]:
        """A one-way line goes on blocking until its voltage drives a current."""
        self._end_unfinished(line, "it is closed again")
        self.closed[line], one_way = True, self._lines[line].one_way
        conducts = not one_way or self._network.circuit.closed[line]
        return _setting(line, closed=conducts, direction=float(one_way))

    def open(self, line: int) -> list[Change]:
        """Begin to clear, or cut the current."""
        network, clamp = self._network, self._lines[line].clamp_voltage
        self.closed[line], current = False, float(network.currents[line])
        if not (clamp and current):
            return _setting(line, closed=False)
        self._clearing[line] = _Opening(network.time, current, float(network.lost[line]))
        sign = math.copysign(1.0, current)
        return _setting(line, closed=True, direction=sign, counter_voltage=sign * clamp)

    def trip(self, line: int, cause: str) -> list[Change]:
        """Open by itself."""
        network, name = self._network, self._lines[line].name
        if not self.closed[line]:  # Its relay and its curve have acted in the same tick.
            return []
        current, changes = float(network.currents[line]), self.open(line)
        tripped = Operation(time=network.time, element=name, action="trip", cause=cause)
        self._notes.operation(network.now, tripped | {"current": current})
        if line not in self._clearing:
            self._note_cleared(line, network.cut_energy(line, changes))
        return changes

    def cleared(self) -> list[Change]:
        """Finish opening those whose current has reached 0."""
        changes = []
        for line in [k for k in self._clearing if not self._network.circuit.closed[k]]:
            self._note_cleared(line, self._stop_clearing(line))
            changes += _setting(line, closed=False)
        return changes

    def _note_cleared(self, line: int, energy: float) -> None:
        time, name = self._network.time, self._lines[line].name
        cleared = Operation(time=time, element=name, action="cleared", energy=energy)
        self._notes.operation(self._network.now, cleared)

    def _stop_clearing(self, line: int) -> float:
        """J: what the breaker has taken since it opened."""
        time, current, before = self._clearing.pop(line)
        energy = float(self._network.lost[line]) - before
        self._notes.cut(self._lines[line].name, time, current, energy)
        return energy

    def conclude(self) -> None:
        """The run ends."""
        for line in list(self._clearing):
            self._end_unfinished(line, "the run ends")

    def _end_unfinished(self, line: int, because: str) -> None:
        if line not in self._clearing:
            return
        network, keys = self._network, self._lines[line]
        since, current = self._clearing[line].time, float(network.currents[line])
        start, end = network.voltages[network.layout.ends[:, line]]
        driving, clamp = float(np.sign(current) * (start - end)), keys.clamp_voltage or 0.0
        state = (
            f"It opened at t = {since:g} s, and when {because} at t = {network.time:g} s it still "
            f"carries {current:.4g} A and has taken {self._stop_clearing(line):.4g} J"
        )
        if driving >= clamp:
            text = (
                f"{keys.name} never clears: clamp_voltage = {clamp:g} is below the {driving:.4g} V "
                f"that drive its current. {state}; raise clamp_voltage above the grid's voltage."
            )
        else:
            text = f"{keys.name} has not cleared. {state}; allow it more time."
        self._notes.warn("clearing", line, text, certified=False)


def _setting(
    line: int, *, closed: bool, direction: float = 0.0, counter_voltage: float = 0.0
) -> list[Change]:
    return [
        Change("closed", line, closed),
        Change("direction", line, direction),
        Change("counter_voltage", line, counter_voltage),
    ]
