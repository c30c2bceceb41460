"""The paper's law: state feedback on (i, v, ζ), with gains from `control`."""

from __future__ import annotations

from dataclasses import dataclass

from mosaik_passive_dc.arrays import Floats, Signal
from mosaik_passive_dc.devices.laws.droop import DroopLaw
from mosaik_passive_dc.devices.laws.law import Measurements


@dataclass(frozen=True)
class PassiveLaw(DroopLaw):
    """u = k_i i + k_v v + k_ζ ζ."""

    k_i: Signal
    k_v: Signal
    k_zeta: Signal

    @property
    def integral_gain(self) -> Signal:
        return self.k_zeta

    def command(self, x: Floats, m: Measurements) -> Signal:
        (zeta,) = x
        return self.k_i * m.i + self.k_v * m.v + self.k_zeta * zeta
