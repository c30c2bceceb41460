"""A scenario as its secondary control sees it: DGUs, the DC network between them, and links."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from mosaik_passive_dc.arrays import Bools, Floats, Ints
from mosaik_passive_dc.model.neighbours import sharing_links
from mosaik_passive_dc.model.scenario import Scenario

#: Ω: stands for no resistance. S: stands for no load.
SHORT, _OPEN = 1e-6, 1e-7
_ITERATIONS = 24


class SharingGraph:
    """The grid with the lines `closed`. Arrays run over the DGUs."""

    def __init__(self, scenario: Scenario, closed: Sequence[bool]) -> None:
        assert scenario.secondary is not None
        self.central = scenario.secondary.kind == "central"
        dgus, buses = scenario.dgus, {name: k for k, name in enumerate(scenario.buses)}
        self.bus = np.array([buses[dgu.bus] for dgu in dgus])
        self.rating = np.array([dgu.rating or 1.0 for dgu in dgus])
        self.droop = np.array([dgu.virtual_resistance for dgu in dgus])
        ends = _pairs([(buses[line.from_bus], buses[line.to_bus]) for line in scenario.lines])
        siemens = np.array([1 / max(line.resistance, SHORT) for line in scenario.lines])
        # A grid's conductance matrix is at most twice its diagonal, whichever lines are closed.
        around = np.bincount(ends.ravel(), np.tile(siemens, 2), len(buses))[self.bus]
        alone = (np.bincount(self.bus)[self.bus] == 1) & (around > 0)
        self.grid_resistance = np.where(alone, 0.5 / np.where(alone, around, 1.0), SHORT)
        self.resistance = self.droop + self.grid_resistance

        conducting = np.array(closed, dtype=bool)
        #: S: the nodal matrix of the lines.
        self.lines = _laplacian(ends[:, conducting], siemens[conducting], len(buses))
        self.island = _parts(self.lines)[self.bus]
        #: For each bus: its loads' slope in S near the setpoints, and their capacitance in F.
        self.shunt, self.capacitance = np.zeros((2, len(buses)))
        level = max(dgu.setpoint for dgu in dgus) or np.inf
        for load in scenario.loads:
            self.shunt[buses[load.bus]] += load.conductance - load.power / level**2
            self.capacitance[buses[load.bus]] += load.capacitance
        self.shunt += _OPEN

        position = {dgu.name: k for k, dgu in enumerate(dgus)}
        self.links = [] if self.central else sharing_links(scenario)
        ends = _pairs([(position[first], position[second]) for first, second in self.links])
        weight = self.rating / np.maximum(np.bincount(ends.ravel(), minlength=len(dgus)), 1)
        ends = ends[:, self.island[ends[0]] == self.island[ends[1]]]
        #: A: the weights of the links within islands.
        self.talk = _laplacian(ends, weight[ends].min(axis=0), len(dgus))
        #: The DGUs that control together, and whether they are all of their island.
        self.team = _ranks(self.island) if self.central else _parts(self.talk)
        self.size = np.bincount(self.team)[self.team]
        self.whole: Bools = self.size == np.bincount(self.island)[self.island]

    def total(self, values: Floats) -> Floats:
        """The sum over each DGU's team."""
        return np.bincount(self.team, values)[self.team].astype(float)

    def least(self, values: Floats) -> Floats:
        """The least value in each DGU's team."""
        least = np.full(len(values), np.inf)
        np.minimum.at(least, self.team, values)
        return least[self.team]

    def compare(self, values: Floats) -> Floats:
        """How far each DGU's value is above those that it is compared with."""
        return self._centred(values) if self.central else self.talk @ values / self.rating

    @functools.cached_property
    def slowest(self) -> tuple[Floats, Floats]:
        """Each team's slowest pattern: the least eigenvalue λ of `compare` above 0, and the
        fraction of the most current that a change of setpoints in that pattern moves.
        """
        solve = splu(sparse.csc_array(self._passive)).solve
        # One DGU of each team is tied down, which leaves the differences as they are.
        tied = np.full(len(self.team), float(self.central))
        tied[np.unique(self.team, return_index=True)[1]] = 1.0
        links = splu(sparse.csc_array(self.talk + sparse.diags_array(tied * self.rating)))

        def undo(values: Floats) -> Floats:
            values = self._centred(values)
            return values if self.central else self._centred(links.solve(self.rating * values))

        def voltages(shares: Floats) -> Floats:
            fed = np.bincount(self.bus, self.rating * shares, len(self.shunt))
            volts: Floats = solve(fed)[self.bus]
            return volts

        even = voltages(np.ones(len(self.team)))

        def setpoints_for(errors: Floats) -> Floats:
            shares = undo(errors)
            volts = voltages(shares)
            common = self.total(self.rating * volts) / self.total(self.rating * even)
            volts += self.droop * self.rating * (shares - common) - common * even
            # Sharing leaves this weighted sum of the setpoints alone.
            volts -= self.total(volts / self.resistance) / self.total(1 / self.resistance)
            return np.asarray(volts / (self.resistance * self.rating))

        links_alone, with_grid = self._growth(undo), self._growth(setpoints_for)
        return 1 / links_alone, np.where(self.whole, np.minimum(links_alone / with_grid, 1.0), 1.0)

    @functools.cached_property
    def fastest(self) -> tuple[Floats, Floats]:
        """The same for each team's fastest pattern."""
        stiffness = 1 / np.maximum(self.droop, SHORT)
        fed = sparse.csr_array(
            (stiffness, (self.bus, np.arange(len(self.bus)))), (len(self.shunt), len(self.bus))
        )
        solve = splu(sparse.csc_array(self._passive + sparse.diags_array(fed.sum(axis=1)))).solve

        def errors_from(pattern: Floats) -> Floats:
            setpoints = self.resistance * self.rating * pattern
            currents = stiffness * (setpoints - solve(fed @ setpoints)[self.bus])
            return self.compare(currents / self.rating)

        links_alone = self._growth(self.compare)
        return links_alone, np.minimum(self._growth(errors_from) / links_alone, 1.0)

    @property
    def _passive(self) -> sparse.csr_array:
        """The nodal matrix with the loads, as far as they draw more at a higher voltage."""
        return sparse.csr_array(self.lines + sparse.diags_array(np.maximum(self.shunt, _OPEN)))

    def _centred(self, values: Floats) -> Floats:
        return values - self.total(self.rating * values) / self.total(self.rating)

    def _growth(self, apply: Callable[[Floats], Floats]) -> Floats:
        """The power method, for all teams at once. It gives 1 for a DGU on its own."""
        pattern, alone = np.random.default_rng(0).normal(size=len(self.team)), self.size == 1
        for _ in range(_ITERATIONS):
            pattern = apply(pattern) * ~alone
            growth = np.sqrt(self.total(self.rating * pattern**2)) + alone
            pattern /= growth
        return np.asarray(growth)


def _pairs(pairs: Sequence[tuple[int, int]]) -> Ints:
    return np.array(pairs, dtype=np.intp).reshape(-1, 2).T


def _laplacian(ends: Ints, weights: Floats, size: int) -> sparse.csr_array:
    rows, columns = np.append(ends, ends), np.append(ends, ends[::-1])
    values = np.concatenate([weights, weights, -weights, -weights])
    return sparse.csr_array((values, (rows, columns)), (size, size))


def _parts(laplacian: sparse.csr_array) -> Ints:
    return connected_components(laplacian, directed=False)[1].astype(np.intp)


def _ranks(labels: Ints) -> Ints:
    return np.unique(labels, return_inverse=True)[1]
