"""Lines: a resistance and an inductance in series.

L i' = v_from − v_to − R i
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mosaik_passive_dc.arrays import Bools, Complexes, Floats


@dataclass(frozen=True, eq=False)
class RLLines:
    """The equations of closed lines. Each array has an entry for each line."""

    #: Ω and H.
    resistance: Floats
    inductance: Floats

    def only(self, chosen: Bools) -> RLLines:
        """Some of them."""
        return RLLines(self.resistance[chosen], self.inductance[chosen])

    @property
    def inductive(self) -> Bools:
        """Those whose current is a state, and so cannot jump."""
        return self.inductance > 0

    def inductor_voltage(self, across: Floats, current: Floats) -> Floats:
        """V: L i', where `across` is v_from − v_to."""
        return across - self.resistance * current

    def impedance(self, s: Complexes) -> Complexes:
        """Ω: R + s L, with a column for each complex frequency s in 1/s."""
        return self.resistance[:, None] + self.inductance[:, None] * s

    def impedance_squared(self, omega: float) -> Floats:
        """Ω²: |R + jωL|², for ω in rad/s."""
        return self.resistance**2 + (omega * self.inductance) ** 2

    def conductance(self, least_resistance: float) -> Floats:
        """S: at DC. A line counts as having at least this many ohms."""
        conductance: Floats = 1 / np.maximum(self.resistance, least_resistance)
        return conductance

    def time_constant(self) -> Floats:
        """s: L/R. It is infinite without resistance."""
        seconds = np.full(len(self.resistance), np.inf)
        np.divide(self.inductance, self.resistance, out=seconds, where=self.resistance > 0)
        return seconds

    def loss(self, current: Floats) -> Floats:
        """W: the heat in the resistance."""
        return self.resistance * current**2

    def energy(self, current: Floats) -> Floats:
        """J: what the inductance stores."""
        return self.inductance * current**2 / 2
