"""Chooses step lengths, in ticks."""

from __future__ import annotations

import heapq
import math
from collections.abc import Sequence

#: The error measure grows with this power of the step length.
_ORDER = 5
#: A step that cannot be taken back aims at this fraction of the tolerance.
_SAFETY = 0.8


class StepControl:
    """Proposes lengths from a ladder of halvings of the longest step.

    A few recurring lengths let both sides reuse their factorisations. Errors are given as
    multiples of the tolerance.
    """

    def __init__(self, longest: int, feedback_periods: Sequence[int]) -> None:
        self.longest = self.length = longest
        self._periods = feedback_periods
        self._stops: list[int] = []
        #: Where a limit is expected to start or end. Each estimate replaces the last.
        self.crossing = 0
        #: Whether the proposed length is a guess, which must be tried before it is taken.
        self.unproven = True
        #: Whether to use every second length alone.
        self.coarse = False

    def stop_at(self, tick: int) -> None:
        """Make `tick` a step boundary."""
        if tick not in self._stops:
            heapq.heappush(self._stops, tick)

    def boundary(self, now: int) -> int:
        """The next tick at which a step must end."""
        while self._stops and self._stops[0] <= now:
            heapq.heappop(self._stops)
        fixed = (now // self.longest + 1) * self.longest
        if self._stops:
            fixed = min(fixed, self._stops[0])
        if self.crossing > now:
            fixed = min(fixed, self.crossing)
        # A controller's answer arrives one tick after its measurement.
        for period in self._periods:
            fixed = min(fixed, now + (-now % period or 1))
        return fixed

    def plan(self, now: int) -> tuple[int, bool]:
        """Return where the step from `now` ends, and whether error control shortened it."""
        fixed = self.boundary(now)
        end = now + self.length
        # A step is stretched a little rather than leave a sliver before a fixed boundary.
        return (end, True) if end + self.length // 8 < fixed else (fixed, False)

    def taken(self, length: int, error: float, *, tried: bool) -> None:
        """Learn from a step that stands. `tried` says that it could have been refused."""
        if tried and 2 * length > self.length:
            self.unproven = False
        growth = (_SAFETY / max(error, 1e-30)) ** (1 / _ORDER)
        if growth >= 2:  # A step that a boundary cut short says nothing against a longer one.
            self.length = max(self.length, self._rung(length * min(growth, 4)))
        else:
            self.length = min(self.length, self._rung(length * max(growth, 1 / 16)))

    def refused(self, length: int, error: float) -> None:
        """Learn from a step that was tried and found too long."""
        self.at_most(length * min(max((_SAFETY / error) ** (1 / _ORDER), 1 / 8), 1 / 2))

    def at_most(self, ticks: float) -> None:
        """Shorten the proposal."""
        self.length = min(self.length, self._rung(min(ticks, self.longest)))
        self.unproven = True

    def _rung(self, ticks: float) -> int:
        """The longest length on the ladder that does not exceed `ticks` by more than rounding."""
        halvings = max(0, math.ceil(math.log2(self.longest / max(ticks, 0.5)) - 0.01))
        return max(1, round(math.ldexp(self.longest, -halvings - halvings % 2 * self.coarse)))


class Patience:
    """Tells a transient that decays, however slowly, from an oscillation that lasts."""

    def __init__(self, max_steps: int) -> None:
        self._max_steps, self._block = max_steps, max(max_steps // 4, 100)
        self.reset()

    def reset(self) -> None:
        """A new transient begins."""
        self._steps = self._record_at = 0
        self._bends = self._cubes = 0.0
        self._record = math.inf

    def exhausted(self, length: int, bend: float) -> bool:
        """Count a step that error control shortened. Return whether to give up."""
        self._steps += 1
        self._bends += bend
        self._cubes += float(length) ** 3
        if self._steps % self._block:
            return False
        # A step's cubic part, over its length cubed, is in proportion to the amplitude.
        amplitude, self._bends, self._cubes = self._bends / self._cubes, 0.0, 0.0
        if amplitude < 0.999 * self._record:
            self._record, self._record_at = amplitude, self._steps
        return self._steps >= max(self._max_steps, 2 * self._record_at)
