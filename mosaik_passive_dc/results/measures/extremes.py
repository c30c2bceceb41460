"""The least and greatest values of signals, and the spells that voltages spend out of range."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.results.summary import Excursion, Extreme

MAX_ENTRIES = 10_000
#: Less than this is rounding.
_NOISE = 1e-9


class Extremes:
    """For each signal: its least and greatest value so far, and when it first had them."""

    def __init__(self, size: int) -> None:
        self.low, self.high = np.full(size, np.inf), np.full(size, -np.inf)
        self._low_at, self._high_at = np.zeros(size), np.zeros(size)

    def add(self, times: Floats, values: Floats) -> None:
        """Take rows."""
        for sign, best, when, found in (
            (-1, self.low, self._low_at, values.min(axis=0)),
            (1, self.high, self._high_at, values.max(axis=0)),
        ):
            beaten = np.flatnonzero(sign * (found - best) > _NOISE)
            best[beaten] = found[beaten]
            when[beaten] = times[
                (np.abs(values[:, beaten] - found[beaten]) <= _NOISE).argmax(axis=0)
            ]

    def lowest(self, buses: Sequence[str]) -> Extreme:
        """The lowest of the first signals, which are these buses' voltages."""
        k = int(self.low[: len(buses)].argmin())
        return {
            "voltage": float(self.low[k]) if abs(self.low[k]) > _NOISE else 0.0,
            "bus": buses[k],
            "time": float(self._low_at[k]),
        }

    def highest(self, buses: Sequence[str]) -> Extreme:
        """The highest of them."""
        k = int(self.high[: len(buses)].argmax())
        return {"voltage": float(self.high[k]), "bus": buses[k], "time": float(self._high_at[k])}

    def furthest(self, part: slice, reference: Floats | float = 0.0) -> Floats:
        """Two rows: these signals' values furthest from `reference`, and their times."""
        up = self.high[part] - reference >= reference - self.low[part]
        return np.where(
            up, [self.high[part], self._high_at[part]], [self.low[part], self._low_at[part]]
        )


class Excursions:
    """Lists each spell that a bus spends beyond two voltages."""

    def __init__(self, buses: Sequence[str], limits: Sequence[float]) -> None:
        self._buses, self.limits = buses, limits
        self.found: list[Excursion] = []
        self.count = 0
        self._open: dict[tuple[int, int], Excursion] = {}
        self._last: tuple[float, Floats] | None = None

    def add(self, times: Floats, voltages: Floats, sudden: Bools) -> None:
        """Take rows. A `sudden` one got to its values right after the row before it."""
        previous, before = self._last or (times[0], voltages[0])
        self._last = times[-1], voltages[-1]
        times, voltages = np.append(previous, times), np.vstack([before, voltages])
        sides: tuple[tuple[Literal["under", "over"], int], ...] = ("under", -1), ("over", 1)
        for (side, sign), limit in zip(sides, self.limits, strict=True):
            excess = sign * (voltages - limit) - 1e-9 * abs(limit)
            for bus in np.flatnonzero((excess > 0).any(axis=0)).tolist():
                course = excess[:, bus]
                flips = np.flatnonzero(np.diff(course > 0))
                parts = course[flips] / (course[flips] - course[flips + 1]) * ~sudden[flips]
                moments = [times[0], *(times[flips] + parts * np.diff(times)[flips]), None]
                edges = [0, *(flips + 1), len(course)]
                for k in range(0 if course[0] > 0 else 1, len(edges) - 1, 2):
                    worst = sign * (sign * voltages[edges[k] : edges[k + 1], bus]).max()
                    self._extend(bus, side, sign, float(worst), moments[k], moments[k + 1])

    def _extend(
        self,
        bus: int,
        side: Literal["under", "over"],
        sign: int,
        worst: float,
        start: float,
        end: float | None,
    ) -> None:
        if (spell := self._open.pop((bus, sign), None)) is None:
            name = self._buses[bus]
            spell = {
                "bus": name,
                "side": side,
                "start": float(start),
                "end": None,
                "voltage": worst,
            }
            self.count += 1
            self.found += [spell] * (self.count <= MAX_ENTRIES)
        spell["voltage"] = sign * max(sign * worst, sign * spell["voltage"]) + 0.0
        if end is None:
            self._open[bus, sign] = spell
        else:
            spell["end"] = float(end)
