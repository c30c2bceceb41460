"""Searches for a storage function that fits given gains. The caller checks what is found."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.node import LinearNode
from mosaik_passive_dc.control.solver import conditions, lmi


def find_passive_storage(node: LinearNode, gains: Floats) -> Floats | None:
    """Look for P ≻ 0 with P B = Cᵀ and A_Kᵀ P + P A_K ⪯ 0."""
    closed = LinearNode(node.A + node.Bu @ gains, node.Bu, node.B, node.C)
    if (units := _natural_units(closed)) is None:
        return None
    scaled = closed.scaled(*units)
    Y = conditions.inverse_storages(scaled)[:-1]
    found = _interior([conditions.dissipation(scaled.A, Y), Y])
    return None if found is None else conditions.storage_from(found[0], units[0])


def find_optimal_storage(node: LinearNode, gains: Floats) -> tuple[Floats, float] | None:
    """Look for P and R with P B = Cᵀ, Q ⪰ 0 and K = −Buᵀ P / (2R), that is K Y + s Buᵀ = 0."""
    units = _natural_units(LinearNode(node.A + node.Bu @ gains, node.Bu, node.B, node.C))
    if units is None:
        return None
    scale, time = units
    scaled = node.scaled(scale, time)
    Y = conditions.inverse_storages(scaled)
    law = np.sqrt(time) * gains / scale @ Y
    law[-1] += scaled.Bu.T
    blocks = [conditions.state_cost(scaled, Y), Y, conditions.half_inverse_cost(Y)]
    found = _interior([lmi.substitute(block, law) for block in blocks])
    if found is None:
        return None
    return conditions.storage_from(found[0], scale), 1 / (2 * float(found[1][0, 0]))


def _natural_units(closed: LinearNode) -> tuple[Floats, float] | None:
    """Scales for the states and time of a stable loop; None for an unstable one.

    Any Y lies between the two Gramians' scales, so their ratio brings its diagonal near 1.
    """
    poles = np.linalg.eigvals(closed.A)
    if poles.real.max() >= 0:
        return None
    reach = np.diag(solve_continuous_lyapunov(closed.A, -closed.B @ closed.B.T))
    sight = np.diag(solve_continuous_lyapunov(closed.A.T, -closed.C.T @ closed.C))
    usable = (reach > 0) & (sight > 0)
    scale = np.divide(sight, reach, out=np.ones(len(poles)), where=usable) ** 0.25
    return scale, float(np.exp(-np.log(np.abs(poles)).mean()))


def _interior(blocks: list[Floats]) -> list[Floats] | None:
    """Make all blocks positive, the first at least semidefinite; return the others' values."""
    blocks = lmi.without_flat_rows(blocks, 0)
    x = None
    for _ in range(2):  # The second pass is scaled to the first one's answer.
        x = lmi.deepest([lmi.equilibrated(block, x) for block in blocks])
        if x is None:
            return None
        if (inside := lmi.centre(blocks, x)) is not None:
            x = inside
            break
    assert x is not None
    values = [lmi.value(block, x) for block in blocks[1:]]
    return values if all(np.linalg.eigvalsh(each)[0] > 0 for each in values) else None
