"""A proof that one topology's modes decay, with a τ of its own for each band of frequencies.

In a band where the windows clash, what a bus lacks may come from its neighbours through the lines.
That takes a sparse solve, and no eigenvalues.
"""

from __future__ import annotations

import functools

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.frequency.popov import popov_curve
from mosaik_passive_dc.control.frequency.impedance import Impedance
from mosaik_passive_dc.nodal.linear import totals
from mosaik_passive_dc.verdict.windows.cover import KEPT, Sources, Topology, above

#: rad/s: where the bands meet.
_EDGES = np.concatenate(
    [[0.0], 2.0 ** np.arange(0, 4), 2.0 ** np.arange(4, 16, 0.5), [1e5, np.inf]]
)
#: s: the choices for τ, as a column.
_TAUS = np.append(np.geomspace(1e-6, 1.0, 25), 1e3)[:, None]


class Bands:
    """For sources that are all stable at a fixed voltage. The DC condition is the caller's."""

    def __init__(self, topology: Topology, sources: Sources) -> None:
        self._topology, self._sources = topology, sources
        #: S: each of the latest proofs holds for all conductances above its floor.
        self._floors: list[Floats] = []

    def known(self, conductance: Floats) -> bool:
        """Whether an earlier proof holds for these loads too."""
        return any(above(conductance, floor) for floor in self._floors)

    def prove(self, conductance: Floats) -> bool:
        """Whether every band has a τ for which Re N + Im N/(τω) is positive semidefinite."""
        layout, topology = self._topology.layout, self._topology
        ohms, henries = layout.resistance[topology.closed], layout.inductance[topology.closed]
        if not ohms.all():
            return False
        margins = np.array([_band_margins(each) for each in self._sources.impedances])
        lines, ends = ohms - henries / _TAUS, topology.ends.ravel()
        spare, choice = np.full(layout.size, np.inf), len(_TAUS) - 1
        for band, (low, high) in enumerate(zip(_EDGES, _EDGES[1:].clip(0, 1e30), strict=False)):
            shunts = (
                conductance + (layout.capacitance + (layout.dgu_sum @ margins[:, band]).T) / _TAUS
            )
            series = np.maximum(lines, 0) / (ohms**2 + (high * henries) ** 2)
            # |x − y|² ≤ 2|x|² + 2|y|², so a line's ends can make up for what it lacks.
            for k in np.flatnonzero((lines < 0).any(axis=1)).tolist():
                lacking = np.minimum(lines[k], 0) / (ohms**2 + (low * henries) ** 2)
                shunts[k] += 2 * totals(ends, np.tile(lacking, 2), layout.size)
            lowest = shunts.min(axis=1)
            order = np.argsort(-lowest).tolist()
            for k in order if lowest.max() >= 0 else dict.fromkeys([choice, *order]):
                found = topology.spare(shunts[k], series[k]) if shunts[k].sum() >= 0 else None
                if found is not None:
                    spare, choice = np.minimum(spare, found), k
                    break
            else:
                return False
        self._floors = [conductance - spare, *self._floors[: KEPT - 1]]
        return True


@functools.lru_cache(maxsize=4096)
def _band_margins(impedance: Impedance) -> Floats:
    """F: the least of τ Re Y + Im Y/ω, by band and τ."""
    curve = popov_curve(impedance)
    assert curve is not None
    order = np.argsort(curve.omega)
    values = (_TAUS * curve.conductance + curve.capacitance).T[order]
    # Up to three curves are interleaved, and each needs its first point beyond the band.
    places = np.searchsorted(curve.omega[order], _EDGES)
    starts, stops = np.maximum(places[:-1] - 3, 0), places[1:] + 3
    return np.array([values[a:b].min(axis=0) for a, b in zip(starts, stops, strict=True)])
