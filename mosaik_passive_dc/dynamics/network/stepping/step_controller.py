"""Chooses step lengths, in ticks."""

from __future__ import annotations

import heapq
import math
from collections.abc import Sequence

#: The error estimate grows with this power of the step length.
_ORDER = 5
#: A step that cannot be taken back aims at this part of the tolerance.
_SAFETY = 0.8
#: A fresh transient can hold modes far beyond the step, which the estimate underrates. So a step
#: of an unproven length stands only within this part of the tolerance.
_UNPROVEN_ERROR = 0.4
#: The factors by which a length may change after a step that stands, and after a refused one.
_MOST_GROWTH, _LEAST_GROWTH = 4, 1 / 16
_MOST_AFTER_REFUSAL, _LEAST_AFTER_REFUSAL = 1 / 2, 1 / 8
#: A step is stretched by up to 1/8 of its length, to leave no sliver before a fixed boundary.
_STRETCH_DIVISOR = 8
#: In halvings: a length this close to a rung of the ladder counts as that rung.
_RUNG_SLACK = 0.01
#: An error of 0 counts as this, so that it can be divided by.
_TINY = 1e-30


class StepController:
    """Proposes lengths from a ladder of halvings of the longest step.

    A few recurring lengths let both sides reuse their factorisations. Errors are given as
    multiples of the tolerance.
    """

    def __init__(
        self, longest: int, feedback_periods: Sequence[int] = (), reading_period: int = 0
    ) -> None:
        """A controller measures at the multiples of its period, and its answer comes a tick later.

        Both are boundaries for `feedback_periods`. A live run, with its `reading_period`, can take
        its measurement from within a step, which spares it the step of one tick.
        """
        self._reading_period = reading_period
        self.longest = self.length = longest
        self.feedback_periods = feedback_periods
        self._stops: list[int] = []
        #: Where a threshold is expected to be crossed. Each estimate replaces the last.
        self.crossing = 0
        #: Whether the proposed length is a guess, which must be tried before it is taken.
        self.unproven = True
        #: Whether to use only every second rung, because each new length costs much.
        self.coarse = False

    def stop_at(self, tick: int) -> None:
        """Make `tick` a step boundary."""
        if tick not in self._stops:
            heapq.heappush(self._stops, tick)

    def restart(self) -> None:
        """After a disturbance, the last steps say nothing about the next."""
        self.unproven, self.crossing = True, 0

    def boundary(self, now: int) -> int:
        """The next tick at which a step must end."""
        while self._stops and self._stops[0] <= now:
            heapq.heappop(self._stops)
        fixed = (now // self.longest + 1) * self.longest
        if period := self._reading_period:
            fixed = min(fixed + (fixed % period == 0), now + ((1 - now) % period or period))
        if self._stops:
            fixed = min(fixed, self._stops[0])
        if self.crossing > now:
            fixed = min(fixed, self.crossing)
        for period in self.feedback_periods:
            fixed = min(fixed, now + (-now % period or 1))
        return fixed

    def is_reading(self, tick: int) -> bool:
        """Whether a live run measures at this tick."""
        return bool(self._reading_period) and tick % self._reading_period == 0

    def is_regular(self, tick: int) -> bool:
        """Whether this boundary stands for a multiple of the longest step."""
        return (tick - self.is_reading(tick - 1)) % self.longest == 0

    def plan(self, now: int) -> tuple[int, bool]:
        """Return where the step from `now` ends, and whether error control shortened it."""
        fixed, end = self.boundary(now), now + self.length
        if end + self.length // _STRETCH_DIVISOR < fixed:
            return end, True
        return fixed, False

    def accepts(self, error: float) -> bool:
        """Whether a step that was tried is accurate enough to stand."""
        return error <= (_UNPROVEN_ERROR if self.unproven else 1)

    @property
    def is_calm(self) -> bool:
        """Whether steps of the longest length have proved accurate."""
        return not self.unproven and self.length >= self.longest

    def taken(self, length: int, error: float, *, tried: bool) -> None:
        """Learn from a step that stands. `tried` says that it could have been refused."""
        if tried and 2 * length > self.length:
            self.unproven = False
        growth = _growth(error)
        if growth >= 2:  # A step that a boundary cut short says nothing against a longer one.
            self.length = max(self.length, self._rung(length * min(growth, _MOST_GROWTH)))
        else:
            self.length = min(self.length, self._rung(length * max(growth, _LEAST_GROWTH)))

    def refused(self, length: int, error: float) -> None:
        """Learn from a step that was tried and found too long."""
        self.at_most(length * min(max(_growth(error), _LEAST_AFTER_REFUSAL), _MOST_AFTER_REFUSAL))

    def at_most(self, ticks: float) -> None:
        """Shorten the proposal."""
        self.length = min(self.length, self._rung(min(ticks, self.longest)))
        self.unproven = True

    def _rung(self, ticks: float) -> int:
        """The longest length on the ladder that does not exceed `ticks`."""
        halvings = max(0, math.ceil(math.log2(self.longest / max(ticks, 0.5)) - _RUNG_SLACK))
        if self.coarse:
            halvings += halvings % 2
        return max(1, round(math.ldexp(self.longest, -halvings)))


def _growth(error: float) -> float:
    """The factor on a step's length that would bring its error to `_SAFETY`."""
    return math.pow(_SAFETY / max(error, _TINY), 1 / _ORDER)
