"""The loads' accounts over a run: what they took, and what they missed."""

from __future__ import annotations

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.dynamics.exchange.collocation import INTEGRAL
from mosaik_passive_dc.dynamics.exchange.quadrature import part_below_zero
from mosaik_passive_dc.nodal.circuit import Circuit

#: The rows. In J: what the current and power parts took, their generation that max_voltage
#: curtailed, and their demand and generation that were missed below min_voltage. In s: the time for
#: which a load that asks for power was below its min_voltage.
ROWS = TAKEN, CURTAILED, UNSERVED, PREVENTED, WITHOUT_SUPPLY = range(5)


class Ledger:
    """It has a column for each load, and then one for what is fed in at each bus."""

    def __init__(self, loads: int) -> None:
        self.rows: Floats = np.zeros((len(ROWS), loads))
        #: Whether anything has been booked.
        self.in_use = False

    def book(self, circuit: Circuit, states: Floats, seconds: float) -> None:
        """Add a step of this length, with these states at its stages."""
        sinks, layout, weights = circuit.sinks, circuit.layout, seconds * INTEGRAL[:, -1]
        if len(sinks.loads):
            voltages, self.in_use = states[sinks.bus], True
            self.rows[TAKEN, sinks.loads] += (sinks.drawn(voltages) * voltages) @ weights
            if sinks.curtails:
                self.rows[CURTAILED, sinks.loads] += sinks.withheld(voltages) @ weights
        if states[: layout.size].min() < layout.highest_min_voltage:
            self._book_low_voltages(circuit, states, seconds)

    def _book_low_voltages(self, circuit: Circuit, states: Floats, seconds: float) -> None:
        layout, sinks, self.in_use = circuit.layout, circuit.sinks, True
        margins = states[layout.load_bus] - layout.min_voltage[:, None]
        nominal = layout.nominal[layout.load_bus]
        # A load on a dead island is no sink, and misses all that it asks for.
        asked = circuit.demand.watts(nominal)[:, None]
        missed = np.repeat(asked, states.shape[1], axis=1)
        missed[sinks.loads] -= sinks.drawn(states[sinks.bus]) * states[sinks.bus]
        missed = np.where((margins < 0) & (missed * asked > 0), missed, 0.0)
        weights = seconds * INTEGRAL[:, -1]
        self.rows[UNSERVED] += np.maximum(missed, 0.0) @ weights
        self.rows[PREVENTED] += np.maximum(-missed, 0.0) @ weights
        wanting = (asked[:, 0] + circuit.conductance * nominal**2 > 0) & (margins < 0).any(axis=1)
        self.rows[WITHOUT_SUPPLY, wanting] += seconds * part_below_zero(margins[wanting])
