"""Charts as data, which the page and the figures both draw."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.results.curves import Curves

#: A bus below this share of the highest voltage counts as dead.
DEAD = 0.05


class Usual(NamedTuple):
    """A scale that leaves out a chart's extremes."""

    low: float
    high: float
    #: False if what it leaves out lasts, so that a reader should see that first.
    preferred: bool


class Chart(NamedTuple):
    """Curves of one quantity."""

    #: The quantity with its unit.
    label: str
    curves: Curves
    #: Values that get a horizontal line, with their names.
    levels: Sequence[tuple[float, str]] = ()
    #: Spans of time that are shaded, and what they mean.
    shaded: Sequence[Sequence[float]] = ()
    shading: str = ""
    #: Whether each value holds until the next row.
    held: bool = False
    #: Whether a curve near 0 is a dead bus, which should not set the scale.
    voltages: bool = False

    def usual_range(self) -> Usual | None:
        """Where the curves are for most of the time, if their extremes would flatten that."""
        times, lines = self.curves.times, self.curves.lines
        if not np.isfinite(lines).all():
            return None
        even, whole = np.linspace(times[0], times[-1], 1000), float(np.ptp(lines))
        dead = DEAD * lines.max() if self.voltages else -np.inf
        sampled = (np.interp(even, times, line) for line in lines.T)
        alive = [each[each > dead] for each in sampled if (each > dead).sum() >= 100]
        # The first and last values are what a grid rests at, however briefly.
        ends = [value for value in lines[[0, -1]].ravel() if value > dead]

        def bulk(tail: float) -> list[float]:
            return [*ends, *(x for each in alive for x in np.quantile(each, [tail, 1 - tail]))]

        tries = [(bulk(0.015), 1e-4 * whole, True)]
        if self.voltages:
            lasting = lines[:, lines.min(axis=0) > dead]
            if lasting.size:  # Without the buses that are dead at some time.
                tries.append(([lasting.min(), lasting.max()], 0.0, True))
            tries.append((bulk(0.1), 1e-4 * whole, False))  # Without a fault.
        for values, least, preferred in tries:
            low, high = min(values, default=0.0), max(values, default=0.0)
            if alive and least <= high - low < whole / 3:
                margin = max(0.3 * (high - low), 1e-4 * whole)
                return Usual(
                    max(low - margin, float(lines.min())),
                    min(high + margin, float(lines.max())),
                    preferred,
                )
        return None
