"""Steps over the transients that inputs cause, where the interval still ends within tolerance."""

from __future__ import annotations

import functools

import numpy as np

from mosaik_passive_dc.arrays import Complexes
from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.collocation import SHAPE_AFTER_JUMP, remainder

#: A step may leave this part of a mode's amplitude wrong, once that has decayed to the end.
_HARMLESS = 1e-5


class Skipper:
    """Plans one long step to the interval's end, or two equal ones.

    The rule damps every mode that is much faster than the step. That is right only if the mode
    really dies within the interval, which the grid's modes tell.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        #: Whether an event's transient still lasts. Then nothing is skipped.
        self.resolving = True
        #: Whether steps count by the error at their ends alone.
        self.active = False
        #: Whether the planned step is a first half, whose error the second one will damp.
        self.blind = False
        #: The elements whose change has not been reported as skipped yet.
        self.pending: list[str] = []
        #: In tolerances: how far the last change moves the grid.
        self.size = 0.0
        self._steps_left = 0
        self._modes: Complexes | None = None
        self.know(None)

    def know(self, modes: Complexes | None) -> None:
        """Take the grid's modes. Without them nothing is skipped."""
        if modes is None or modes is not self._modes:
            self._modes, self._assess = modes, functools.lru_cache(maxsize=64)(self._over)

    def _over(self, ticks: int) -> tuple[bool, float]:
        """Whether half of this interval may go unchecked, and one whole step's error estimate."""
        if self._modes is None:
            return False, np.inf
        z = self._modes * self._clock.seconds(ticks)
        half = np.exp(np.minimum(z.real / 2, 50) + 0.5j * z.imag)
        left = np.abs(remainder(z / 2)[:, -1] - half) * np.abs(half)
        estimate = np.abs(remainder(z) @ SHAPE_AFTER_JUMP[-1])
        return bool(left.max(initial=0) < _HARMLESS), float(estimate.max(initial=0))

    def begin(self, names: list[str], interval: int) -> None:
        """An input has changed these elements, this many ticks before the next boundary."""
        self.active = not self.resolving and self._assess(interval)[0]
        self._steps_left, self.pending = 2 * self.active, self.pending + names

    def stop(self) -> None:
        """Resolve what follows in full."""
        self.resolving, self.active, self.blind = True, False, False
        self._steps_left, self.pending = 0, []

    def plan(self, now: int, boundary: int) -> int | None:
        """The end of the next step, or None to leave that to error control."""
        self.blind = False
        if not self._steps_left:
            return None
        harmless, estimate = self._assess(boundary - now)
        self._steps_left -= 1
        if self._steps_left and harmless and self.size * estimate > 0.5 and boundary - now > 3:
            self.blind = True
            return (now + boundary) // 2
        return boundary

    def refused(self) -> bool:
        """A step was too long. Return whether to try two halves next."""
        again = self._steps_left > 0
        self._steps_left, self.size = 2 * again, np.inf if again else self.size
        return again

    def arrived(self) -> None:
        """The interval has ended."""
        self._steps_left = 0
