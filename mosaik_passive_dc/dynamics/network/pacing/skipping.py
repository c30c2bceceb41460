"""Steps over the transients that inputs cause, where the interval still ends within tolerance."""

from __future__ import annotations

import functools

import numpy as np

from mosaik_passive_dc.arrays import Complexes, Floats
from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.collocation import SHAPE_AFTER_JUMP, remainder
from mosaik_passive_dc.dynamics.network.pacing.accuracy import Gauge
from mosaik_passive_dc.dynamics.network.pacing.outlook import Outlook
from mosaik_passive_dc.dynamics.network.stepper import Network, Step

#: A drift towards a limit may take this part of the interval.
_BRIEF = 0.01
#: A step may leave this part of a mode's amplitude wrong, once that has decayed to the end.
_HARMLESS = 1e-5


class Skipper:
    """Plans one long step to the interval's end, or two equal ones.

    The rule damps every mode that is much faster than the step. That is right only if the mode
    really dies within the interval, which the grid's modes tell.
    """

    def __init__(self, network: Network, gauge: Gauge, clock: Clock) -> None:
        self._network, self._gauge, self._clock = network, gauge, clock
        #: Whether an event's transient still lasts. Then nothing is skipped.
        self.resolving = True
        #: Whether steps count by the error at their ends alone.
        self.active = False
        #: Whether the planned step is a first half, whose error the second one will damp.
        self.blind = False
        #: The elements whose change has not been reported as skipped yet.
        self.pending: list[str] = []
        #: The DGUs' waves at the equilibrium, until the DGUs that need them have been told.
        self.toward: Floats | None = None
        #: In tolerances: how far the last change moves the grid.
        self._size = 0.0
        self._steps_left = 0
        self._outlook = Outlook()
        self._modes: Complexes | None = None
        self._assess = self._over

    def _over(self, ticks: int) -> tuple[bool, float]:
        """Whether half of this interval may go unchecked, and one whole step's error estimate."""
        if self._modes is None:
            return False, np.inf
        z = self._modes * self._clock.seconds(ticks)
        half = np.exp(np.minimum(z.real / 2, 50) + 0.5j * z.imag)
        left = np.abs(remainder(z / 2)[:, -1] - half) * np.abs(half)
        estimate = np.abs(remainder(z) @ SHAPE_AFTER_JUMP[-1])
        return bool(left.max(initial=0) < _HARMLESS), float(estimate.max(initial=0))

    def begin(self, outlook: Outlook, names: list[str], interval: int) -> None:
        """An input has changed these elements, this many ticks before the next boundary."""
        if outlook.modes is not self._modes:
            self._modes, self._assess = outlook.modes, functools.lru_cache(maxsize=64)(self._over)
        brief = outlook.drift < _BRIEF * self._clock.seconds(interval)
        self.active = not self.resolving and brief and self._assess(interval)[0]
        self._steps_left, self.pending = 2 * self.active, self.pending + names
        self._outlook, self.toward = outlook, None
        if self.active and outlook.point:
            moves = np.abs(outlook.point.state - self._network.state)
            self._size = float((moves * self._gauge.weights[: len(moves)]).max())
            self.toward = outlook.point.waves(self._network.circuit) if outlook.shifts else None

    def stop(self) -> None:
        """Resolve what follows in full."""
        self.resolving, self.active, self.blind = True, False, False
        self._steps_left, self.pending, self.toward = 0, [], None

    @property
    def goal(self) -> Floats | None:
        """The state near which a step that skips will end."""
        return self._outlook.point.state if self._outlook.point else None

    def take_toward(self) -> Floats | None:
        """Return `toward`, which counts as told."""
        waves, self.toward = self.toward, None
        return waves

    def is_sure(self, ticks: int) -> bool:
        """Whether the equilibrium shows that the planned step will be good, with no trial."""
        network, point = self._network, self._outlook.point
        if not point or self._outlook.shifts or network.ports.provisional:
            return False
        powers = point.state[network.layout.dgu_bus] * point.dgu_currents
        return (
            self._size * _HARMLESS < 0.5
            and not network.circuit.sinks.latch(network.state[:, None], point.state[:, None])
            and self._gauge.reserves_last(powers, self._clock.seconds(ticks))
        )

    def has_landed(self, step: Step) -> bool:
        """Whether a step ends at the equilibrium, so that nonlinear sources need no more rounds."""
        return self.distance(step, self._outlook) < (20 if self.blind else 0.3)

    def has_strayed(self, step: Step) -> bool:
        """Whether a step passes a min_voltage, or ends far from the regime that it was meant for.

        Either depends on the transient, and Newton's method may have found another root.
        """
        start = self._network.state[:, None]
        if self._network.circuit.sinks.latch(start, start + step.changes):
            return True
        return self._outlook.shifts and self.distance(step, self._outlook) > 0.01 * self._size + 20

    def distance(self, step: Step, outlook: Outlook) -> float:
        """In tolerances: from the end of a step, before it is committed, to an equilibrium."""
        if not outlook.point:
            return np.inf
        misses = np.abs(self._network.state + step.changes[:, -1] - outlook.point.state)
        return float((misses * self._gauge.weights[: len(misses)]).max())

    def plan(self, now: int, boundary: int) -> int | None:
        """The end of the next step, or None to leave that to error control."""
        self.blind = False
        if not self._steps_left:
            return None
        harmless, estimate = self._assess(boundary - now)
        self._steps_left -= 1
        if self._steps_left and harmless and self._size * estimate > 0.5 and boundary - now > 3:
            self.blind = True
            return (now + boundary) // 2
        return boundary

    def refused(self) -> bool:
        """A step was too long. Return whether to try two halves next."""
        again = self._steps_left > 0 and self._size < np.inf
        self._steps_left, self._size = 2 * again, np.inf
        return again

    def arrived(self) -> None:
        """The interval has ended."""
        self._steps_left = 0
