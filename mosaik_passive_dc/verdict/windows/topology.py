"""What the windows need of the lines: their time constants, and the nodal matrix of the closed."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats, Ints
from mosaik_passive_dc.devices.lines import RLLines
from mosaik_passive_dc.nodal.circuit import Circuit
from mosaik_passive_dc.nodal.linear import Solve, totals
from mosaik_passive_dc.nodal.matrix import NodalMatrix
from mosaik_passive_dc.verdict.windows.buses import SourceMargins

#: Ω: stands in for a line without resistance.
_LEAST_RESISTANCE = 1e-9
#: A bus may lose only this part of its reserve, so that rounding leaves the matrix definite.
_SAFETY = 0.999


class Topology:
    """What follows from the breakers alone."""

    def __init__(self, circuit: Circuit) -> None:
        self.layout = layout = circuit.layout
        self._closed, self._islands = circuit.closed, circuit.islands
        self._all_lines = circuit.lines
        self.key = circuit.topology
        time_constants = layout.rl_lines.time_constant()
        #: s: the least τ that suits all lines, and that suits the closed ones.
        self.least_tau = float(time_constants.max(initial=0))
        self.least_tau_closed = float(time_constants[circuit.closed].max(initial=0))
        #: The buses that no closed lines join to a DGU.
        self.unfed: Bools = circuit.by_island(layout.has_dgu.astype(float)) == 0
        self._any_unfed = bool(self.unfed.any())

    @functools.cached_property
    def lines(self) -> RLLines:
        """The closed lines."""
        return self._all_lines.only(self._closed)

    @functools.cached_property
    def ends(self) -> Ints:
        """Their buses, in two rows."""
        return self.layout.ends[:, self._closed]

    @functools.cached_property
    def conductance(self) -> Floats:
        """S: their conductances at DC."""
        return self.lines.conductance(_LEAST_RESISTANCE)

    @functools.cached_property
    def matrix(self) -> NodalMatrix:
        """With them as admittances."""
        return NodalMatrix(self.layout.size, admittances=self.ends)

    def solver(self, shunt: Floats, series: Floats) -> Solve:
        """For the nodal matrix with these conductances at the buses and in the closed lines."""
        return self.matrix.pattern.factorise(self.matrix.entries(shunt, admittances=series))

    def reserve(self, shunt: Floats, series: Floats) -> Floats | None:
        """S: what each bus can lose before that matrix is indefinite, or None if it is already.

        The matrix has no positive entry off its diagonal. So it is positive definite exactly if
        one ampere into each bus raises every voltage.
        """
        if shunt.min() >= 0:
            return shunt
        # An island with nothing negative is semidefinite at worst, which lets no mode grow. One
        # more siemens at its buses keeps it from making the matrix singular.
        safe = totals(self._islands, shunt < 0, len(shunt))[self._islands] == 0
        try:
            rise = self.solver(np.where(safe, shunt + 1.0, shunt), series)(np.ones(len(shunt)))
        except np.linalg.LinAlgError:
            return None
        return np.where(safe, shunt, _SAFETY / rise) if rise.min() > 0 else None

    def if_plugged_in(self, circuit: Circuit, voltages: Floats, conductance: Floats) -> Floats:
        """S: `conductance`, but with power loads that wait behind open lines as if they were fed.

        They are counted at the highest voltage that lines could join them to.
        """
        if not self._any_unfed:
            return conductance
        layout = self.layout
        highest = layout.highest_in_region(np.arange(layout.size), voltages)[layout.load_bus]
        waiting = self.unfed[layout.load_bus] & (highest > layout.min_voltage)
        # At an infinite voltage, the other loads' slopes are 0.
        slopes = circuit.demand.slope(np.where(waiting, highest, np.inf))
        if_fed = layout.by_bus(circuit.conductance + slopes)
        return np.where(self.unfed, np.minimum(conductance, if_fed), conductance)


class LinearisedGrid(NamedTuple):
    """A grid at one equilibrium."""

    circuit: Circuit
    voltages: Floats
    #: S: the loads' incremental conductance at each bus.
    conductance: Floats
    topology: Topology
    sources: SourceMargins
