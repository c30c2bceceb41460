"""Solves one step with the sources' ports, and finds its error and the first threshold in it."""

from __future__ import annotations

import math

import numpy as np

from mosaik_passive_dc.dynamics.network.network import Network
from mosaik_passive_dc.dynamics.network.ports import Which
from mosaik_passive_dc.dynamics.network.stages import NotConvergedError
from mosaik_passive_dc.dynamics.network.stepping import thresholds
from mosaik_passive_dc.dynamics.network.stepping.diagnostics import Diagnostics
from mosaik_passive_dc.dynamics.network.stepping.disturbances import Disturbances
from mosaik_passive_dc.dynamics.network.stepping.error_estimate import (
    ErrorEstimator,
    Trial,
)
from mosaik_passive_dc.dynamics.network.stepping.skipping.planner import Skipping
from mosaik_passive_dc.dynamics.network.stepping.step_controller import StepController

#: The first step after a disturbance lets the state move by this many tolerances.
_FIRST_MOVE = 100
#: In tolerances: an error that is far beyond what the estimate's own error could explain.
GROSS_ERROR = 10
_UNSOLVABLE = (NotConvergedError, np.linalg.LinAlgError)


class StepSolver:
    """Nothing that it solves stands until it is committed."""

    def __init__(
        self,
        network: Network,
        estimator: ErrorEstimator,
        controller: StepController,
        disturbances: Disturbances,
        skipping: Skipping,
        diagnostics: Diagnostics,
    ) -> None:
        self._network, self._estimator, self._controller = network, estimator, controller
        self._disturbances, self._skipping, self._diagnostics = disturbances, skipping, diagnostics

    def _solve(self, which: Which, end: int, *, insist: bool) -> Trial:
        goal = self._skipping.goal if which == "planned" else None
        step = self._network.solve(which, end, goal, insist=insist)
        jumped = self._disturbances.kind is not None
        return self._estimator.estimate(step, jumped=jumped, unproven=self._controller.unproven)

    def attempt(self, end: int) -> Trial | None:
        """Solve the planned step, if it has a sound solution."""
        quasi_static = self._skipping.steps is not None
        try:
            trial = self._solve("planned", end, insist=quasi_static)
        except _UNSOLVABLE:
            return None
        if not math.isfinite(trial.error):
            return None
        return None if quasi_static and self._skipping.has_strayed(trial.step) else trial

    def insist(self, which: Which, end: int) -> Trial:
        """Solve a step that cannot be taken back."""
        try:
            trial = self._solve(which, end, insist=True)
        except _UNSOLVABLE as error:
            raise self._diagnostics.unsolvable(error) from None
        if self._skipping.steps:
            return trial
        length = end - trial.step.origin
        shortest = which == "short" or length == 1
        if trial.error > (1 if shortest else GROSS_ERROR):
            self._diagnostics.warn_inaccurate(trial, shortest=shortest)
        elif self._disturbances.kind and shortest:
            # A long step could jump over a dip that returns to where it began. The slope shows it.
            move = float((np.abs(trial.changes[:, -1] - trial.changes[:, 0]) * trial.weights).max())
            self._controller.at_most(length * _FIRST_MOVE / move if move else math.inf)
        return trial

    def crossing(self, trial: Trial) -> int | None:
        """The first tick after a threshold is crossed, if that is within the step."""
        network, step, tolerance = self._network, trial.step, self._estimator.tolerance
        if not (network.ports.limited or trial.kinked):
            return None
        jumped, skipped = self._disturbances.kind is not None, self.is_skipped(trial)
        limits = thresholds.source_limits(network, step, tolerance, jumped=jumped, skipped=skipped)
        if skipped and thresholds.locate(limits, step.end - step.origin) is not None:
            self._skipping.stop()  # Where the limit starts depends on the transient.
            return step.origin
        kinds = [] if skipped else [limits]
        if trial.kinked and not skipped:
            kinds.append(thresholds.load_kinks(network, step, tolerance))
        if len(network.ports.reserving):
            kinds.append(thresholds.battery_reserves(network, step))
        return thresholds.first_crossing(kinds, step.origin, step.end)

    def is_skipped(self, trial: Trial) -> bool:
        """Whether a step passes over a transient, so that only its end is accurate."""
        return self._skipping.steps is not None and trial.error > 1
