"""The paper's LMI lemma for a linear node, in the unknowns Y = P⁻¹ and s = 1/(2R).

    Y ≻ 0      Y Cᵀ = B                            `inverse_storage`
    s Bu Buᵀ − (A Y + Y Aᵀ) ≻ 0                    `state_cost`
    2 s Bu Buᵀ − (A Y + Y Aᵀ) − λ Y ≻ 0            `decay`, for a decay rate λ

The paper's S is −s I. Every function here takes and returns affine matrices as `lmi` defines them.
Their unknowns are the free entries of Y, followed by s.
"""

from __future__ import annotations

import math

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.node import LinearNode

#: R stays this fraction (0.2 %) below its supremum, which keeps the inequalities strict. It is no
#: round decimal, so that a round supremum does not land on the edge between two results.
COST_MARGIN = 2**-9
#: R is cut to this many digits, which removes the solver's tolerance from it.
_COST_DIGITS = 3


def inverse_storage(node: LinearNode) -> Floats:
    """Y: the general symmetric solution of Y Cᵀ = B.

    The paper states this equation as a zero block of an inequality, which solvers meet only
    roughly. Solving it beforehand makes it exact.
    """
    B, C = node.B, node.C
    C_plus = np.linalg.pinv(C)
    particular = B @ C_plus.T + C_plus @ B.T - C_plus @ (C @ B) @ C_plus.T
    basis = _null_space(C)
    homogeneous = [np.outer(first, second) for k, first in enumerate(basis) for second in basis[k:]]
    term_of_s = np.zeros_like(particular)
    terms = np.array([particular, *homogeneous, term_of_s])
    symmetric: Floats = (terms + terms.swapaxes(1, 2)) / 2
    return symmetric


def _null_space(C: Floats) -> Floats:
    """Rows that span the null space of C.

    Where C only picks states, they are the other states, so that the unknowns are entries of Y.
    """
    outputs, states = C.shape
    not_picked = ~C.any(axis=0)
    if not_picked.sum() == states - outputs:
        unit_vectors: Floats = np.eye(states)[not_picked]
        return unit_vectors
    _, _, V_T = np.linalg.svd(C)
    return V_T[outputs:]


def dissipation(A: Floats, Y: Floats) -> Floats:
    """−(A Y + Y Aᵀ)."""
    AY = A @ Y
    return -(AY + AY.swapaxes(1, 2))


def state_cost(node: LinearNode, Y: Floats) -> Floats:
    """s Bu Buᵀ − (A Y + Y Aᵀ), which is 2 Y Q Y. If it is positive, the node is also passive."""
    terms = dissipation(node.A, Y)
    terms[-1] += node.Bu @ node.Bu.T
    return terms


def decay(node: LinearNode, Y: Floats, rate: float) -> Floats:
    """2 s Bu Buᵀ − (A Y + Y Aᵀ) − rate Y: positive if the storage decays at least that fast."""
    terms = dissipation(node.A, Y) - rate * Y
    terms[-1] += 2 * node.Bu @ node.Bu.T
    return terms


def s_alone(Y: Floats) -> Floats:
    """s as a block of size one, in the same unknowns as Y."""
    terms = np.zeros((len(Y), 1, 1))
    terms[-1] = 1.0
    return terms


def at_cost(terms: Floats, control_cost: float) -> Floats:
    """Fix s to 1/(2R), so that only the entries of Y remain unknown."""
    fixed = terms[:-1].copy()
    fixed[0] += terms[-1] / (2 * control_cost)
    return fixed


def cost_below(supremum: float, margin: float = COST_MARGIN) -> float:
    """The R to design with: a fraction `margin` below its supremum, and rounded down."""
    cost = supremum * (1 - margin)
    exponent = math.floor(math.log10(cost)) - (_COST_DIGITS - 1)
    return float(f"{math.floor(cost / 10**exponent)}e{exponent}")


def storage_from(Y: Floats, state_scale: Floats) -> Floats:
    """P in the node's own states, from the value of Y in the scaled ones."""
    P = np.linalg.inv(Y)
    storage: Floats = (P + P.T) / 2 * np.outer(state_scale, state_scale)
    return storage
