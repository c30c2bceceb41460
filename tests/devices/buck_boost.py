"""A converter that the package does not have: the non-inverting buck-boost, with u = d E.

l i' = d E − (1 − d) v − r i        c v' = (1 − d) i − g v − i_out        d in 0..1
"""

import numpy as np

from mosaik_passive_dc.devices.converters import CONVERTERS
from mosaik_passive_dc.devices.converters.averaged import AveragedConverter, Switches


class BuckBoost(AveragedConverter):
    @staticmethod
    def no_load_ratio(source_voltage, setpoint):
        return source_voltage / (source_voltage + setpoint)

    def inductor_voltage(self, v, u):
        return u - (1 - u / self.source_voltage) * v

    def command_for(self, v, inductor_voltage):
        return (inductor_voltage + v) / (1 + v / self.source_voltage)

    def switch(self, i, v, u):
        d = np.clip(u / self.source_voltage, 0.0, 1.0)
        applied = d * self.source_voltage
        return Switches(applied, bus_current=(1 - d) * i, source_side_voltage=applied)


def register(monkeypatch):
    monkeypatch.setitem(CONVERTERS, "buck-boost", BuckBoost)
