"""Whether the windows cover an equilibrium: they must overlap, and the DC condition must hold."""

from __future__ import annotations

import math

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.frequency.margin import as_window
from mosaik_passive_dc.verdict.windows.buses import SourceMargins
from mosaik_passive_dc.verdict.windows.topology import Topology

#: So many topologies, regimes, proofs and critical equilibria are remembered.
KEPT = 8
#: s: the τ to remember if the windows overlap from 0 on, unless they end sooner.
_TYPICAL_TAU = 1e-3


def above(values: Floats, floor: Floats) -> bool:
    """Whether none is below its floor. This is three times faster than `all` on a few values."""
    return bool(np.count_nonzero(values >= floor) == len(values))


class Cover:
    """The tests for one topology with its DGUs, at changing loads.

    The last τ and the last proof of the DC condition each leave a floor for the conductances.
    While the loads stay above both, there is nothing to compute.
    """

    def __init__(self, topology: Topology, sources: SourceMargins) -> None:
        self._topology, self._sources = topology, sources
        self._dc_floor = np.full(topology.layout.size, np.inf)
        #: By the least τ that was asked for.
        self._floors: dict[float, Floats] = {}

    def overlap(self, conductance: Floats, least_tau: float) -> bool:
        """Whether the buses' windows have a finite τ of `least_tau` or more in common."""
        if least_tau in self._floors and above(conductance, self._floors[least_tau]):
            return True
        capacitance = self._topology.layout.capacitance
        least, greatest = self._sources.bounds(conductance, capacitance)
        low, high = max(least_tau, float(least.max())), float(greatest.min())
        if as_window(low, high) is None:
            return False
        if high > 0:
            tau = np.array([_inside(low, high)])
            self._floors[least_tau] = self._sources.floors(tau, capacitance)[0]
        return True

    def high_voltage(self, conductance: Floats) -> bool:
        """The DC condition: whether the nodal matrix at DC is positive definite."""
        if above(conductance, self._dc_floor):
            return True
        shunt = conductance + self._sources.conductance
        reserve = self._topology.reserve(shunt, self._topology.conductance)
        if reserve is None:
            return False
        self._dc_floor = conductance - reserve
        return True


def _inside(low: float, high: float) -> float:
    """s: a τ between these. It is near the low end, which leaves most room for power loads."""
    if low > 0:
        return min(math.sqrt(low * high), 2 * low)
    return min(high / 2, _TYPICAL_TAU)
