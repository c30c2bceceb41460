"""Charts as data, which the page and the figures both draw."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.report.words import figure, shorten
from mosaik_passive_dc.results.curves import Curves

#: A bus below this share of the highest voltage counts as dead.
DEAD = 0.05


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

    def usual_range(self) -> tuple[float, float] | None:
        """Where the curves are for most of the time, if spikes or dead buses would flatten that."""
        times, lines = self.curves.times, self.curves.lines
        if not np.isfinite(lines).all():
            return None
        even = np.linspace(times[0], times[-1], 1000)
        usual = []
        for line in lines.T:
            values = np.interp(even, times, line)
            alive = values[values > DEAD * lines.max()] if self.voltages else values
            if len(alive) > 0.1 * len(values):
                usual += np.quantile(alive, [0.015, 0.985]).tolist()
        low, high = min(usual, default=0.0), max(usual, default=0.0)
        if not 1e-4 * np.ptp(lines) < high - low < np.ptp(lines) / 3:
            return None
        margin = 0.3 * (high - low)
        return max(low - margin, lines.min()), min(high + margin, lines.max())

    def beyond(self, low: float, high: float) -> str:
        """The curves that go furthest below and above a range of values."""
        drawn = self.curves
        least, greatest = drawn.values.min(axis=0), drawn.values.max(axis=0)
        down, up = least.argmin(), greatest.argmax()
        ends = [(greatest[up] - high, up, greatest[up]), (low - least[down], down, least[down])]
        return ", ".join(
            f"{shorten(drawn.names[k])} reaches {figure(round(value, 6))}"
            for excess, k, value in sorted(ends, reverse=True)
            if excess > 0
        )
