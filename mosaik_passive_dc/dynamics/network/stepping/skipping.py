"""Steps over the transients that inputs cause, where the interval still ends within tolerance.

The collocation rule damps every mode that is much faster than the step, so a few long,
quasi-static steps land on the next operating point. That is right only if the mode really dies
within the interval. The grid's modes tell how many equal steps leave little enough.
"""

from __future__ import annotations

import enum
import functools

import numpy as np

from mosaik_passive_dc.arrays import Complexes, Floats
from mosaik_passive_dc.dynamics.exchange.collocation import remainder
from mosaik_passive_dc.dynamics.exchange.notes import Notes
from mosaik_passive_dc.dynamics.network.network import Network, Step
from mosaik_passive_dc.dynamics.network.stepping.disturbances import NextOperatingPoint
from mosaik_passive_dc.dynamics.network.stepping.error_estimate import ErrorEstimator
from mosaik_passive_dc.dynamics.network.stepping.look_ahead import Phase, PlannedStep
from mosaik_passive_dc.dynamics.network.stepping.step_controller import StepController
from mosaik_passive_dc.dynamics.network.stepping.thresholds import battery_powers, battery_reserves

#: A drift towards a limit may take this part of the interval.
_BRIEF_DRIFT = 0.01
#: In tolerances: what the modes may predict to be left wrong at the interval's end.
_ALLOWED_ERROR = 0.5
_MOST_STEPS = 6
#: A limit could act unseen in a transient. So beside one, a mode must decay by the first number of
#: time constants in an interval, or else move by less than the second.
_DEAD, _STILL = 20.0, 0.5
#: A growing mode is followed only up to e to this power, so that it cannot overflow.
_MOST_GROWTH = 50
#: In tolerances from the operating point: where a step may end that others follow, where the last
#: one must end, and where it must end to spare the nonlinear sources their further rounds.
_NEARBY, _AT_REST, _LANDED = 20, 1, 0.3
#: A step that others follow may also leave this part of the whole way.
_PART_LEFT = 0.01
#: A battery needs no trial step if its reserve would last for this many times the step.
_RESERVE_MARGIN = 2
_KEPT_INTERVALS = 64


def errors_left(modes: Complexes, seconds: float, most_steps: int) -> Floats:
    """What 1, 2, ... equal steps over an interval leave wrong of the worst mode, in two rows.

    The first is for an amplitude of 1, and the second for a slope of 1/s at the start. Both hold
    too if the steps are given up on the way, and the rest is resolved.
    """
    errors, rates = [], np.abs(modes) + 1 / seconds
    for count in range(1, most_steps + 1):
        z, taken = modes * seconds / count, np.arange(1, count + 1)
        exact = np.exp(np.minimum(z.real, _MOST_GROWTH) + 1j * z.imag)[:, None]
        ends = remainder(z)[:, -1:] ** taken * exact ** (count - taken)
        left = np.abs(ends - exact**count).max(axis=1)
        errors.append((left.max(initial=0.0), (left / rates).max(initial=0.0)))
    return np.array(errors).T


class Policy(enum.Enum):
    """How transients are treated at present."""

    #: `transients = "all"`.
    NEVER_SKIP = enum.auto()
    #: The transient of an event, or one that could not be skipped, still lasts.
    RESOLVING = enum.auto()
    #: The transient of the next input may be skipped.
    READY = enum.auto()


class QuasiStaticSteps:
    """The equal steps that remain to the end of an interval, with the one under way."""

    def __init__(self, count: int, target: NextOperatingPoint, way: float, uncertain: bool) -> None:
        self.count, self.target = count, target
        #: In tolerances: how far the change moves the grid.
        self.way = way
        #: Whether the modes may not hold on the way, so that a step must reach the target.
        self.uncertain = uncertain
        #: Whether the sources must still be told to make their ports for the target.
        self.target_untold = target.regime_changes


class Skipping:
    """Plans quasi-static steps, and checks those that are tried."""

    def __init__(
        self, network: Network, estimator: ErrorEstimator, notes: Notes, *, enabled: bool
    ) -> None:
        self._network, self._estimator, self._notes = network, estimator, notes
        self.policy = Policy.RESOLVING if enabled else Policy.NEVER_SKIP
        #: None unless the step under way is quasi-static.
        self.steps: QuasiStaticSteps | None = None
        #: Whether this boundary lies between two quasi-static steps, so that inputs must wait.
        self.between_steps = False
        #: The elements whose change has not been reported as skipped yet.
        self._unreported: list[str] = []
        self._last_step: Step | None = None
        self._modes: Complexes | None = None
        self._errors = self._errors_over

    def begin(self, target: NextOperatingPoint, names: list[str], interval: int) -> None:
        """An input has changed these elements, this many ticks before the next boundary."""
        self.steps = self._plan(target, interval) if self.policy is Policy.READY else None
        self._unreported = self._unreported + names if self.steps else []

    def _plan(self, target: NextOperatingPoint, interval: int) -> QuasiStaticSteps | None:
        network, point = self._network, target.point
        if point is None or target.modes is None:
            return None
        if not target.drift_time < _BRIEF_DRIFT * network.clock.seconds(interval):
            return None
        if target.modes is not self._modes:
            self._modes = target.modes
            self._errors = functools.lru_cache(_KEPT_INTERVALS)(self._errors_over)
        way = self._distance(network.state, target)
        # A change of a DGU's current excites its modes even if its voltage ends where it began.
        slopes = np.abs(point.dgu_currents - network.dgu_currents) * network.ports.elastances
        slope = (slopes / self._estimator.tolerance[network.layout.dgu_bus]).max()
        by_way, by_slope = self._errors(interval)
        enough = np.flatnonzero(np.maximum(by_way * way, by_slope * slope) < _ALLOWED_ERROR)
        if not len(enough):
            return None
        kinked = network.circuit.sinks.passes(network.state[:, None], point.state[:, None]).any()
        uncertain = target.regime_changes or target.modes_incomplete or bool(kinked)
        return QuasiStaticSteps(int(enough[0]) + 1, target, way, uncertain)

    def _errors_over(self, ticks: int) -> Floats:
        assert self._modes is not None
        seconds, ports = self._network.clock.seconds(ticks), self._network.ports
        over_interval = self._modes * seconds
        lingering = (over_interval.real > -_DEAD) & (np.abs(over_interval) > _STILL)
        if (ports.limited or ports.provisional) and lingering.any():
            return np.zeros((2, 0))
        return errors_left(self._modes, seconds, min(_MOST_STEPS, ticks))

    def stop(self) -> None:
        """Resolve what follows in full."""
        if self.policy is Policy.READY:
            self.policy, self.steps, self._unreported = Policy.RESOLVING, None, []

    def end_of_step(self, boundary: int) -> int:
        """Where the next quasi-static step ends, on the way to this boundary."""
        assert self.steps is not None
        now = self._network.now
        return now + max((boundary - now) // self.steps.count, 1)

    @property
    def goal(self) -> Floats | None:
        """The state near which all stages of the step lie, if it is quasi-static."""
        return self.steps.target.point.state if self.steps and self.steps.target.point else None

    def take_target(self) -> Floats | None:
        """Once, if the sources need them for their ports: their waves at the target."""
        steps = self.steps
        if not (steps and steps.target_untold and steps.target.point):
            return None
        steps.target_untold = False
        return steps.target.point.waves(self._network.circuit)

    def needs_trial(self, ticks: int) -> bool:
        """Whether a step of this length could be bad, for all that the target shows."""
        assert self.steps is not None
        if self.steps.uncertain or self._network.ports.provisional:
            return True
        return len(self._network.ports.reserving) > 0 and not self._batteries_last(ticks)

    def _batteries_last(self, ticks: int) -> bool:
        """Whether none comes near empty or full, at its present power and the target's together."""
        network, ports, last = self._network, self._network.ports, self._last_step
        point = self.steps.target.point if self.steps else None
        assert last is not None and point is not None
        given, least, most, _ = battery_reserves(network, last)
        at_target = point.state[network.layout.dgu_bus] * point.dgu_currents
        power = np.abs(at_target[ports.watch.owner[ports.reserving]])
        power += np.abs(battery_powers(network, last)[:, -1])
        reach = _RESERVE_MARGIN * network.clock.seconds(ticks) * power
        return bool(((least + reach < given[:, -1]) & (given[:, -1] < most - reach)).all())

    def has_landed(self, step: Step) -> bool:
        """Whether a step ends at the target, so that nonlinear sources need no more rounds."""
        assert self.steps is not None
        allowed = _NEARBY if self.steps.count > 1 else _LANDED
        return self._distance_after(step, self.steps.target) < allowed

    def has_strayed(self, step: Step) -> bool:
        """Whether a step passes a min_voltage, or ends short of the regime that it was meant for.

        Either depends on the transient, and Newton's method may have found another root.
        """
        assert self.steps is not None
        steps, start = self.steps, self._network.state[:, None]
        if self._network.circuit.sinks.passes(start, start + step.changes)[0].any():
            return True
        allowed = _NEARBY + _PART_LEFT * steps.way if steps.count > 1 else _AT_REST
        return steps.uncertain and self._distance_after(step, steps.target) > allowed

    def step_taken(
        self,
        planned: PlannedStep,
        step: Step,
        controller: StepController,
        target: NextOperatingPoint,
        *,
        skipped: bool,
    ) -> None:
        """A step is about to be committed. `skipped` says that it passes over a transient."""
        self._last_step, as_planned = step, planned.phase is Phase.ACCEPTED
        if skipped and self._unreported:
            time = self._network.clock.seconds(step.origin)
            self._notes.append({"kind": "skip", "time": time, "elements": self._unreported})
        if skipped or as_planned:
            self._unreported = []
        if as_planned and self.steps:
            self.steps.count -= 1
            if not self.steps.count or step.end >= controller.boundary(step.origin):
                self.steps = None
        elif as_planned and self.policy is Policy.RESOLVING:
            # A transient is over at its target, or when error control takes the longest steps.
            full_step = not planned.shortened and planned.length > 1
            if full_step and (controller.is_calm or self._distance_after(step, target) <= _AT_REST):
                self.policy = Policy.READY
        self.between_steps = as_planned and self.steps is not None

    def _distance_after(self, step: Step, target: NextOperatingPoint) -> float:
        """In tolerances: from the end of a step, before it is committed, to a target."""
        return self._distance(self._network.state + step.changes[:, -1], target)

    def _distance(self, state: Floats, target: NextOperatingPoint) -> float:
        if not target.point:
            return np.inf
        misses = np.abs(state - target.point.state)
        return float((misses * self._estimator.weights[: len(misses)]).max())
