"""What each bus is joined to, over the course of a run."""

from __future__ import annotations

import numpy as np

from mosaik_passive_dc.arrays import Bools, Ints
from mosaik_passive_dc.formats.spice.draft import Course, Draft
from mosaik_passive_dc.nodal.linear import components


class Islands:
    """Each answer is a course of 0 and 1."""

    def __init__(self, draft: Draft) -> None:
        scenario = draft.scenario
        lines, loads = scenario.lines, scenario.loads
        self._position = {bus: k for k, bus in enumerate(scenario.buses)}
        courses = [draft.course(line, "closed") for line in lines]
        courses += [draft.course(load, "conductance") for load in loads]
        flags = [Course(times, 1.0 * (values > 0)) for times, values in courses]
        self._times = np.unique(np.concatenate([[-np.inf], *(each.moments for each in flags)]))
        first, second = (
            self._find([e.from_bus for e in lines]),
            self._find([e.to_bus for e in lines]),
        )
        sources, drains = (
            self._find([e.bus for e in scenario.dgus]),
            self._find([e.bus for e in loads]),
        )
        stores = np.append(sources, drains[[load.capacitance > 0 for load in loads]])
        size, rows = len(self._position), []
        held = np.array([each.at(self._times) > 0 for each in flags], dtype=bool)
        for row in held.reshape(len(flags), len(self._times)).T:
            closed, conducts = row[: len(lines)], row[len(lines) :]
            island = components(size, first[closed], second[closed])
            joined = [np.isin(island, island[each]) for each in (sources, stores, drains[conducts])]
            rows.append([*joined, island == np.arange(size)])
        self._fed, self._charged, self._drained, self._leads = np.array(rows).transpose(1, 2, 0)

    def _find(self, buses: list[str]) -> Ints:
        return np.array([self._position[bus] for bus in buses], dtype=np.intp)

    def _course(self, flags: Bools) -> Course:
        return Course(self._times, 1.0 * flags)

    def fed(self, bus: str) -> Course:
        """Whether its island has a DGU."""
        return self._course(self._fed[self._position[bus]])

    def charged(self, bus: str) -> Course:
        """Whether its island has a capacitance."""
        return self._course(self._charged[self._position[bus]])

    def live(self, bus: str) -> Course:
        """Whether its island has a capacitance or a conductance. If not, it is dead, at 0 V."""
        k = self._position[bus]
        return self._course(self._charged[k] | self._drained[k])

    def grounded(self, bus: str) -> Course:
        """Whether it is the one bus that holds a dead island at 0 V."""
        return self._course(self._leads[self._position[bus]] & (self.live(bus).values == 0))
