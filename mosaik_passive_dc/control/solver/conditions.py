"""The paper's LMIs for a linear node, in the unknowns Y = P⁻¹ and s = 1/(2R).

The last unknown of every affine matrix here is s.
"""

from __future__ import annotations

import math

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.node import LinearNode


def inverse_storages(node: LinearNode) -> Floats:
    """All symmetric Y with Y Cᵀ = B, as an affine matrix.

    The paper states this equation as a zero block of an inequality, which solvers meet only
    roughly. Solving it beforehand makes it exact.
    """
    right = np.linalg.pinv(node.C)
    particular = node.B @ right.T + right @ node.B.T - right @ (node.C @ node.B) @ right.T
    free = _null_space(node.C)
    pairs = [np.outer(first, second) for k, first in enumerate(free) for second in free[k:]]
    terms = np.array([particular, *pairs, np.zeros_like(particular)])
    symmetric: Floats = (terms + terms.swapaxes(1, 2)) / 2
    return symmetric


def _null_space(C: Floats) -> Floats:
    """Rows that span the null space of C: the states themselves, where C only picks states."""
    unseen = ~C.any(axis=0)
    if unseen.sum() == C.shape[1] - len(C):
        picked: Floats = np.eye(C.shape[1])[unseen]
        return picked
    return np.linalg.svd(C)[2][len(C) :]


def dissipation(A: Floats, Y: Floats) -> Floats:
    """−(A Y + Y Aᵀ)."""
    product = A @ Y
    return -(product + product.swapaxes(1, 2))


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


def half_inverse_cost(Y: Floats) -> Floats:
    """s itself, as a block of size one."""
    return np.eye(len(Y), 1, 1 - len(Y)).reshape(-1, 1, 1)


def at_cost(terms: Floats, control_cost: float) -> Floats:
    """Fix the last unknown, s, to 1/(2R)."""
    fixed = terms[:-1].copy()
    fixed[0] += terms[-1] / (2 * control_cost)
    return fixed


def just_below(limit: float, margin: float = 2**-9) -> float:
    """The control cost to use when `limit` is the supremum: a little less, to three digits.

    The margin keeps the inequalities strict, and the rounding removes the solver's tolerance.
    The margin is no round decimal, so a round limit does not land on the edge between two results.
    """
    exponent = math.floor(math.log10(limit * (1 - margin))) - 2
    return float(f"{math.floor(limit * (1 - margin) / 10**exponent)}e{exponent}")


def storage_from(Y: Floats, scale: Floats) -> Floats:
    """P in the node's own states, from Y in the scaled ones."""
    P = np.linalg.inv(Y)
    storage: Floats = (P + P.T) / 2 * np.outer(scale, scale)
    return storage
