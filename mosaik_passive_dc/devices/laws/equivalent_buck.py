"""Runs a law that was designed for a buck on any other converter.

With m₀ the converter's `current_ratio`, the command is chosen so that the current m₀ i obeys the
equation of a buck with r/m₀² and l/m₀². At zero current the converter then equals that buck.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from mosaik_passive_dc.arrays import Bools, Floats, Signal
from mosaik_passive_dc.devices.converters.averaged import AveragedConverter
from mosaik_passive_dc.devices.laws.law import ArrayLaw, Measurements


@dataclass(frozen=True)
class OnEquivalentBuck(ArrayLaw):
    """`law` reads and commands the equivalent buck of `converter`."""

    law: ArrayLaw
    converter: AveragedConverter

    @property
    def states(self) -> Sequence[str]:  # type: ignore[override]
        return self.law.states

    @property
    def sampling_period(self) -> Signal | None:
        return self.law.sampling_period

    def command(self, x: Floats, m: Measurements) -> Signal:
        u = self.law.command(x, self._of_buck(m))
        return self.converter.command_for(m.v, self.converter.current_ratio * (u - m.v))

    def derivative(self, x: Floats, m: Measurements, excess: Signal) -> Sequence[Signal] | Floats:
        across = self.converter.inductor_voltage
        buck_excess = (across(m.v, excess) - across(m.v, 0.0)) / self.converter.current_ratio
        return self.law.derivative(x, self._of_buck(m), buck_excess)

    def at_rest(self, m: Measurements, u: Floats, limited: Bools) -> list[Floats]:
        buck_u = m.v + self.converter.inductor_voltage(m.v, u) / self.converter.current_ratio
        return self.law.at_rest(self._of_buck(m), buck_u, limited)

    def _of_buck(self, m: Measurements) -> Measurements:
        return Measurements(self.converter.current_ratio * m.i, m.v, m.i_out, m.setpoint)
