"""Decides which steps stand, one exchange with the DGUs after another.

The DGUs send their ports for a step before the network can know whether that step is accurate.
Usually the last step's error predicts it well. Where it cannot, the network looks ahead: it asks
for an exchange after a single tick and tries the planned step then. If the step is good, it
stands. If not, the single tick becomes the step, and a shorter one is planned from there.
Nonlinear sources take a further tick for each round of their iteration.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.messages import Disturbance, Drive, Port, pack
from mosaik_passive_dc.dynamics.exchange.notes import Notes
from mosaik_passive_dc.dynamics.exchange.traces import StepTrace
from mosaik_passive_dc.dynamics.network.network import Network, Step
from mosaik_passive_dc.dynamics.network.ports import Which
from mosaik_passive_dc.dynamics.network.stages import NotConvergedError
from mosaik_passive_dc.dynamics.network.stepping.accuracy import Gauge, Rating
from mosaik_passive_dc.dynamics.network.stepping.diagnostics import Complaints
from mosaik_passive_dc.dynamics.network.stepping.outlook import Outlook
from mosaik_passive_dc.dynamics.network.stepping.skipping import Skipper
from mosaik_passive_dc.dynamics.network.stepping.step_control import Patience, StepControl
from mosaik_passive_dc.model.scenario import Integration

#: The first step after a disturbance lets the state move by this many tolerances.
_FIRST_MOVE = 100
_MAX_ROUNDS = 6
#: The error of a step that has no solution.
_HOPELESS = 1e3


class _Rated(NamedTuple):
    step: Step
    rating: Rating


class Pacer:
    """Plans steps, looks ahead, and commits the steps that are good."""

    def __init__(
        self,
        network: Network,
        control: StepControl,
        foresee: Callable[[Disturbance], Outlook | None],
        settings: Integration,
        clock: Clock,
        notes: Notes,
    ) -> None:
        """`foresee` is called after each disturbance, and gives None if its last answer holds."""
        self._network, self._ports, self._control = network, network.ports, control
        self._foresee, self._clock, self._notes = foresee, clock, notes
        self.gauge = Gauge(network, settings, clock)
        self._complaints = Complaints(network, self.gauge, settings, clock, notes)
        self._patience = Patience(settings.max_steps)
        self._skipper = (
            Skipper(network, self.gauge, clock) if settings.transients == "events" else None
        )
        self._outlook = Outlook()
        #: What happened at the origin of the step under way, and whether it has been foreseen.
        self._disturbance: Disturbance | None = None
        self._foreseen = True
        self._changed: list[str] = []
        #: The planned step's end, whether error control chose it, and whether a leap led here.
        self._end, self._shortened, self._midway = 0, False, False
        #: The planned step as far as it has been solved, and whether it stands.
        self.ahead: Step | None = None
        self._accepted: _Rated | None = None
        #: Of a nonlinear iteration: each round's signals, and how far they moved.
        self._rounds: list[tuple[Floats, float]] = []
        self._drives: list[Drive] = [{"next": 0, "end": 0} for _ in self._ports.slices]
        self.disturb("event", [])

    def disturb(self, kind: Disturbance, names: list[str]) -> None:
        """Say that these elements have changed at the present step boundary."""
        self._disturbance = "event" if self._disturbance == "event" else kind
        self._foreseen, self._control.unproven, self._control.crossing = False, True, 0
        self._changed += names
        self._midway = False
        self._patience.reset()
        if kind == "event":
            self._control.stop_at(self._network.now + 1)  # Shows the jump, and measures the slope.
            self.gauge.forget_peaks()
            if self._skipper:
                self._skipper.stop()

    def _look_out(self) -> None:
        if self._foreseen or not self._disturbance:
            return
        network, self._foreseen = self._network, True
        if network.relevel():
            self.gauge.rescale()
        self._outlook = outlook = self._foresee(self._disturbance) or self._outlook
        if outlook.waking is not None and outlook.point:
            network.wake(outlook.waking, outlook.point.state)
        if self._skipper and (self._disturbance == "event" or outlook.waking is not None):
            self._skipper.stop()
        elif self._skipper:
            interval = self._control.boundary(network.now) - network.now
            self._skipper.begin(outlook, self._changed, interval)
        self._changed = []

    def advance(self, tick: int, ports: Sequence[Port]) -> StepTrace | None:
        """Move to `tick`. If that is a step boundary, commit the step and describe it."""
        known, self._accepted = self._accepted, None
        rated = known or self._solve(tick, ports)
        step = rated.step if rated else self.ahead
        assert step is not None
        self._drives = [{"next": 0, "end": 0, "solved": step.end} for _ in self._ports.slices]
        point = self._outlook.point if self._outlook.costed else None
        waves = point.waves(self._network.circuit) if point else None
        for drive, part in zip(self._drives, self._ports.slices, strict=True):
            if not known:
                drive["currents"] = pack(step.dgu_currents[part])
            if not rated:
                drive["again"] = True
            if waves is not None:
                drive["equilibrium"] = pack(waves[part])
        if waves is not None:
            self._outlook = self._outlook._replace(costed=False)
        if not rated or step.end > tick:
            self.ahead, self._accepted = step, rated
            return None
        return self._commit(*rated)

    def _solve(self, tick: int, ports: Sequence[Port]) -> _Rated | None:
        """Return the step that stands, or None if the planned one needs another round."""
        disturbance, names = self._ports.receive(ports)
        if disturbance:
            self.disturb(disturbance, names)
        self._look_out()
        control, length, skipper = self._control, self._end - self._network.now, self._skipping
        if tick == self._end:
            rated = self._force("planned", tick)
            if not skipper:
                control.taken(length, rated.rating.error, tried=False)
            return rated
        replan = skipper and (skipper.toward is not None or self._leap(skipper) != self._end)
        if self._disturbance == "event" or replan or length > 2 * self._longest_for_growth():
            return self._force("short", tick)  # The news came after the step was planned.

        if (trial := self._try()) is None:
            return self._refuse(tick, _HOPELESS)
        if (error := self._error_of(trial, tick)) is None:
            self.ahead = trial.step
            return None
        crossing = self._crossing(trial) if self._ports.limited or trial.rating.kinked else None
        # A fresh transient can hold modes far beyond the step, which the estimate underrates.
        accurate = error <= (0.4 if control.unproven else 1)
        # Looking ahead only because an input might have come must not change the result.
        if crossing is None and (accurate or not self._wary()):
            if not skipper:
                control.taken(length, error, tried=True)
            return trial
        if crossing is None or not accurate:
            return self._refuse(tick, error)
        rated, control.crossing = self._force("short", tick), crossing
        if skipper:
            skipper.begin(self._outlook, [], max(crossing - tick, 1))
        return rated

    @property
    def _skipping(self) -> Skipper | None:
        """The skipper, while it plans the steps."""
        return self._skipper if self._skipper and self._skipper.leaps else None

    def _leap(self, skipper: Skipper) -> int:
        """The end of the next leap."""
        now = self._network.now
        return now + max((self._control.boundary(now) - now) // skipper.leaps, 1)

    def _error_of(self, trial: _Rated, tick: int) -> float | None:
        """The error that counts, or None if the nonlinear sources need another round."""
        skipper = self._skipping
        error = 0.0 if skipper else trial.rating.error
        if not self._ports.provisional or error >= 10:
            return error
        if skipper and skipper.has_landed(trial.step):
            return error
        if (converged := self._converged(trial.step, tick, error)) is None:
            return None
        # Slow convergence is the sign of a kink, which the estimate underrates.
        return error * (4 if len(self._rounds) > 2 else 1) if converged else max(error, 30.0)

    def _refuse(self, tick: int, error: float) -> _Rated:
        """Take the step up to this exchange in place of the planned one."""
        if skipper := self._skipping:
            skipper.stop()
        length, rated = self._end - self._network.now, self._force("short", tick)
        if not (self._disturbance and rated.rating.error > 1):  # Else the jump may be over.
            self._control.refused(length, error)
        return rated

    def _crossing(self, trial: _Rated) -> int | None:
        """The first tick after a limit or a load's formula changes, if that is within the step."""
        step, skipper = trial.step, self._skipping
        skipped = skipper is not None and trial.rating.error > 1
        at = self.gauge.limit_crossing(step, jumped=self._disturbance is not None, skipped=skipped)
        if at is not None and skipper and skipped:
            skipper.stop()  # Where the limit starts depends on the transient.
            return step.origin
        kink = self.gauge.kink_crossing(step) if trial.rating.kinked and not skipped else None
        found = [x for x in (at, kink, self.gauge.reserve_crossing(step)) if x is not None]
        tick = step.origin + math.ceil(min(found, default=1) * (step.end - step.origin))
        return tick if tick < step.end else None

    def _converged(self, step: Step, tick: int, error: float) -> bool | None:
        """Whether the nonlinear sources' iteration has converged or failed; None if neither."""
        signals = self.gauge.signals(step)
        previous, last_move = self._rounds[-1] if self._rounds else (0 * signals, 0.0)
        move = float((np.abs(signals - previous) * self.gauge.weights[:, None]).max())
        self._rounds.append((signals, move))
        if len(self._rounds) > 1:
            rate = move / (last_move or 1e-30)
            # The first round's move is the whole step, which says little about the rate.
            rate = max(rate, 0.1) if len(self._rounds) == 2 else rate
            if move < 0.01 or move * rate < 0.05 * (1 - rate):
                return True
            if (rate > 1 and len(self._rounds) > 3) or len(self._rounds) == _MAX_ROUNDS:
                return False
        # The exchange at the step's end is one more round, but one that cannot be refused.
        return None if tick + 1 < self._end or error <= 1 else False

    def _step(self, which: Which, end: int, *, insist: bool) -> _Rated:
        skipper, jumped = self._skipping, self._disturbance is not None
        goal = skipper.goal if skipper and which == "planned" else None
        step = self._network.solve(which, end, goal, insist=insist)
        return _Rated(step, self.gauge.rate(step, jumped=jumped, unproven=self._control.unproven))

    def _try(self) -> _Rated | None:
        """Solve the planned step, if it has a sound solution."""
        skipper = self._skipping
        try:
            trial = step, rating = self._step("planned", self._end, insist=skipper is not None)
        except (NotConvergedError, np.linalg.LinAlgError):
            return None
        sound = math.isfinite(rating.error) and not (skipper and skipper.has_strayed(step))
        return trial if sound else None

    def _force(self, which: Which, end: int) -> _Rated:
        """Solve a step that cannot be taken back."""
        try:
            rated = step, rating = self._step(which, end, insist=True)
        except (NotConvergedError, np.linalg.LinAlgError) as error:
            raise self._complaints.unsolvable(error) from None
        if self._skipping:  # The modes vouch for the interval's end.
            return rated
        length = end - step.origin
        brief = which == "short" or length == 1
        if rating.error > (1 if brief else 10):
            self._complaints.inaccurate(rating, brief)
        elif self._disturbance and brief:
            # A long step could jump over a dip that returns to where it began. The slope shows it.
            signals = self.gauge.signals(step)
            move = np.abs(signals[:, -1] - signals[:, 0]) * self.gauge.weights
            self._control.at_most(length * _FIRST_MOVE / max(float(move.max()), 1e-30))
        return rated

    def _commit(self, step: Step, rating: Rating) -> StepTrace:
        network, skipper, length = self._network, self._skipper, step.end - step.origin
        skipped = self._skipping is not None and rating.error > 1
        brief = length <= _MAX_ROUNDS * self._ports.provisional + 1
        trace: StepTrace = {
            "origin": step.origin,
            "end": step.end,
            "after": self._disturbance,
            "dense": rating.curved and not (brief or skipped),
            "kinked": rating.kinked,
            "skipped": skipped,
        }
        if self._risky() or not math.isfinite(rating.error):
            self._complaints.refuse_runaway(step)
        if self._ports.provisional:
            stuck = length == 1 and rating.error > 1 and not self._disturbance
            self._complaints.refuse_crawl(rating, stuck)
        if self._shortened and self._patience.exhausted(length, rating.bend):
            raise self._complaints.lasting(rating)
        if skipper:
            self._note_skipping(skipper, step, skipped)
        network.commit(step)
        self.gauge.accept(step)
        self._disturbance, self.ahead, self._rounds = None, None, []
        return trace

    def _note_skipping(self, skipper: Skipper, step: Step, skipped: bool) -> None:
        if skipped and skipper.pending:
            time, names = self._clock.seconds(step.origin), skipper.pending
            self._notes.append({"kind": "skip", "time": time, "elements": names})
        arrived, control = step.end == self._end, self._control
        skipper.pending = [] if skipped or arrived else skipper.pending
        if skipper.leaps and arrived:
            skipper.leaps = skipper.leaps - 1 if step.end < control.boundary(step.origin) else 0
        elif skipper.resolving and arrived and not self._shortened and step.end > step.origin + 1:
            # A transient is over at its equilibrium, or when error control takes the longest steps.
            calm = not control.unproven and control.length >= control.longest
            skipper.resolving = not calm and skipper.distance(step, self._outlook) > 1
        self._midway = bool(skipper.leaps) and arrived

    def plan(self, stop: int | None) -> tuple[int, list[Drive]]:
        """Return the time of the next exchange, and the message for each port.

        `stop` is the next tick at which something is scheduled.
        """
        if self._accepted:
            following = self._end
        elif self.ahead:
            following = self._network.now + len(self._rounds) + 1
        else:
            following = self._plan_step(stop)
        for drive in self._drives:
            drive["next"], drive["end"] = following, self._end
        return following, self._drives

    def _plan_step(self, stop: int | None) -> int:
        now, control, skipper = self._network.now, self._control, self._skipper
        control.coarse = self._network.costly
        if stop is not None:
            control.stop_at(stop)
        if skipper and self._disturbance == "input":
            self._look_out()
        if (longest := self._longest_for_growth()) < math.inf:
            control.at_most(longest)
        if not (skipper := self._skipping):
            self._end, self._shortened = control.plan(now)
            return now + 1 if self._wary() or self._ports.steered else self._end
        self._end, self._shortened, waves = self._leap(skipper), False, skipper.take_toward()
        for drive, part in zip(self._drives, self._ports.slices, strict=True):
            if waves is not None:
                drive["target"] = pack(waves[part])
            if self._midway:
                drive["inputs_wait"] = True
        may_hear_news = self._ports.steered and not self._midway
        return now + 1 if may_hear_news or not skipper.is_sure(self._end - now) else self._end

    def _longest_for_growth(self) -> float:
        """Ticks: until error control can see a dead island rise, a longer step would damp that."""
        waking, growth = self._outlook.waking, self._outlook.growth
        if waking is not None:
            if growth > 0 and (self._network.voltages < 1000 * self.gauge.tolerance)[waking].any():
                return max(1 / (growth * self._clock.resolution), 1.0)
            self._outlook = self._outlook._replace(waking=None)
        return math.inf

    def _risky(self) -> bool:
        """Whether a transient could start or grow by itself."""
        ports = self._ports
        nonlinear = len(self._network.circuit.sinks.loads) or ports.limited or ports.provisional
        return bool(nonlinear) or not (ports.passive or self._outlook.stable)

    def _wary(self) -> bool:
        return self._control.unproven or self._risky()
