"""Steps over the transients that inputs cause, where the interval still ends within tolerance."""

from __future__ import annotations

import functools

import numpy as np

from mosaik_passive_dc.arrays import Complexes, Floats
from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.collocation import remainder
from mosaik_passive_dc.dynamics.network.network import Network, Step
from mosaik_passive_dc.dynamics.network.stepping.accuracy import Gauge
from mosaik_passive_dc.dynamics.network.stepping.outlook import Outlook

#: A drift towards a limit may take this part of the interval.
_BRIEF = 0.01
#: In tolerances: what the modes may predict to be left wrong at the interval's end.
_ALLOWED = 0.5
_MOST_LEAPS = 6
#: A limit could act unseen in a transient, so beside one a mode must decay by this many time
#: constants in an interval, or else hardly move.
_DEAD, _STILL = 20.0, 0.5


class Skipper:
    """Plans a few equal leaps to the interval's end.

    The rule damps every mode that is much faster than the step. That is right only if the mode
    really dies within the interval. The grid's modes tell how many leaps leave little enough.
    """

    def __init__(self, network: Network, gauge: Gauge, clock: Clock) -> None:
        self._network, self._gauge, self._clock = network, gauge, clock
        #: Whether an event's transient still lasts. Then nothing is skipped.
        self.resolving = True
        #: How many leaps remain, with the one under way.
        self.leaps = 0
        #: The elements whose change has not been reported as skipped yet.
        self.pending: list[str] = []
        #: The DGUs' waves at the equilibrium, until the DGUs that need them have been told.
        self.toward: Floats | None = None
        #: In tolerances: how far the last change moves the grid.
        self._size = 0.0
        #: Whether the modes may not hold on the way, so that a leap must reach the equilibrium.
        self._bends = False
        self._outlook = Outlook()
        self._modes: Complexes | None = None
        self._errors = self._errors_over

    def _errors_over(self, ticks: int) -> Floats:
        """Two rows, by number of leaps: the most that is left wrong of a mode, and that over |λ|.

        It is for an amplitude of 1, and holds too if the leaps are given up on the way.
        """
        assert self._modes is not None
        whole, ports = self._modes * self._clock.seconds(ticks), self._network.ports
        lingering = (whole.real > -_DEAD) & (np.abs(whole) > _STILL)
        if (ports.limited or ports.provisional) and lingering.any():
            return np.zeros((2, 0))
        errors, rates = [], np.abs(self._modes) + 1 / self._clock.seconds(ticks)
        for count in range(1, min(_MOST_LEAPS, ticks) + 1):
            z, taken = whole / count, np.arange(1, count + 1)
            exact = np.exp(np.minimum(z.real, 50) + 1j * z.imag)[:, None]
            ends = remainder(z)[:, -1:] ** taken * exact ** (count - taken)
            left = np.abs(ends - exact**count).max(axis=1)
            errors.append((left.max(initial=0.0), (left / rates).max(initial=0.0)))
        return np.array(errors).T

    def begin(self, outlook: Outlook, names: list[str], interval: int) -> None:
        """An input has changed these elements, this many ticks before the next boundary."""
        network, point = self._network, outlook.point
        self._outlook, self.leaps, self.toward = outlook, 0, None
        brief = outlook.drift < _BRIEF * self._clock.seconds(interval)
        if self.resolving or not (brief and point) or outlook.modes is None:
            self.pending = []
            return
        if outlook.modes is not self._modes:
            self._modes, self._errors = outlook.modes, functools.lru_cache(64)(self._errors_over)
        self._size = self._distance(network.state, outlook)
        # A change of a DGU's current excites its modes even if its voltage ends where it began.
        slopes = np.abs(point.dgu_currents - network.dgu_currents) * network.ports.elastances
        slope = (slopes / self._gauge.tolerance[network.layout.dgu_bus]).max()
        by_size, by_slope = self._errors(interval)
        enough = np.flatnonzero(np.maximum(by_size * self._size, by_slope * slope) < _ALLOWED)
        self.leaps = int(enough[0]) + 1 if len(enough) else 0
        self.pending = (self.pending + names) * bool(self.leaps)
        kinked = network.circuit.sinks.passes(network.state[:, None], point.state[:, None]).any()
        self._bends = outlook.shifts or outlook.partial or bool(kinked)
        if self.leaps and outlook.shifts:
            self.toward = point.waves(network.circuit)

    def stop(self) -> None:
        """Resolve what follows in full."""
        self.resolving, self.leaps, self.pending, self.toward = True, 0, [], None

    @property
    def goal(self) -> Floats | None:
        """The state near which a leap will end."""
        return self._outlook.point.state if self._outlook.point else None

    def take_toward(self) -> Floats | None:
        """Return `toward`, which counts as told."""
        waves, self.toward = self.toward, None
        return waves

    def is_sure(self, ticks: int) -> bool:
        """Whether the equilibrium shows that a leap will be good, with no trial."""
        network, point = self._network, self._outlook.point
        if not point or self._bends or network.ports.provisional:
            return False
        powers = point.state[network.layout.dgu_bus] * point.dgu_currents
        return self._gauge.reserves_last(powers, self._clock.seconds(ticks))

    def has_landed(self, step: Step) -> bool:
        """Whether a leap ends at the equilibrium, so that nonlinear sources need no more rounds."""
        return self.distance(step, self._outlook) < (20 if self.leaps > 1 else 0.3)

    def has_strayed(self, step: Step) -> bool:
        """Whether a leap passes a min_voltage, or ends short of the regime that it was meant for.

        Either depends on the transient, and Newton's method may have found another root.
        """
        start = self._network.state[:, None]
        if self._network.circuit.sinks.passes(start, start + step.changes)[0].any():
            return True
        allowed = 20 + 0.01 * self._size if self.leaps > 1 else 1
        return self._bends and self.distance(step, self._outlook) > allowed

    def distance(self, step: Step, outlook: Outlook) -> float:
        """In tolerances: from the end of a step, before it is committed, to an equilibrium."""
        return self._distance(self._network.state + step.changes[:, -1], outlook)

    def _distance(self, state: Floats, outlook: Outlook) -> float:
        if not outlook.point:
            return np.inf
        misses = np.abs(state - outlook.point.state)
        return float((misses * self._gauge.weights[: len(misses)]).max())
