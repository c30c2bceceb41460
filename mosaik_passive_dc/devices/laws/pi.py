"""Droop with cascaded loops: the baseline that papers compare against.

e = setpoint − z i_out − v        i_ref = c ω_v e + c ω_v² ∫e / 4
u = v + r i + l ω_c (i_ref − i)
"""

from __future__ import annotations

from dataclasses import dataclass

from mosaik_passive_dc.arrays import Floats, Signal
from mosaik_passive_dc.devices.laws.droop import DroopLaw
from mosaik_passive_dc.devices.laws.law import Measurements


@dataclass(frozen=True)
class PILaw(DroopLaw):
    """Its state is the paper's ζ, which is −∫e. The 4 damps the voltage loop critically."""

    #: Ω, H and F: the filter that it is tuned for.
    r: Signal
    l: Signal
    c: Signal
    #: rad/s: of the current loop and of the voltage loop.
    omega_c: Signal
    omega_v: Signal

    @property
    def integral_gain(self) -> Signal:
        return -self.l * self.omega_c * self.c * self.omega_v**2 / 4

    def command(self, x: Floats, m: Measurements) -> Signal:
        error, integral = -self.droop_error(m), -x[0]
        i_ref = self.c * self.omega_v * (error + self.omega_v * integral / 4)
        return m.v + self.r * m.i + self.l * self.omega_c * (i_ref - m.i)
