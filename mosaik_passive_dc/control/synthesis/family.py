"""The certified designs of one buck converter, which share the entries a and b of Y.

The third entry d does not appear in the state cost, so it is free to set the integral gain
κ = −k_ζ. With β = −b/a, q = (β, z c, 1) and the Schur complement δ = d − b²/a − z² c:

    P = Y⁻¹ = diag(1/a, c, 0) + q qᵀ/δ
    K = −Buᵀ P / (2R) = −(1/(2 R l a), 0, 0) − κ q        with κ = β / (2 R l δ)

By the paper's tuning lemma, every R below the largest one is certified too.
"""

from __future__ import annotations

from dataclasses import astuple, dataclass, replace

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.design import Design, from_storage
from mosaik_passive_dc.control.node import Buck

#: δ goes only this part of the way to its bound, so that the decay condition stays strict.
DELTA_FRACTION = 0.99


@dataclass(frozen=True)
class Family:
    """The designs with any control cost up to `cost`, and any κ that keeps the decay rate."""

    buck: Buck
    #: The largest R. If R is not `bounded`, this is a nominal one.
    cost: float
    bounded: bool
    a: float
    beta: float
    decay_rate: float | None
    #: The largest δ that keeps the decay rate at `cost`. It is infinite without a decay rate.
    max_delta: float

    @property
    def q(self) -> Floats:
        """The direction in which κ moves the gains."""
        return np.array([self.beta, self.buck.z * self.buck.c, 1.0])

    @property
    def active_damping(self) -> float:
        """Ω: 1/(2 R l a), the resistance that the law adds to the filter's at `cost`."""
        return 1 / (2 * self.cost * self.buck.l * self.a)

    @property
    def least_kappa(self) -> float:
        """The least κ that keeps the decay rate at `cost`."""
        return self.beta / (2 * self.cost * self.buck.l * self.max_delta)

    def least_kappas(self, costs: Floats) -> Floats:
        """The least κ at each of some lower costs, where the decay condition allows a larger δ."""
        rate = self.decay_rate
        if not rate:
            return np.zeros(len(costs))
        r, l, c, g, z = astuple(self.buck)
        a, b = self.a, -self.a * self.beta
        # N is the matrix of the decay condition. Only its last entry, 2z − rate·d, holds d.
        n11 = 1 / (costs * l * l) + (2 * r / l - rate) * a
        n12 = (1 / l - a) / c
        n13 = (r * b - z) / l - rate * b
        n22 = (2 * g / c - rate) / c
        n23 = rate * z - (b + g * z + 1) / c
        # N ≻ 0 needs a positive Schur complement of that entry, which bounds d from above.
        least_n33 = n23**2 / n22 + (n13 - n12 * n23 / n22) ** 2 / (n11 - n12**2 / n22)
        max_d = (2 * z - least_n33) / rate
        max_delta = DELTA_FRACTION * (max_d - b * b / a - z * z * c)
        kappas: Floats = self.beta / (2 * costs * l * np.maximum(max_delta, self.max_delta))
        return kappas

    def design(self, cost: float, kappa: float) -> Design:
        """The design with this control cost and this integral gain."""
        inverse_delta = kappa / (self.beta / (2 * cost * self.buck.l))
        q = self.q
        P = np.diag([1 / self.a, self.buck.c, 0.0]) + np.outer(q, q) * inverse_delta
        design = from_storage(self.buck.node, P, cost)
        return replace(design, max_control_cost=self.cost if self.bounded else None)
