"""Loads: their current, its slope and its thresholds."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats, Ints

#: Generation falls to 0 over this last part of the way to `max_voltage`.
CURTAILING = 0.02


@dataclass(frozen=True, eq=False)
class Sinks:
    """The constant-current and constant-power parts of the loads that have any.

    The arrays are columns, so that voltages may have one column for each stage.
    """

    loads: Ints
    bus: Ints
    current: Floats
    power: Floats
    min_voltage: Floats
    #: Infinite for a load that is not curtailed.
    max_voltage: Floats

    @functools.cached_property
    def curtailable(self) -> Bools:
        """For each sink, whether it has generation and a max_voltage."""
        generating = (self.current < 0) | (self.power < 0)
        return (generating & np.isfinite(self.max_voltage))[:, 0]

    @functools.cached_property
    def curtails(self) -> bool:
        """Whether any sink is curtailable."""
        return bool(self.curtailable.any())

    @functools.cached_property
    def kinks(self) -> Floats:
        """V: the voltages at which a current's formula changes, as (kinks, sinks, 1)."""
        ramp = [(1 - CURTAILING) * self.max_voltage, self.max_voltage] * self.curtails
        return np.array([self.min_voltage, *ramp])

    def passes(self, before: Floats, after: Floats) -> Bools:
        """For each of `kinks`: whether it lies between these columns of bus voltages."""
        between: Bools = (before[self.bus] < self.kinks) != (after[self.bus] < self.kinks)
        return between

    def _parts(self, voltage: Floats) -> tuple[Floats, Floats]:
        """The current and the power, with generation curtailed."""
        if not self._curtailed(voltage):
            return self.current, self.power
        kept = np.minimum(np.maximum((1 - voltage / self.max_voltage) / CURTAILING, 0.0), 1.0)
        current, power = self.current, self.power
        return np.maximum(current, kept * current), np.maximum(power, kept * power)

    @functools.cached_property
    def _ramp(self) -> float:
        """V: the lowest voltage at which any curtailment begins."""
        return (1 - CURTAILING) * float(self.max_voltage[self.curtailable].min(initial=np.inf))

    def _curtailed(self, voltage: Floats) -> bool:
        return self.curtails and bool(voltage.max() > self._ramp)

    def chord(self, voltage: Floats) -> Floats:
        """S: current over voltage. It is constant below min_voltage."""
        held, (current, power) = np.maximum(voltage, self.min_voltage), self._parts(voltage)
        return (current + power / held) / held

    def drawn(self, voltage: Floats) -> Floats:
        """A: the current."""
        return voltage * self.chord(voltage)

    def slope(self, voltage: Floats) -> Floats:
        """S: the incremental conductance."""
        held, (current, power) = np.maximum(voltage, self.min_voltage), self._parts(voltage)
        slope: Floats = (
            np.where(voltage > self.min_voltage, -power, current * held + power) / held**2
        )
        if self._curtailed(voltage):
            generated = -np.minimum(self.current, 0) - np.minimum(self.power, 0) / held
            on_ramp = (voltage > self.kinks[1]) & (voltage < self.max_voltage)
            slope += on_ramp * generated * voltage / held / (CURTAILING * self.max_voltage)
        return slope

    def withheld(self, voltage: Floats) -> Floats:
        """W: the generation that is curtailed."""
        current, power = self._parts(voltage)
        withheld: Floats = (current - self.current) * voltage + (power - self.power)
        return withheld

    def toward(self, old: Floats, new: Floats) -> Floats:
        """The next voltages to linearise at. Newton's method would leap over a curtailing ramp."""
        if not self.curtails:
            return new
        _, low, high = self.kinks
        leaps = ((old <= low) & (new >= high)) | ((old >= high) & (new <= low))
        return np.where(leaps, (1 - CURTAILING / 2) * self.max_voltage, new)
