"""The boost converter, fed from E = source_voltage. Its u is the mean voltage m v at its switches.

l i' = E − r i − m v        c v' = m i − g v − i_out        m = 1 − duty, in 0..1
"""

from __future__ import annotations

import numpy as np

from mosaik_passive_dc.arrays import Floats, Signal, within
from mosaik_passive_dc.devices.converters.averaged import (
    AveragedConverter,
    SpiceNodes,
    SpiceSwitches,
    Switches,
)
from mosaik_passive_dc.devices.device import Thevenin
from mosaik_passive_dc.devices.limits import CurrentLimits

#: V: m = u/v divides by no less than this. ngspice needs a far larger floor to converge.
_LEAST_VOLTAGE, _LEAST_SPICE_VOLTAGE = 1e-9, 1e-3


class BoostConverter(AveragedConverter):
    """Power flows both ways. Below E its diode conducts, whatever the command."""

    has_diode_path = True

    @classmethod
    def check(cls, source_voltage: float | None, setpoint: float) -> None:
        if source_voltage is None or source_voltage >= setpoint:
            given = "is missing" if source_voltage is None else f"= {source_voltage:g}"
            raise ValueError(
                f"source_voltage {given}, but a boost needs one below setpoint = {setpoint:g}; "
                'set it so, or use converter = "buck"'
            )

    @staticmethod
    def no_load_ratio(source_voltage: float, setpoint: float) -> float:
        return source_voltage / setpoint

    def inductor_voltage(self, v: Signal, u: Signal) -> Signal:
        return self.source_voltage - u

    def command_for(self, v: Signal, inductor_voltage: Signal) -> Signal:
        return self.source_voltage - inductor_voltage

    def switch(self, i: Signal, v: Signal, u: Signal) -> Switches:
        m = within(u / np.maximum(v, _LEAST_VOLTAGE), 0.0, 1.0)
        return Switches(m * v, bus_current=m * i, source_side_voltage=self.source_voltage)

    def operating_point(
        self, grid: Thevenin, free_voltage: Floats, limits: CurrentLimits
    ) -> tuple[Floats, Floats]:
        """This is exact, from the balance of power (E − r i) i = v (g v + i_out)."""
        E, r, R = self.source_voltage, self.r, grid.resistance
        divider = 1 + self.g * R
        power = free_voltage * (self.g * free_voltage + grid.current_at(free_voltage))
        free = 2 * power / (E + np.sqrt(np.maximum(E**2 - 4 * r * power, 0)))
        i = np.clip(free, limits.low, limits.high)
        root = np.sqrt(np.maximum(grid.voltage**2 + 4 * divider * R * (E - r * i) * i, 0))
        v = np.where(i == free, free_voltage, (grid.voltage + root) / (2 * divider))
        by_diode = (R * E + r * grid.voltage) / (R + r * divider)
        conducts = (v < by_diode) & (limits.connected > 0)
        v = np.where(conducts, by_diode, v)
        return np.where(conducts, self.g * v + grid.current_at(v), i), v

    def spice_bus_current(self, at: SpiceNodes) -> str:
        return f"v({at.prefix}m)*{at.i}"

    def spice_switches(self, at: SpiceNodes, u: str) -> SpiceSwitches:
        n, v, E, ratio = at.prefix, at.v, repr(self.source_voltage), repr(self.current_ratio)
        nodes = {
            f"{n}want": f"{E}-{ratio}*({u}-{v})",
            f"{n}m": f"min(max(v({n}want)/max({v},{_LEAST_SPICE_VOLTAGE!r}),0),1)",
            f"{n}s": f"v({n}m)*{v}",
        }
        return SpiceSwitches(nodes, E, applied=f"({v}+({E}-v({n}s))/{ratio})")
