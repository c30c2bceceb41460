"""Estimates a step's error in everything that is output, from its top Legendre coefficients.

The signals are the bus voltages, the line currents, the DGUs' currents, and what those watch.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.dynamics.exchange.collocation import SHAPE, SHAPE_AFTER_JUMP
from mosaik_passive_dc.dynamics.network.network import Network, Step
from mosaik_passive_dc.dynamics.network.ports import Watch
from mosaik_passive_dc.dynamics.network.stepping.thresholds import passes_kink
from mosaik_passive_dc.model.scenario import Integration
from mosaik_passive_dc.nodal.layout import Layout

#: V: between these levels the default tolerance is as stated. Outside, it follows the level.
_USUAL_LEVELS = 48.0, 1000.0
#: At the default tolerance, a current's error estimate may be this part of its recent peak.
_CURRENT_ACCURACY = 3e-3
#: No current is followed more closely than if it were this part of the largest one.
_SMALLEST_CURRENT = 1e-3
#: Ω: nor more closely than the tolerance over this.
_LARGEST_WEIGHT = 10.0
#: A ringing that a step damps away has about this many times the top coefficient as amplitude.
_AMPLITUDE = 3
#: The top coefficient can vanish by chance of phase, so the next one counts too, with this
#: weight. It is higher until a step has shown that the coefficients fall off.
_BACKUP_WEIGHT, _UNPROVEN_BACKUP_WEIGHT = 1 / 8, 1 / 2
#: The high coefficients miss most of a kink, so the estimate is then multiplied by this.
KINK_FACTOR = 4
#: In tolerances: a step is curved if a straight line between its ends would miss by this much.
_CURVED = 0.1


def default_tolerances(layout: Layout) -> Floats:
    """V: for each bus, if none is given."""
    level = np.where(layout.nominal > 0, layout.nominal, _USUAL_LEVELS[0])
    scaled: Floats = Integration().tolerance * level / np.clip(level, *_USUAL_LEVELS)
    return scaled


def tolerances(layout: Layout, settings: Integration) -> Floats:
    """V: for each bus."""
    if "tolerance" in settings.model_fields_set:
        return np.full(layout.size, settings.tolerance)
    return default_tolerances(layout)


class Trial(NamedTuple):
    """A solved step with its error estimate. Errors and sizes are in tolerances."""

    step: Step
    error: float
    #: Whether the inner stages are worth recording, and whether a load's current passes a kink.
    curved: bool
    kinked: bool
    #: The size of the cubic part, which is in proportion to a ringing's amplitude.
    cubic_part: float
    #: The two top Legendre coefficients of each signal.
    top_coefficients: Floats
    #: Each signal's changes at the stages, and 1 over its tolerance.
    changes: Floats
    weights: Floats
    #: A: each current's largest size since the last event, with this step.
    peaks: Floats


class _SignalTable:
    """Where each kind of signal stands among all, and what its error counts against."""

    def __init__(self, layout: Layout, watch: Watch, tolerance: Floats) -> None:
        self.watch, dgus = watch, len(layout.dgu_bus)
        first_watched = layout.size + len(layout.lines) + dgus
        #: A bus that each is on.
        self.buses = np.concatenate(
            [np.arange(layout.size), layout.from_bus, layout.dgu_bus, layout.dgu_bus[watch.owner]]
        )
        volts = np.concatenate(
            [np.ones(layout.size), layout.resistance, np.zeros(dgus), watch.weight]
        )
        self._as_voltage = np.maximum(volts, 0) / tolerance[self.buses]
        #: The positions of the currents, and of the signals that can jump at a disturbance.
        self.currents = np.append(
            np.arange(layout.size, first_watched), first_watched + np.flatnonzero(watch.weight < 0)
        )
        unstored = np.concatenate([~layout.stores, ~layout.rl_lines.inductive, np.ones(dgus, bool)])
        self.jumping = np.append(np.flatnonzero(unstored), first_watched + watch.jumps)
        at = self.buses[self.currents]
        self._relative = _CURRENT_ACCURACY * (tolerance / default_tolerances(layout))[at]
        self._finest = tolerance[at] / _LARGEST_WEIGHT

    def weights(self, peaks: Floats) -> Floats:
        """1 over each signal's tolerance, if the currents have had these peaks."""
        allowed = self._relative * np.maximum(peaks, _SMALLEST_CURRENT * peaks.max())
        weights: Floats = self._as_voltage.copy()
        as_current = 1 / np.maximum(allowed, self._finest)
        weights[self.currents] = np.maximum(weights[self.currents], as_current)
        return weights


class ErrorEstimator:
    """For the steps of one network."""

    def __init__(self, network: Network, settings: Integration) -> None:
        self._network, self._settings = network, settings
        self._peaks: Floats = np.zeros(0)
        #: Those of the last trial.
        self.weights: Floats = np.zeros(0)
        self.rescale()

    def rescale(self) -> None:
        """Follow the layout's voltage levels."""
        #: V: for each bus.
        self.tolerance = tolerances(self._network.layout, self._settings)
        self._arranged: _SignalTable | None = None

    def forget_peaks(self) -> None:
        """After an event, currents count relative to the sizes that they have from then on."""
        self._peaks = np.zeros_like(self._peaks)

    def accept(self, trial: Trial) -> None:
        """This step stands."""
        self._peaks = trial.peaks

    def _signals(self) -> _SignalTable:
        watch = self._network.ports.watch
        if self._arranged is None or self._arranged.watch is not watch:
            self._arranged = _SignalTable(self._network.layout, watch, self.tolerance)
            if len(self._peaks) != len(self._arranged.currents):
                self._peaks = np.zeros(len(self._arranged.currents))
        return self._arranged

    def estimate(self, step: Step, *, jumped: bool, unproven: bool) -> Trial:
        """`jumped` says that something changed at the step's start."""
        network, signals = self._network, self._signals()
        start = np.concatenate([network.state, network.dgu_currents, step.watched[:, 0]])
        changes = np.concatenate([step.changes, step.dgu_currents, step.watched[:, 1:]])
        changes[len(network.state) :] -= start[len(network.state) :, None]
        peaks = np.maximum(self._peaks, np.abs((start + changes[:, -1])[signals.currents]))
        self.weights = weights = signals.weights(peaks)

        coefficients = SHAPE @ changes.T
        if jumped:
            coefficients[:, signals.jumping] = SHAPE_AFTER_JUMP @ changes.T[:, signals.jumping]
        coefficients = np.abs(coefficients) * weights
        second, third, fourth, fifth = coefficients.max(axis=1).tolist()
        backup = fourth * (_UNPROVEN_BACKUP_WEIGHT if unproven else _BACKUP_WEIGHT)
        error = _AMPLITUDE * max(fifth, backup)
        if kinked := passes_kink(network, step, self.tolerance):
            error *= KINK_FACTOR
        curved = max(second, third, fourth, fifth) > _CURVED
        return Trial(step, error, curved, kinked, third, coefficients[-2:], changes, weights, peaks)

    def worst_element(self, trial: Trial) -> tuple[str, int]:
        """The name of the element with the largest error, and a bus that it is on."""
        layout, ports = self._network.layout, self._network.ports
        k = int(np.nan_to_num(trial.top_coefficients, nan=np.inf).max(axis=0).argmax())
        names = [*layout.buses, *(line.name for line in layout.lines), *ports.names]
        name = names[k] if k < len(names) else ports.names[ports.watch.owner[k - len(names)]]
        return name, int(self._signals().buses[k])
