"""Voltage clamps: an ideal diode and a resistor, from a bus to a fixed voltage.

An arrester or a chopper conducts above its level, and a freewheeling diode below it:

    i = (v − level) / resistance
"""

from __future__ import annotations

from typing import NamedTuple

from mosaik_passive_dc.arrays import Floats, Ints

#: By its key, the side of its level on which a clamp conducts.
SIDE_OF_KEY = {"clamp_above": 1.0, "clamp_below": -1.0}


class Clamps(NamedTuple):
    """Each array has an entry for each clamp."""

    #: The load that it is part of, and that load's bus.
    load: Ints
    bus: Ints
    side: Floats
    #: V and S.
    level: Floats
    conductance: Floats

    def drawn(self, voltages: Floats) -> Floats:
        """A: what each draws while it conducts, for columns of bus voltages."""
        return self.conductance[:, None] * (voltages[self.bus] - self.level[:, None])


def spice_clamp(side: float, voltage: str, level: float, resistance: float) -> str:
    """Its current as an expression for ngspice."""
    function = "max" if side > 0 else "min"
    return f"{function}({voltage}-({level!r}),0)/{resistance!r}"
