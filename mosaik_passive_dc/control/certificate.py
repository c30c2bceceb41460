"""Checks a design with plain linear algebra. A solver's status is never taken on trust."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.node import LinearNode, as_matrix

#: Gains typed with five digits still count as the optimal ones.
GAIN_TOLERANCE = 1e-4
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Certificate:
    """What a storage function ½ xᵀ P x proves about the law u = K x.

    The margins are the least eigenvalues of −(A_Kᵀ P + P A_K) and of 2 Q relative to P, in 1/s,
    so they do not depend on the choice of states. They are None where there is nothing to measure.
    """

    passive: bool = False
    strictly_passive: bool = False
    optimal: bool = False
    passivity_margin: float | None = None
    optimality_margin: float | None = None
    #: The size of P B − Cᵀ relative to that of Cᵀ.
    port_error: float | None = None


def certify(
    node: LinearNode, gains: ArrayLike, storage: ArrayLike, control_cost: float | None = None
) -> Certificate:
    """Check the conditions of the paper's main theorem for one node.

    Passive: P ≻ 0, P B = Cᵀ, A_Kᵀ P + P A_K ⪯ 0, and A_K is stable. Optimal, for a
    `control_cost` R: also K = −Buᵀ P / (2 R) and Q ⪰ 0.
    """
    states, inputs = node.Bu.shape
    K = as_matrix("gains", gains, inputs, states)
    P = as_matrix("storage", storage, states, states)
    if (np.diag(P) <= 0).any():
        return Certificate()
    scale = np.sqrt(np.diag(P))
    unit = P / np.outer(scale, scale)
    spectrum, axes = np.linalg.eigh(unit)
    if np.abs(unit - unit.T).max() > 1e-12 or spectrum[0] <= 1e3 * _EPSILON:
        return Certificate()
    # In the states `forward @ x` the storage matrix is the identity.
    forward = (axes * np.sqrt(spectrum)).T * scale
    back = axes / np.sqrt(spectrum) / scale[:, None]
    A, Bu, K = forward @ node.A @ back, forward @ node.Bu, K @ back
    closed = A + Bu @ K
    # Rounding the entries of P alone moves the margins by its condition number times epsilon.
    rounding = min(1e-11 + 100 * _EPSILON * spectrum[-1] / spectrum[0], 1e-5)
    slack = rounding * np.linalg.norm(closed)

    port_error = _relative(forward @ node.B, (node.C @ back).T)
    passivity = float(np.linalg.eigvalsh(-closed - closed.T)[0])
    passive = bool(
        port_error <= max(rounding, 1e-9)
        and passivity >= -slack
        and np.linalg.eigvals(closed).real.max() < 0
    )
    optimal, optimality = False, None
    if control_cost is not None:
        best = -Bu.T / (2 * control_cost)
        optimality = float(np.linalg.eigvalsh(-Bu @ best - A - A.T)[0])
        optimal = bool(passive and optimality >= -slack and _relative(K, best) <= GAIN_TOLERANCE)
    strict = bool(passive and passivity > slack)
    return Certificate(passive, strict, optimal, passivity, optimality, port_error)


def _relative(actual: Floats, wanted: Floats) -> float:
    return float(np.linalg.norm(actual - wanted) / (np.linalg.norm(wanted) or 1.0))
