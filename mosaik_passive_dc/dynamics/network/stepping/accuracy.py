"""Measures a step: its error in everything that is output, and whether it overruns a limit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.collocation import (
    INTEGRAL,
    SHAPE,
    SHAPE_AFTER_JUMP,
    extrapolation,
    interpolation,
)
from mosaik_passive_dc.dynamics.network.network import Network, Step
from mosaik_passive_dc.dynamics.network.ports import Watch
from mosaik_passive_dc.model.scenario import Integration
from mosaik_passive_dc.nodal.circuit import Layout

#: V: between these levels the default tolerance is as stated. Outside, it follows the level.
_USUAL_LEVELS = 48.0, 1000.0
#: At the default tolerance, a current's error estimate may be this part of its recent peak.
_CURRENT_ACCURACY = 3e-3
#: No current is followed more closely than if it were this part of the largest one.
_SMALLEST_CURRENT = 1e-3
#: Ω: nor more closely than the tolerance over this.
_LARGEST_WEIGHT = 10.0
#: A step may pass a kink in a load's current by this many tolerances.
_KINK_OVERRUN = 10
_SAMPLES = np.linspace(0.0, 1.0, 41)
_SAMPLING = interpolation(_SAMPLES)
_AT_START = extrapolation(np.zeros(1))


def default_tolerances(layout: Layout) -> Floats:
    """V: for each bus, if none is given."""
    level, usual = np.where(layout.nominal > 0, layout.nominal, _USUAL_LEVELS[0]), _USUAL_LEVELS
    scaled: Floats = Integration().tolerance * level / np.clip(level, *usual)
    return scaled


def tolerances(layout: Layout, settings: Integration) -> Floats:
    """V: for each bus."""
    if "tolerance" in settings.model_fields_set:
        return np.full(layout.size, settings.tolerance)
    return default_tolerances(layout)


class Rating(NamedTuple):
    """Errors are in tolerances."""

    error: float
    #: Whether a straight line between the ends would miss by a noticeable part of the tolerance.
    curved: bool
    #: Whether a load's current passes a kink.
    kinked: bool
    #: The size of the cubic part, which is in proportion to a ringing's amplitude.
    bend: float
    #: The two top Legendre coefficients of each signal.
    roughness: Floats


class Gauge:
    """The signals are bus voltages, line currents, the DGUs' currents, and what those watch."""

    def __init__(self, network: Network, settings: Integration, clock: Clock) -> None:
        self._network, self._settings, self._clock = network, settings, clock
        self._watch: Watch | None = None
        self._peaks: Floats = np.zeros(0)
        self.rescale()

    def rescale(self) -> None:
        """Follow the layout's voltage levels."""
        self.tolerance = tolerances(self._network.layout, self._settings)
        self._watch = None

    def forget_peaks(self) -> None:
        """After an event, currents count relative to the sizes that they have from then on."""
        self._peaks = np.zeros_like(self._peaks)

    def _arrange(self, watch: Watch) -> None:
        layout, tolerance = self._network.layout, self.tolerance
        lines, dgus = len(layout.lines), len(layout.dgu_bus)
        self._buses = np.concatenate(
            [np.arange(layout.size), layout.from_bus, layout.dgu_bus, layout.dgu_bus[watch.owner]]
        )
        volts = np.concatenate(
            [np.ones(layout.size), layout.resistance, np.zeros(dgus), watch.weight]
        )
        self._fixed = np.maximum(volts, 0) / tolerance[self._buses]
        first_watched = layout.size + lines + dgus
        self._currents = np.append(
            np.arange(layout.size, first_watched), first_watched + np.flatnonzero(watch.weight < 0)
        )
        at = self._buses[self._currents]
        self._relative = _CURRENT_ACCURACY * (tolerance / default_tolerances(layout))[at]
        self._finest = tolerance[at] / _LARGEST_WEIGHT
        follows = np.concatenate([~layout.stores, layout.inductance == 0, np.ones(dgus, bool)])
        self._jumpy = np.append(np.flatnonzero(follows), first_watched + watch.jumps)
        self._guard_tolerance = tolerance[layout.dgu_bus[watch.owner[watch.guarded]]]
        if len(self._peaks) != len(at):
            self._peaks = np.zeros(len(at))
        self._watch = watch

    def signals(self, step: Step) -> Floats:
        """The changes of all signals over a step. This also sets `weights` for them."""
        network = self._network
        if self._watch is not network.ports.watch:
            self._arrange(network.ports.watch)
        start = np.concatenate([network.state, network.dgu_currents, step.watched[:, 0]])
        changes = np.concatenate([step.changes, step.dgu_currents, step.watched[:, 1:]])
        changes[len(network.state) :] -= start[len(network.state) :, None]
        sizes = np.abs((start + changes[:, -1])[self._currents])
        self._reached = peaks = np.maximum(self._peaks, sizes)
        allowed = self._relative * np.maximum(peaks, _SMALLEST_CURRENT * peaks.max())
        #: 1/tolerance, for each signal.
        self.weights = self._fixed.copy()
        self.weights[self._currents] = np.maximum(
            self._fixed[self._currents], 1 / np.maximum(allowed, self._finest)
        )
        return changes

    def accept(self, step: Step) -> None:
        """The step that was last measured stands."""
        self._peaks, self._last = self._reached, step

    def rate(self, step: Step, *, jumped: bool, unproven: bool) -> Rating:
        """Estimate the error. `jumped` says that something changed at the step's start."""
        changes = self.signals(step).T
        shape = SHAPE @ changes
        if jumped:
            shape[:, self._jumpy] = SHAPE_AFTER_JUMP @ changes[:, self._jumpy]
        shape = np.abs(shape) * self.weights
        second, third, fourth, fifth = shape.max(axis=1).tolist()
        # A ringing of amplitude a that a step damps away shows as about a/3 in the top
        # coefficient. That one can also vanish by chance of phase, so the next one backs it up,
        # with more weight until a step has shown that the coefficients fall off.
        error = 3 * max(fifth, fourth / (2 if unproven else 8))
        kinked = False
        if len((sinks := self._network.circuit.sinks).loads):
            margins = self._network.state[sinks.bus, None] - sinks.kinks
            beyond = -np.sign(margins) * (margins + step.changes[sinks.bus])
            kinked = bool((beyond > _KINK_OVERRUN * self.tolerance[sinks.bus, None]).any())
            error *= 4 if kinked else 1  # The high coefficients miss most of a kink.
        curved = max(second, third, fourth, fifth) > 0.1
        return Rating(error, curved, kinked, third, shape[-2:])

    def element(self, rating: Rating) -> tuple[str, int]:
        """The name of the element with the largest error, and a bus that it is on."""
        layout, ports = self._network.layout, self._network.ports
        k = int(np.nan_to_num(rating.roughness, nan=np.inf).max(axis=0).argmax())
        names = [*layout.buses, *(line.name for line in layout.lines), *ports.names]
        name = names[k] if k < len(names) else ports.names[ports.watch.owner[k - len(names)]]
        return name, int(self._buses[k])

    def limit_crossing(self, step: Step, *, jumped: bool, skipped: bool) -> float | None:
        """The fraction of a step at which a DGU has just reached or left a limit, if one does."""
        watch, values = self._network.ports.watch, step.watched
        if skipped or (jumped and len(watch.jumps)):
            values, rows = values.copy(), slice(None) if skipped else watch.jumps
            values[rows, :1] = values[rows, 1:] @ _AT_START
        bounds = watch.low, watch.high, self._guard_tolerance
        return _first_overrun(values[watch.guarded], *bounds, step.end - step.origin)

    def kink_crossing(self, step: Step) -> float | None:
        """The fraction of a step at which a load with a capacitor has just passed a kink."""
        network, sinks = self._network, self._network.circuit.sinks
        held = network.layout.stores[sinks.bus]
        buses, kinks = sinks.bus[held], sinks.kinks[:, held, 0]
        start = network.state[buses]
        low = np.where(kinks <= start, kinks, -np.inf).max(axis=0)
        high = np.where(kinks > start, kinks, np.inf).min(axis=0)
        values = np.column_stack([start, start[:, None] + step.changes[buses]])
        allowed = _KINK_OVERRUN * self.tolerance[buses]
        return _first_overrun(values, low, high, allowed, step.end - step.origin)

    def reserve_crossing(self, step: Step) -> float | None:
        """The fraction of a step at which a battery has just reached the end of its reserve."""
        ports = self._network.ports
        if not len(ports.reserving):
            return None
        energy = np.zeros((len(ports.reserving), step.watched.shape[1]))
        energy[:, 1:] = self._drawn(step)[0]
        least, most, negligible = ports.reserves()
        return _first_overrun(energy, least, most, negligible, step.end - step.origin)

    def reserves_last(self, powers: Floats, seconds: float) -> bool:
        """Whether no battery comes near empty or full while the DGUs give about these powers."""
        ports = self._network.ports
        if not len(ports.reserving):
            return True
        (least, most, _), (energy, power) = ports.reserves(), self._drawn(self._last)
        reach = 2 * seconds * (np.abs(powers[ports.watch.owner[ports.reserving]]) + np.abs(power))
        return bool(((least + reach < energy[:, -1]) & (energy[:, -1] < most - reach)).all())

    def _drawn(self, step: Step) -> tuple[Floats, Floats]:
        """From each battery: the energy up to each stage, and the power at the end."""
        first = self._network.ports.reserving
        power = step.watched[first, 1:] * step.watched[first + 1, 1:]
        return self._clock.seconds(step.end - step.origin) * power @ INTEGRAL, power[:, -1]


def _first_overrun(
    values: Floats, low: Floats, high: Floats, tolerance: Floats, ticks: int
) -> float | None:
    """Where signals first pass their bounds, unless none does so by more than its tolerance."""
    by_time = values.T.copy()
    least, most = by_time.min(axis=0), by_time.max(axis=0)
    reach = (most - least) / 2  # The polynomial goes no further than this beyond its points.
    near = np.flatnonzero(np.maximum(low - least, most - high) + reach > tolerance)
    if not len(near):
        return None
    start, low, high, tolerance = (each[near, None] for each in (by_time[0], low, high, tolerance))
    changes = values[near, 1:] - start

    def overrun(weights: Floats) -> Floats:
        at = start + changes @ weights
        worst: Floats = (np.maximum(low - at, at - high) / tolerance).max(axis=0)
        return worst

    fractions, beyond = _SAMPLES, overrun(_SAMPLING)
    if beyond.max() <= 1:
        return None
    while (fractions[1] - fractions[0]) * ticks > 1 and fractions[1] - fractions[0] > 1e-11:
        first = max(int((beyond > 0.5).argmax()), 1)
        fractions = fractions[first - 1] + _SAMPLES * (fractions[first] - fractions[first - 1])
        beyond = overrun(interpolation(fractions))
    return float(fractions[(beyond > 0.5).argmax()])
