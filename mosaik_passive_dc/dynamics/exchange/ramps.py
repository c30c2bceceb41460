"""Values that move in straight lines."""

from __future__ import annotations

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.dynamics.exchange.clock import Clock


class Ramps:
    """Those of a table of values, with a row for each key and a column for each element."""

    def __init__(self, shape: tuple[int, ...], clock: Clock) -> None:
        self._clock = clock
        #: For one second. It is 0 for a value that holds.
        self.rates: Floats = np.zeros(shape)
        self._final, self._end = np.zeros(shape), np.zeros(shape, dtype=np.int64)
        #: How many values move.
        self.count = 0

    def set(self, place: tuple[int, int], present: float, value: float, now: int, end: int) -> bool:
        """Move a value from where it is, or with `end` = `now` only stop it.

        Return whether its rate has changed.
        """
        old = float(self.rates[place])
        rate = (value - present) / self._clock.seconds(end - now) if end > now else 0.0
        self.rates[place], self._final[place], self._end[place] = rate, value, end
        self.count += bool(rate) - bool(old)
        return rate != old

    def move(self, values: Floats, now: int) -> tuple[Floats, bool]:
        """Return the table at this tick, and whether a ramp has ended there."""
        moving = self.rates != 0
        left = self._clock.seconds(np.maximum(self._end - now, 0).astype(float))
        values = np.where(moving, self._final - self.rates * left, values)
        ended = moving & (self._end <= now)
        self.rates[ended] = 0.0
        self.count -= int(ended.sum())
        return values, bool(ended.any())
