"""What is known of a buck converter's LMIs without a solver. docs/method.md derives it.

For the state (i, v, ζ), the equation Y Cᵀ = B leaves three unknowns a, b and d:

        | a    0    b |
    Y = | 0   1/c  −z |
        | b   −z    d |
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.node import Buck

#: Beyond this R·z the storage matrix loses half of its digits, so R counts as unbounded.
_UNBOUNDED = 1e8


class DecayLimit(NamedTuple):
    """The supremum of the decay rates that have a design."""

    rate: float  # 1/s
    #: In the scenario's keys, for messages.
    formula: str


def cost_limit(buck: Buck) -> float:
    """R_max = z / (z (1 + r g) − r)²: the supremum of the control costs that have a design."""
    r, g, z = buck.r, buck.g, buck.z
    denominator = (z * (1 + r * g) - r) ** 2
    return z / denominator if denominator * _UNBOUNDED > z**2 else math.inf


def decay_limit(buck: Buck) -> DecayLimit:
    """The lower of the two bounds that the diagonal of the decay condition sets."""
    return min(
        DecayLimit(2 * buck.g / buck.c, "2·conductance/capacitance"),
        DecayLimit(2 / (buck.z * buck.c), "2/(virtual_resistance·capacitance)"),
    )


def optimal_a_and_b(buck: Buck) -> Floats:
    """The a and b that make the state cost positive for every R below R_max."""
    return np.array([(1 + 2 * buck.r * buck.g) / buck.l, -1 - buck.g * buck.z])
