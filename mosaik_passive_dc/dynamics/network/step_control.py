"""Chooses step lengths, in ticks."""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterable

#: The error measure grows with this power of the step length.
_ORDER = 5
#: A step that cannot be taken back aims at this fraction of the tolerance.
_SAFETY = 0.8


class StepControl:
    """Proposes lengths from a ladder of halvings of the longest step.

    A few recurring lengths let both sides reuse their factorisations. Errors are given as
    multiples of the tolerance.
    """

    def __init__(self, longest: int, feedback_period: int | None, stops: Iterable[int]) -> None:
        self._longest = self._length = longest
        self._period = feedback_period
        self._stops = sorted(stops)
        #: Whether the proposed length is a guess, which must be tried before it is taken.
        self.unproven = True

    def stop_at(self, tick: int) -> None:
        """Make `tick` a step boundary."""
        heapq.heappush(self._stops, tick)

    def plan(self, now: int) -> tuple[int, bool]:
        """Return where the step from `now` ends, and whether error control shortened it."""
        while self._stops and self._stops[0] <= now:
            heapq.heappop(self._stops)
        fixed = (now // self._longest + 1) * self._longest
        if self._stops:
            fixed = min(fixed, self._stops[0])
        if self._period:  # A controller's answer arrives one tick after its measurement.
            fixed = min(fixed, now + (-now % self._period or 1))
        end = now + self._length
        # A step is stretched a little rather than leave a sliver before a fixed boundary.
        return (end, True) if end + self._length // 8 < fixed else (fixed, False)

    def taken(self, length: int, error: float, *, tried: bool) -> None:
        """Learn from a step that stands. `tried` says that it could have been refused."""
        if tried and 2 * length > self._length:
            self.unproven = False
        growth = (_SAFETY / max(error, 1e-30)) ** (1 / _ORDER)
        if growth >= 2:  # A step that a boundary cut short says nothing against a longer one.
            self._length = max(self._length, self._rung(length * min(growth, 4)))
        else:
            self._length = min(self._length, self._rung(length * max(growth, 1 / 16)))

    def refused(self, length: int, error: float) -> None:
        """Learn from a step that was tried and found too long."""
        self.at_most(length * min(max((_SAFETY / error) ** (1 / _ORDER), 1 / 8), 1 / 2))

    def at_most(self, ticks: float) -> None:
        """Shorten the proposal."""
        self._length = min(self._length, self._rung(ticks))
        self.unproven = True

    def _rung(self, ticks: float) -> int:
        """The longest length on the ladder that does not exceed `ticks` by more than rounding."""
        halvings = max(0, math.ceil(math.log2(self._longest / max(ticks, 0.5)) - 0.01))
        return max(1, round(math.ldexp(self._longest, -halvings)))
