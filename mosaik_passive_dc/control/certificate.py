"""Checks a design with plain linear algebra. A solver's status is never taken on trust."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.node import LinearNode, as_matrix

#: Gains typed with five digits still count as the optimal ones.
GAIN_TOLERANCE = 1e-4
_EPSILON = float(np.finfo(float).eps)
#: With its diagonal scaled to ones, P must be this symmetric, and its eigenvalues above this.
_SYMMETRY_TOLERANCE, _LEAST_EIGENVALUE = 1e-12, 1e3 * _EPSILON
#: Rounding the entries of P moves the margins by about its condition number times epsilon. The
#: relative tolerance is a multiple of that, on top of a least one and up to a largest one.
_ROUNDING_FACTOR, _LEAST_TOLERANCE, _LARGEST_TOLERANCE = 100, 1e-11, 1e-5
#: P B = Cᵀ may always be off by this fraction, which inverting Y can leave.
_PORT_TOLERANCE = 1e-9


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
    coordinates = _energy_coordinates(P)
    if coordinates is None:
        return Certificate()
    # From here on P is the identity, so it drops out of every condition.
    T, T_inverse, tolerance = coordinates
    A, Bu, B = T @ node.A @ T_inverse, T @ node.Bu, T @ node.B
    C, K = node.C @ T_inverse, K @ T_inverse
    A_K = A + Bu @ K
    zero = float(tolerance * np.linalg.norm(A_K))  # A margin within ± this counts as zero.

    port_error = _relative_error(B, C.T)
    passivity_margin = float(np.linalg.eigvalsh(-A_K - A_K.T)[0])
    passive = bool(
        port_error <= max(tolerance, _PORT_TOLERANCE)
        and passivity_margin >= -zero
        and np.linalg.eigvals(A_K).real.max() < 0
    )
    strictly_passive = passive and passivity_margin > zero
    if control_cost is None:
        return Certificate(passive, strictly_passive, False, passivity_margin, None, port_error)

    optimal_K = -Bu.T / (2 * control_cost)
    twice_Q = -Bu @ optimal_K - A - A.T
    optimality_margin = float(np.linalg.eigvalsh(twice_Q)[0])
    optimal = (
        passive and optimality_margin >= -zero and _relative_error(K, optimal_K) <= GAIN_TOLERANCE
    )
    return Certificate(
        passive, strictly_passive, optimal, passivity_margin, optimality_margin, port_error
    )


class _Coordinates(NamedTuple):
    """The states T x, with P = Tᵀ T."""

    T: Floats
    T_inverse: Floats
    #: The relative error that rounding can cause in these states.
    tolerance: float


def _energy_coordinates(P: Floats) -> _Coordinates | None:
    """The states in which P is the identity. None unless P is symmetric and positive definite."""
    if (np.diag(P) <= 0).any():
        return None
    # The states have different units, so the eigenvalues mean something only after this scaling.
    scale = np.sqrt(np.diag(P))
    normalised = P / np.outer(scale, scale)
    eigenvalues, eigenvectors = np.linalg.eigh(normalised)
    asymmetry = np.abs(normalised - normalised.T).max()
    if asymmetry > _SYMMETRY_TOLERANCE or eigenvalues[0] <= _LEAST_EIGENVALUE:
        return None
    rounding = _ROUNDING_FACTOR * _EPSILON * eigenvalues[-1] / eigenvalues[0]
    return _Coordinates(
        T=(eigenvectors * np.sqrt(eigenvalues)).T * scale,
        T_inverse=eigenvectors / np.sqrt(eigenvalues) / scale[:, None],
        tolerance=min(_LEAST_TOLERANCE + rounding, _LARGEST_TOLERANCE),
    )


def _relative_error(actual: Floats, wanted: Floats) -> float:
    """The error is absolute if `wanted` is zero."""
    error, size = np.linalg.norm(actual - wanted), np.linalg.norm(wanted)
    return float(error / size if size else error)
