"""Finds which ideal diodes conduct, in one tick of a run and at an equilibrium alike.

A one-way line is such a diode, and so is a load's clamp. So is a breaker while it clears: its
clamp_voltage opposes the current, which ends at 0. Arrays have the lines first, then the clamps.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.devices.protection.ranges import Probes, Ranges
from mosaik_passive_dc.nodal.circuit import Change, Circuit

#: For one volt of tolerance: the V by which a blocking diode may be on its wrong side, and the A
#: by which a conducting one may.
_FORWARD_VOLTAGE, _REVERSE_CURRENT = 0.1, 1e-3
#: A step ends where a signal has used half of its overrun, so a diode must switch before that.
_SWITCHES_AT = 0.25
#: V·s: a smaller impulse is rounding.
_NO_IMPULSE = 1e-13
#: All wrong diodes switch together in the first so many rounds. That can go round in a circle, so
#: after them only the first one does, which ends in a linear network (Murty's rule).
_ROUNDS_TOGETHER = 10
#: The rounds that each diode adds to those.
_ROUNDS_FOR_EACH = 4


def conducting(circuit: Circuit) -> Bools:
    """For each diode."""
    return np.append(circuit.closed[circuit.direction != 0], circuit.clamping)


def switched(circuit: Circuit, which: Bools) -> Circuit:
    """With these diodes in their other state."""
    lines = np.flatnonzero(circuit.direction)
    places = [("closed", k) for k in lines.tolist()]
    places += [("clamping", k) for k in range(len(circuit.clamping))]
    now_on = ~conducting(circuit)
    return circuit.after([Change(*places[k], now_on[k]) for k in np.flatnonzero(which).tolist()])


def blocking(circuit: Circuit) -> Circuit:
    """With no diode conducting. From there, none charges a bus backwards."""
    return switched(circuit, conducting(circuit))


def ranges(circuit: Circuit) -> Ranges:
    """A diode conducts while its current flows forwards, and blocks until its voltage would."""
    layout, clamps, lines = circuit.layout, circuit.layout.clamps, circuit.direction.nonzero()[0]
    on = circuit.closed[lines]
    probes = Probes(
        np.append(np.where(on, layout.size + lines, layout.from_bus[lines]), clamps.bus),
        np.append(np.where(on, -1, layout.to_bus[lines]), np.full(len(clamps.bus), -1)),
    )
    edges = np.append(np.where(on, 0.0, circuit.counter_voltage[lines]), clamps.level)
    stays_above = conducting(circuit) == (_forwards(circuit) > 0)
    # A conducting clamp's voltage stands for its current, so its resistance scales the overrun.
    ohms = np.append(np.ones(len(lines)), 1 / clamps.conductance)
    overrun = np.minimum(
        np.where(conducting(circuit), _REVERSE_CURRENT * ohms, 1), _FORWARD_VOLTAGE
    )
    return Ranges(
        probes,
        np.where(stays_above, edges, -np.inf),
        np.where(stays_above, np.inf, edges),
        overrun,
    )


def _forwards(circuit: Circuit) -> Floats:
    """The sign of the current that each can carry."""
    return np.append(circuit.direction[circuit.direction != 0], circuit.layout.clamps.side)


def struck_by(circuit: Circuit, impulses: Floats) -> Bools:
    """The blocking diodes that these volt-seconds at the buses drive forwards."""
    layout, lines = circuit.layout, circuit.direction != 0
    across = impulses[layout.from_bus[lines]] - impulses[layout.to_bus[lines]]
    drive = _forwards(circuit) * np.append(across, impulses[layout.clamps.bus])
    struck: Bools = ~conducting(circuit) & (drive > _NO_IMPULSE)
    return struck


def outlets(circuit: Circuit) -> Bools:
    """The blocking diodes that could take up an island's generation: lines, or else arresters."""
    layout, sinks = circuit.layout, circuit.sinks
    generating = circuit.by_island(circuit.sink_sum @ sinks.generates.astype(float)) > 0
    anodes = np.where(circuit.direction > 0, *layout.ends)[circuit.direction != 0]
    able = generating[np.append(anodes, layout.clamps.bus)] & ~conducting(circuit)
    of_lines = np.arange(len(able)) < len(anodes)
    found: Bools = able & (of_lines if (able & of_lines).any() else _forwards(circuit) > 0)
    return found


class DiodeSearch:
    """Yields circuits to solve. Give each solution to `correct`, until it fits its diodes."""

    def __init__(self, circuit: Circuit, tolerance: float) -> None:
        """`tolerance` is in V."""
        self._circuit, self._tolerance = circuit, tolerance
        self._round = 0
        #: Whether the last solution did fit.
        self.found = False

    def __iter__(self) -> Iterator[Circuit]:
        rounds = _ROUNDS_TOGETHER + _ROUNDS_FOR_EACH * len(conducting(self._circuit))
        while not self.found and self._round < rounds:
            self._round += 1
            yield self._circuit

    def correct(self, state: Floats) -> None:
        """Switch the diodes that are on their wrong side in this state."""
        limits = ranges(self._circuit)
        margins = limits.margins(state[:, None])[:, 0]
        wrong = margins < -_SWITCHES_AT * limits.allowed(self._tolerance)
        self.found = not wrong.any()
        if self._round > _ROUNDS_TOGETHER:
            wrong &= wrong.cumsum() == 1
        self.switch(wrong)

    def switch(self, which: Bools) -> None:
        """Try these diodes in their other state."""
        self._circuit = switched(self._circuit, which)
