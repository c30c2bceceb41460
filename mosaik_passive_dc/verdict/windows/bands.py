"""A proof that one topology's modes decay, with a τ of its own for each band of frequencies.

In a band where the windows clash, what a bus lacks may come from its neighbours through the lines.
That takes a sparse solve, and no eigenvalues.
"""

from __future__ import annotations

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.frequency.impedance import Impedance, kept_with_impedance
from mosaik_passive_dc.control.frequency.popov import popov_curve
from mosaik_passive_dc.nodal.linear import totals
from mosaik_passive_dc.verdict.windows.buses import SourceMargins
from mosaik_passive_dc.verdict.windows.cover import KEPT, above
from mosaik_passive_dc.verdict.windows.topology import Topology

#: rad/s: where the bands meet. They are half an octave wide where converters and lines resonate.
_EDGES = np.concatenate(
    [[0.0], 2.0 ** np.arange(0, 4), 2.0 ** np.arange(4, 16, 0.5), [1e5, np.inf]]
)
#: s: the choices for τ, as a column.
_TAUS = np.append(np.geomspace(1e-6, 1.0, 25), 1e3)[:, None]
#: rad/s: stands for the last band's infinite end, so that a line without inductance gives no NaN.
_HIGHEST = 1e30
#: A source's points lie on up to so many curves, which are interleaved when sorted by frequency.
_CURVES = 3


class Bands:
    """For sources that are all stable at a fixed voltage. The DC condition is the caller's."""

    def __init__(self, topology: Topology, sources: SourceMargins) -> None:
        self._topology, self._sources = topology, sources
        #: S: each of the latest proofs holds for all conductances above its floor.
        self._floors: list[Floats] = []

    def known(self, conductance: Floats) -> bool:
        """Whether an earlier proof holds for these loads too."""
        return any(above(conductance, floor) for floor in self._floors)

    def prove(self, conductance: Floats) -> bool:
        """Whether every band has a τ for which Re N + Im N/(τω) is positive semidefinite."""
        topology = self._topology
        if not topology.lines.resistance.all():
            return False
        margins = np.array([_band_margins(each) for each in self._sources.impedances])
        reserve = np.full(topology.layout.size, np.inf)
        last_choice = len(_TAUS) - 1
        for band in range(len(_EDGES) - 1):
            shunts, series = self._least_values(band, conductance, margins[:, band])
            lowest = shunts.min(axis=1)
            choices = np.argsort(-lowest).tolist()
            if lowest.max() < 0:  # Each τ now costs a solve, so try that of the last band first.
                choices = list(dict.fromkeys([last_choice, *choices]))
            for k in choices:
                # With a negative sum of the shunts, the matrix cannot be semidefinite.
                found = topology.reserve(shunts[k], series[k]) if shunts[k].sum() >= 0 else None
                if found is not None:
                    reserve = np.minimum(reserve, found)
                    last_choice = k
                    break
            else:
                return False
        self._floors = [conductance - reserve, *self._floors[: KEPT - 1]]
        return True

    def _least_values(
        self, band: int, conductance: Floats, margins: Floats
    ) -> tuple[Floats, Floats]:
        """S: lower bounds on Re Y + Im Y/(τω) of the buses and the lines, with a row for each τ."""
        layout, lines = self._topology.layout, self._topology.lines
        low, high = _EDGES[band], min(_EDGES[band + 1], _HIGHEST)
        shunts = conductance + (layout.capacitance + (layout.dgu_sum @ margins).T) / _TAUS
        # For a line that value is (R − L/τ)/|Z|².
        numerators = lines.resistance - lines.inductance / _TAUS
        series = np.maximum(numerators, 0) / lines.impedance_squared(high)
        # |x − y|² ≤ 2|x|² + 2|y|², so a line's ends can make up for what it lacks.
        for k in np.flatnonzero((numerators < 0).any(axis=1)).tolist():
            lacking = np.minimum(numerators[k], 0) / lines.impedance_squared(low)
            shunts[k] += 2 * totals(self._topology.ends.ravel(), np.tile(lacking, 2), layout.size)
        return shunts, series


@kept_with_impedance
def _band_margins(impedance: Impedance) -> Floats:
    """F: the least of τ Re Y + Im Y/ω, by band and τ."""
    curve = popov_curve(impedance)
    assert curve is not None
    order = np.argsort(curve.omega)
    values = (_TAUS * curve.conductance + curve.capacitance).T[order]
    # Each curve needs its first point beyond the band too.
    places = np.searchsorted(curve.omega[order], _EDGES)
    starts, stops = np.maximum(places[:-1] - _CURVES, 0), places[1:] + _CURVES
    return np.array([values[a:b].min(axis=0) for a, b in zip(starts, stops, strict=True)])
