"""The law of a DGU whose controller is another simulator."""

from __future__ import annotations

from dataclasses import dataclass

from mosaik_passive_dc.arrays import Bools, Floats, Signal
from mosaik_passive_dc.devices.laws.law import ArrayLaw, Measurements


@dataclass(frozen=True)
class ExternalLaw(ArrayLaw):
    """The input `U_set[V]` takes the setpoint's place, and is applied as it is."""

    @property
    def linear(self) -> bool:
        return True

    def command(self, x: Floats, m: Measurements) -> Signal:
        return m.setpoint

    def at_rest(self, m: Measurements, u: Floats, limited: Bools) -> list[Floats]:
        return []
