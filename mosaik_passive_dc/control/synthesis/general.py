"""Synthesis for any linear node: the paper's LMI lemma, at the largest control cost."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import matrix_balance

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.design import Design, from_storage
from mosaik_passive_dc.control.node import LinearNode
from mosaik_passive_dc.control.solver import conditions, lmi
from mosaik_passive_dc.errors import DesignError, InputError

#: In scaled units, an s below this is zero to the solver, and R counts as unbounded.
_NEGLIGIBLE = 1e-6


def synthesise(
    node: LinearNode, *, decay_rate: float | None = None, control_cost: float | None = None
) -> Design:
    """Find gains that make `node` passive and optimal, with R a multiple of the identity.

    `decay_rate` (1/s) is the least rate at which the storage function decays. `control_cost`
    retunes the result. Raises DesignError if there are no such gains.
    """
    if decay_rate is not None and not 0 < decay_rate < math.inf:
        raise InputError(f"decay_rate = {decay_rate:g} must be finite and above 0.")
    coupling = node.C @ node.B
    if (
        np.abs(coupling - coupling.T).max() > 1e-9 * np.abs(coupling).max()
        or np.linalg.eigvalsh(coupling)[0] <= 0
    ):
        raise DesignError(
            f"C B = {coupling.tolist()} is not symmetric and positive definite, so no gains make "
            "the node passive; check the signs: w flows into the port."
        )
    design = _solve(node, decay_rate)
    if design is None:
        if decay_rate is None or _solve(node, None) is None:
            raise DesignError(
                "the LMIs have no solution for this node; it needs droop in each integrator, "
                "and losses in the states that u does not drive."
            )
        raise DesignError(
            f"decay_rate = {decay_rate:g} has no solution; this node allows up to about "
            f"{_highest_decay(node, decay_rate):.3g}."
        )
    return design if control_cost is None else design.retune(control_cost)


def _solve(node: LinearNode, decay_rate: float | None) -> Design | None:
    scale, time = _balanced_units(node)
    # Each pass rescales the states so that the least feasible Y has a unit diagonal.
    for _ in range(2):
        if (found := _largest_cost(node.scaled(scale, time), time * (decay_rate or 0))) is None:
            return None
        blocks = found[2]
        if len(blocks[0]) > 1:
            x = lmi.minimise(_trace(blocks[1]), [lmi.equilibrated(block) for block in blocks])
            if x is not None:
                scale = scale / np.sqrt(np.maximum(np.diag(lmi.value(blocks[1], x)), 1e-6))
    if (found := _largest_cost(node.scaled(scale, time), time * (decay_rate or 0))) is None:
        return None
    cost, bounded, blocks = found
    ceiling = -blocks[1]
    ceiling[0] += 100 * np.eye(len(node.A))
    x = lmi.deepest([*map(lmi.equilibrated, blocks), ceiling])
    # Y may grow without bound along an integrator, where the gain then vanishes. The penalty
    # holds it near twice its least value, which keeps integral action on the node's time scale.
    if x is None or (x := lmi.centre(blocks, x, penalty=_trace(blocks[1]))) is None:
        return None
    try:
        storage = conditions.storage_from(lmi.value(blocks[1], x), scale)
        return from_storage(node, storage, cost, bounded)
    except DesignError:
        return None


def _largest_cost(node: LinearNode, rate: float) -> tuple[float, bool, list[Floats]] | None:
    """Return the R to use, whether R is bounded, and the blocks (cost, Y, decay) at that R."""
    Y = conditions.inverse_storages(node)
    blocks = [conditions.state_cost(node, Y), Y] + (
        [conditions.decay(node, Y, rate)] if rate else []
    )
    unit = 1 / (float(np.linalg.norm(node.Bu, 2)) ** 2 or 1.0)
    s = conditions.half_inverse_cost(Y)
    weights = np.append(np.ones(len(Y) - 1), unit)[:, None, None]
    *reduced, s = lmi.without_flat_rows([*(block * weights for block in blocks), s], 0)
    x = lmi.minimise(s[1:, 0, 0], [*map(lmi.equilibrated, reduced), s])
    if x is None:
        return None
    least = float(lmi.value(s, x)[0, 0])
    bounded = least > _NEGLIGIBLE
    cost = conditions.just_below(1 / (2 * unit * (least if bounded else 0.5)))
    fixed = lmi.without_flat_rows([conditions.at_cost(block, cost) for block in blocks], 0)
    return cost, bounded, fixed


def _trace(terms: Floats) -> Floats:
    traces: Floats = terms[1:].trace(axis1=1, axis2=2)
    return traces


def _balanced_units(node: LinearNode) -> tuple[Floats, float]:
    """A first guess at scales for the states and for time."""
    time = 1 / (float(np.abs(np.linalg.eigvals(node.A)).max()) or 1.0)
    loop = np.abs(node.A) + np.abs(node.B) @ np.abs(node.C) / (time * np.abs(node.C @ node.B).max())
    scale = 1 / matrix_balance(loop, permute=False, separate=True)[1][0]
    # Balancing leaves an integrator alone, since nothing depends on it. Scale it by its inputs.
    inflow = time * np.linalg.norm(scale[:, None] * node.A / scale, axis=1)
    scale = np.where(~loop.any(axis=0) & (inflow > 0), scale / (inflow + (inflow == 0)), scale)
    # Make Y about 1 in the direction of the ports.
    seen = node.C / scale
    return scale * np.linalg.norm(seen, 2) / np.sqrt(np.linalg.norm(node.C @ node.B, 2)), time


def _highest_decay(node: LinearNode, too_high: float) -> float:
    low, high = 0.0, too_high
    for _ in range(25):
        middle = (low + high) / 2 if low else high / 4
        if _solve(node, middle) is None:
            high = middle
        else:
            low = middle
        if high < 1.02 * low:
            break
    return 0.99 * low
