"""How a device states its thresholds.

The network's state is the bus voltages followed by the line currents. A device watches one of its
entries, or the difference of two.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats, Ints

#: V or A: a smaller overrun would be lost in the rounding of the network's solution.
_ROUNDING = 1e-8


def edges_around(values: Floats, edges: Floats) -> tuple[Floats, Floats]:
    """The nearest edge below each value, and that above it. `edges` has a column for each."""
    low = np.where(edges <= values, edges, -np.inf).max(axis=0)
    high = np.where(edges > values, edges, np.inf).min(axis=0)
    return low, high


class Probes(NamedTuple):
    """Signals, each of which is state[plus] − state[minus]. A `minus` of −1 subtracts nothing."""

    plus: Ints
    minus: Ints

    @classmethod
    def at(cls, positions: Ints) -> Self:
        """These entries themselves."""
        return cls(positions, np.full(len(positions), -1))

    def only(self, chosen: Bools) -> Probes:
        """Some of them."""
        return Probes(self.plus[chosen], self.minus[chosen])

    def read(self, states: Floats) -> Floats:
        """Their values in one state, or in each column of states."""
        values, differences = states.take(self.plus, axis=0), self.minus >= 0
        if differences.any():
            values[differences] -= states[self.minus[differences]]
        return values


class Ranges(NamedTuple):
    """Signals, each with the range in which its device stays as it is."""

    probes: Probes
    low: Floats
    high: Floats
    #: How far each may pass its range unnoticed, in V or A for one volt of tolerance.
    overrun: Floats

    @classmethod
    def around(cls, probes: Probes, values: Floats, edges: Floats, overrun: float) -> Self:
        """From the edge below each value to the one above it."""
        return cls(probes, *edges_around(values, edges), np.full(len(values), overrun))

    @classmethod
    def joined(cls, parts: Sequence[Ranges]) -> Ranges:
        """One after the other."""
        probes, low, high, overrun = zip(*parts, strict=True)
        plus, minus = map(np.concatenate, zip(*probes, strict=True))
        return cls(Probes(plus, minus), *map(np.concatenate, (low, high, overrun)))

    def allowed(self, tolerance: float) -> Floats:
        """V or A: the overruns at a tolerance of so many volts."""
        allowed: Floats = np.maximum(self.overrun * tolerance, _ROUNDING)
        return allowed

    def margins(self, states: Floats) -> Floats:
        """How far each signal is within its range, in each column of states."""
        values = self.probes.read(states)
        margins: Floats = np.minimum(values - self.low[:, None], self.high[:, None] - values)
        return margins
