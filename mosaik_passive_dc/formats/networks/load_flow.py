"""The load flow of a DC network whose sources hold a voltage or a power.

pandapower's own needs an AC part, and does not converge with two DC sources.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from mosaik_passive_dc.arrays import Floats, Ints
from mosaik_passive_dc.errors import InputError

_MAX_ITERATIONS = 50
#: Ω: stands in for a line without resistance.
_LEAST_RESISTANCE = 1e-8


class Flow(NamedTuple):
    """By bus."""

    #: V: 0 on an island where nothing holds a voltage.
    voltages: Floats
    #: A: what holding the bus's voltage takes.
    currents: Floats
    islands: Ints


def load_flow(
    lines: Sequence[tuple[int, int, float]], drawn: Floats, held: Mapping[int, float]
) -> Flow:
    """Solve for lines (bus, bus, Ω), the power in W drawn at each bus, and the held voltages."""
    count = len(drawn)
    ends = np.array([line[:2] for line in lines], int).reshape(-1, 2)
    conductances = 1 / np.maximum([line[2] for line in lines], _LEAST_RESISTANCE)
    joins = sparse.coo_array((conductances, (ends[:, 0], ends[:, 1])), shape=(count, count))
    both = joins + joins.T
    nodal = sparse.csr_array(sparse.diags_array(both.sum(axis=0)) - both)
    islands = csgraph.connected_components(joins, directed=False)[1].astype(np.intp)
    levels = np.zeros(count)
    np.maximum.at(levels, islands[list(held)], list(held.values()))
    voltages = levels[islands]
    voltages[list(held)] = list(held.values())
    live = voltages > 0
    free = np.setdiff1d(np.flatnonzero(live), list(held))
    # From the highest voltage, Newton's method descends to the high-voltage solution.
    for _ in range(_MAX_ITERATIONS):
        currents = nodal @ voltages + np.divide(drawn, voltages, np.zeros(count), where=live)
        slopes = nodal[free][:, free] - sparse.diags_array(drawn[free] / voltages[free] ** 2)
        try:
            step = linalg.splu(sparse.csc_array(slopes)).solve(currents[free]) if len(free) else 0
        except RuntimeError:
            break
        if np.all(abs(step) <= 1e-9 * voltages[free]):
            return Flow(voltages, currents, islands)
        voltages[free] -= step
        if not np.all(voltages[free] > 0):
            break
    raise InputError(
        "The DC network has no operating point: its lines cannot carry its loads; lower the "
        "loads, or check the lines' lengths and the buses' vn_kv."
    )
