"""The margins and windows of a grid's buses. A bus is one element: its DGUs with its loads."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.frequency.impedance import Impedance
from mosaik_passive_dc.control.frequency.margin import Margin, in_parallel
from mosaik_passive_dc.nodal.layout import Layout

#: With more buses of one margin than this, it pays to find those with equal loads first.
_MANY_BUSES = 8
#: Large grids repeat a few sets of sources at their buses.
_in_parallel = functools.lru_cache(maxsize=32)(in_parallel)


class BusMargins:
    """Each bus's margin without its loads. None stands for a source that has no window."""

    def __init__(self, margins: Sequence[Margin | None]) -> None:
        self.margins = margins
        sharing: dict[Margin | None, list[int]] = {}
        for bus, margin in enumerate(margins):
            sharing.setdefault(margin, []).append(bus)
        #: The buses to which no capacitance gives a window.
        self.without_window = sharing.get(None, [])
        self._groups = [(each, np.array(buses)) for each, buses in sharing.items() if each]

    def bounds(self, conductance: Floats, capacitance: Floats) -> tuple[Floats, Floats]:
        """s: each bus's least and greatest τ, for rows of loads. They cross if there is none."""
        # As one complex number, a pair of values can be compared by np.unique.
        loads = conductance + 1j * capacitance
        least, greatest = np.full(loads.shape, np.inf), np.zeros(loads.shape)
        for margin, buses in self._groups:
            here = loads[..., buses]
            if len(buses) > _MANY_BUSES:
                distinct, places = np.unique(here.ravel(), return_inverse=True)
            else:
                distinct, places = here.ravel(), np.arange(here.size)
            low, high = margin.bounds(distinct.real, distinct.imag)
            least[..., buses] = low[places].reshape(here.shape)
            greatest[..., buses] = high[places].reshape(here.shape)
        return least, greatest

    def at(self, taus: Floats) -> Floats:
        """F: the margins, with a row for each τ."""
        values = np.full((len(taus), len(self.margins)), -np.inf)
        for margin, buses in self._groups:
            values[:, buses] = margin.at(taus)[:, None]
        return values

    def floors(self, taus: Floats, capacitance: Floats) -> Floats:
        """S: the least conductance that each bus may have, with a row for each τ above 0."""
        return -(self.at(taus) + capacitance) / taus[:, None]


class SourceMargins(BusMargins):
    """Those of a grid's DGUs, each in one regime."""

    def __init__(self, layout: Layout, impedances: Sequence[Impedance]) -> None:
        on_bus: list[tuple[Impedance, ...]] = [()] * layout.size
        for bus, impedance in zip(layout.dgu_bus.tolist(), impedances, strict=True):
            on_bus[bus] += (impedance,)
        distinct = {each: _in_parallel(each) for each in set(on_bus)}
        sums = [distinct[each] for each in on_bus]
        super().__init__([each.margin if each else None for each in sums])
        self.impedances = impedances
        #: S: their Y(0) at each bus, and over the whole grid.
        self.conductance = np.array([each.conductance if each else 0.0 for each in sums])
        self.stiffness = float(np.abs(self.conductance).sum())
