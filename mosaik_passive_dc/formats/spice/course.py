"""How one key changes over a run, as the netlist's sources need it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats, Ints
from mosaik_passive_dc.model.timeline import LinearSeries, Series


class Course(NamedTuple):
    """Each value counts from its time on. The first is the one that the run starts on."""

    #: s: rising from −∞.
    times: Floats
    values: Floats
    #: With ramps: where a straight line takes each value by the next time. Else each one holds.
    ends: Floats | None = None

    @classmethod
    def of(cls, own: float | None, history: Series) -> Course:
        """From an element's own value, after which an event at time 0 acts. None counts as NaN."""
        times, first = np.unique(history.times, return_index=True)
        values = np.append(np.array(own, dtype=float), history.at(times))
        course = cls(np.append(-np.inf, times), values)
        if not isinstance(history, LinearSeries):
            return course
        return course._replace(ends=np.r_[values[0], history.values[first[1:]], values[-1]])

    def at(self, times: Floats) -> Floats:
        """The values at these times."""
        return self._within(np.searchsorted(self.times, times, side="right") - 1, times)

    def before(self, times: Floats) -> Floats:
        """The values just before these times."""
        return self._within(np.maximum(np.searchsorted(self.times, times) - 1, 0), times)

    def _within(self, k: Ints, times: Floats) -> Floats:
        if self.ends is None:
            return self.values[k]
        with np.errstate(invalid="ignore"):  # The first and the last interval are endless.
            part = np.nan_to_num((times - self.times[k]) / np.diff(self.times, append=np.inf)[k])
        return np.where(
            part == 1, self.ends[k], self.values[k] + (self.ends - self.values)[k] * part
        )

    def combined(self, other: Course, function: Callable[[Floats, Floats], Floats]) -> Course:
        """A function of the two courses, which must keep straight lines straight."""
        times = np.union1d(self.times, other.times)
        course = Course(times, function(self.at(times), other.at(times)))
        if self.ends is None and other.ends is None:
            return course
        following = np.append(times[1:], np.inf)
        return course._replace(ends=function(self.before(following), other.before(following)))

    def mapped(self, function: Callable[[Floats], Floats]) -> Course:
        """Such a function of this course alone."""
        return self.combined(self, lambda values, _: function(values))

    def during(self, flag: Course) -> Course:
        """It is 0 while the flag is."""
        return self.combined(flag, np.multiply)

    @property
    def extent(self) -> Floats:
        """All values at which it rests or turns."""
        return self.values if self.ends is None else np.append(self.values, self.ends)

    @property
    def moments(self) -> Floats:
        """s: when it jumps, and when a ramp begins or ends."""
        ends = self.values if self.ends is None else self.ends
        ramps = ends != self.values
        changes: Bools = (self.values[1:] != ends[:-1]) | ramps[1:] | ramps[:-1]
        return self.times[1:][changes]
