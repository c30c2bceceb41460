"""Solves one step with the sources' ports, and finds its error and the first threshold in it."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from mosaik_passive_dc.dynamics.network.network import Network
from mosaik_passive_dc.dynamics.network.ports import Which
from mosaik_passive_dc.dynamics.network.protection.switchgear import Switchgear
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
from mosaik_passive_dc.nodal import diodes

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
        switchgear: Switchgear,
        estimator: ErrorEstimator,
        controller: StepController,
        disturbances: Disturbances,
        skipping: Skipping,
        diagnostics: Diagnostics,
    ) -> None:
        self._network, self._estimator, self._controller = network, estimator, controller
        self._disturbances, self._skipping, self._diagnostics = disturbances, skipping, diagnostics
        self._switchgear = switchgear

    def _solve(self, which: Which, end: int, *, stands: bool) -> Trial:
        goal = self._skipping.goal if which == "planned" else None
        network, circuit = self._network, self._network.circuit
        if stands and circuit.has_diodes:
            step = network.solve_switching(which, end, goal)
        else:
            step = network.solve(which, end, goal, insist=stands or goal is not None)
        if switched := not network.circuit.conducts_like(circuit):
            self._controller.restart()
        jumped = switched or self._disturbances.kind is not None
        return self._estimator.estimate(step, jumped=jumped, unproven=self._controller.unproven)

    def attempt(self, end: int) -> Trial | None:
        """Solve the planned step, if it has a sound solution."""
        quasi_static = self._skipping.steps is not None
        try:
            trial = self._solve("planned", end, stands=False)
        except _UNSOLVABLE:
            return None
        if not math.isfinite(trial.error):
            return None
        return None if quasi_static and self._skipping.has_strayed(trial.step) else trial

    def insist(self, which: Which, end: int) -> Trial:
        """Solve a step that cannot be taken back."""
        try:
            trial = self._solve(which, end, stands=True)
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
        """The tick at which the step must end for a threshold, if that is within it."""
        network, step, tolerance = self._network, trial.step, self._estimator.tolerance
        if not (self.has_thresholds or trial.kinked):
            return None
        jumped, skipped = self._disturbances.kind is not None, self.is_skipped(trial)
        limits = thresholds.source_limits(network, step, tolerance, jumped=jumped, skipped=skipped)
        if skipped and thresholds.locate(limits, step.end - step.origin) is not None:
            self._skipping.stop()  # Where the limit starts depends on the transient.
            return step.origin
        kinds = [] if skipped else [limits, *self._network_thresholds(trial)]
        if len(network.ports.reserving):
            kinds.append(thresholds.battery_reserves(network, step))
        return thresholds.first_crossing(kinds, step.origin, step.end)

    @property
    def has_thresholds(self) -> bool:
        """Whether any device has some, other than a load's kinks."""
        network = self._network
        return network.ports.limited or network.circuit.has_diodes or self._switchgear.present

    def _network_thresholds(self, trial: Trial) -> Iterator[thresholds.Thresholds]:
        network, step, tolerance = self._network, trial.step, self._estimator.tolerance
        if trial.kinked:
            yield thresholds.load_kinks(network, step, tolerance)
        if network.circuit.has_diodes:
            ranges = diodes.ranges(network.circuit)
            yield thresholds.in_ranges(network, step, ranges, tolerance)._replace(before=True)
        for ranges in self._switchgear.ranges():
            yield thresholds.in_ranges(network, step, ranges, tolerance)
        if self._switchgear.fuses.present:
            yield thresholds.fuse_heats(self._switchgear.fuses, step)

    def is_skipped(self, trial: Trial) -> bool:
        """Whether a step passes over a transient, so that only its end is accurate."""
        return self._skipping.steps is not None and trial.error > 1
