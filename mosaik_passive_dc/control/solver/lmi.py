"""Tools for linear matrix inequalities.

An array of shape (1 + k, n, n) stands for the matrix `terms[0] + Σ x[j] terms[1 + j]`, which is
affine in k unknowns. A list of such blocks means that each must be positive semidefinite.
"""

from __future__ import annotations

from collections.abc import Sequence

import clarabel  # type: ignore[import-untyped]
import numpy as np
from scipy import sparse

from mosaik_passive_dc.arrays import Floats

SOLVER_OPTIONS: dict[str, float] = {}


def value(terms: Floats, x: Floats) -> Floats:
    """Evaluate an affine matrix."""
    result: Floats = terms[0] + (x @ terms[1:].reshape(len(x), terms[0].size)).reshape(
        terms[0].shape
    )
    return result


def minimise(cost: Floats, blocks: Sequence[Floats]) -> Floats | None:
    """Minimise `cost @ x` with Clarabel. Return None if that finds no solution."""
    data = np.hstack([_packed(block) for block in blocks])
    if not np.isfinite(data).all():
        return None
    settings = clarabel.DefaultSettings()
    for key, option in {"verbose": False, **SOLVER_OPTIONS}.items():
        setattr(settings, key, option)
    cones = [clarabel.PSDTriangleConeT(block.shape[1]) for block in blocks]
    no_square, terms = sparse.csc_array((len(cost), len(cost))), sparse.csc_array(-data[1:].T)
    solution = clarabel.DefaultSolver(no_square, cost, terms, data[0], cones, settings).solve()
    return np.array(solution.x) if str(solution.status) in ("Solved", "AlmostSolved") else None


def _packed(block: Floats) -> Floats:
    """Each term as Clarabel takes it: one triangle, with √2 off the diagonal."""
    rows, columns = np.nonzero(np.tri(block.shape[1]))
    both = block[:, rows, columns] + block[:, columns, rows]
    packed: Floats = both * np.where(rows == columns, 0.5, np.sqrt(0.5))
    return packed


def deepest(blocks: Sequence[Floats]) -> Floats | None:
    """Find the point where the least eigenvalue of all blocks is largest, up to 1."""
    unknowns = len(blocks[0]) - 1
    if unknowns == 0:
        return np.zeros(0)
    ceiling = np.zeros((1 + unknowns, 1, 1))
    ceiling[0] = 1.0
    lowered = [np.append(block, [-np.eye(block.shape[1])], axis=0) for block in [*blocks, ceiling]]
    x = minimise(np.append(np.zeros(unknowns), -1.0), lowered)
    return None if x is None else x[:-1]


def centre(blocks: Sequence[Floats], x: Floats, penalty: Floats | None = None) -> Floats | None:
    """Move from `x` to the analytic centre: the maximum of Σ log det − penalty @ x.

    That point is unique and Newton's method finds it to rounding, so it does not depend on where
    a solver happened to stop. Returns None unless `x` is strictly feasible.
    """
    for _ in range(500):
        gradient = np.zeros(len(x)) if penalty is None else -penalty
        hessian = np.zeros((len(x), len(x)))
        try:
            for block in blocks:
                whiten = np.linalg.inv(np.linalg.cholesky(value(block, x)))
                terms = whiten @ block[1:] @ whiten.T
                gradient = gradient + terms.trace(axis1=1, axis2=2)
                flat = terms.reshape(len(x), whiten.size)
                hessian += flat @ flat.T
            step = np.linalg.solve(hessian, gradient)
        except np.linalg.LinAlgError:
            return None
        decrement = np.sqrt(abs(step @ gradient))
        # This damping keeps every iterate inside, because log det is self-concordant.
        x = x + step / (1 + decrement if decrement > 0.25 else 1)
        if decrement < 1e-6:
            return x
    return None


def substitute(terms: Floats, equations: Floats) -> Floats:
    """Restrict `terms` to the unknowns for which the affine array `equations` is zero.

    Equations that cannot be met are met in the least-squares sense.
    """
    rows = equations.reshape(len(equations), -1).T
    sizes = np.linalg.norm(rows[:, 1:], axis=1)
    usable = sizes > 1e-13 * sizes.max(initial=0.0)
    if not usable.any():
        return terms
    rows = rows[usable] / sizes[usable, None]
    left, singular, right = np.linalg.svd(rows[:, 1:])
    rank = int((singular > 1e-11).sum())
    origin = -right[:rank].T @ (left[:, :rank].T @ rows[:, 0] / singular[:rank])
    return np.concatenate([[value(terms, origin)], np.tensordot(right[rank:], terms[1:], 1)])


def without_flat_rows(blocks: Sequence[Floats], which: int) -> list[Floats]:
    """Give `blocks[which]` an interior, if it lacks one because of lossless states.

    A semidefinite matrix with a zero on its diagonal has zeros in that whole row. Those become
    equations, which hold exactly, and the row is dropped.
    """
    reduced = list(blocks)
    while reduced[which].shape[1] > 1:
        block = reduced[which]
        diagonal = np.abs(block.diagonal(axis1=1, axis2=2)).max(axis=0)
        flat = diagonal <= 1e-13 * np.abs(block).max()
        if not flat.any() or flat.all():
            break
        reduced = [substitute(each, block[:, flat, :]) for each in reduced]
        reduced[which] = reduced[which][:, ~flat][:, :, ~flat]
    return reduced


def equilibrated(block: Floats, x: Floats | None = None) -> Floats:
    """Scale a block by a congruence so that its diagonal is about 1, at `x` if that is given."""
    sizes = np.abs(block.diagonal(axis1=1, axis2=2))
    diagonal = sizes.max(axis=0) if x is None else sizes[0] + np.abs(x) @ sizes[1:]
    scale = 1 / np.sqrt(np.maximum(diagonal, 1e-12 * diagonal.max() or 1.0))
    result: Floats = block * scale * scale[:, None]
    return result
