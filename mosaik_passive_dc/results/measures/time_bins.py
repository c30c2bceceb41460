"""Keeps the outline of signals over any length of time in a fixed amount of memory."""

from __future__ import annotations

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats

#: In bins: a time that passes a bin's end only by rounding still belongs to it.
_ROUNDING = 1e-6


class TimeBins:
    """Each signal's last value and range in bins of time, whose length doubles as they fill up."""

    def __init__(self, capacity: int, start: float, length: float, signals: int) -> None:
        self._capacity = capacity
        self._start = start
        self._length = length
        #: s: the last time in each bin. The other three have a row for each bin.
        self.time: Floats = np.zeros(0)
        self.last: Floats = np.zeros((0, signals))
        self.low = self.high = self.last

    def add(self, times: Floats, rows: Floats) -> None:
        """Take rows that come after all earlier ones."""
        if not len(times):
            return
        while times[-1] - self._start > self._capacity * self._length:
            self._length *= 2
        time = np.append(self.time, times)
        bin_of = np.ceil((time - self._start) / self._length - _ROUNDING)
        firsts = np.flatnonzero(np.diff(bin_of, prepend=-1))
        lasts = np.append(firsts[1:], len(time)) - 1
        self.time = time[lasts]
        self.last = np.vstack([self.last, rows])[lasts]
        self.low = np.minimum.reduceat(np.vstack([self.low, rows]), firsts)
        self.high = np.maximum.reduceat(np.vstack([self.high, rows]), firsts)

    def swing(self, bins: slice) -> Floats:
        """Each signal's range over some bins."""
        swing: Floats = self.high[bins].max(axis=0) - self.low[bins].min(axis=0)
        return swing

    def crosses(self, bins: slice, times: float) -> Bools:
        """Whether each signal covers its range more often than this, at most once in a bin."""
        often: Bools = (self.high - self.low)[bins].sum(axis=0) > times * self.swing(bins)
        return often
