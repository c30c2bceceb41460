"""How much capacitance a source has to spare at each τ. docs/stability.md has the theory.

The margin of an admittance Y is the least value of τ Re Y(jω) + Im Y(jω)/ω over all ω. Its window
is the range of τ in which that is not negative.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.frequency.impedance import Impedance, kept_with_impedance
from mosaik_passive_dc.control.frequency.popov import popov_curve

#: s: [least, greatest], with None for no upper bound. None as a whole: there is no window.
Window = list[float | None] | None
#: The least of many margins is thinned out beyond this, so that a long run keeps its speed.
_MOST_POINTS = 2000


@dataclass(frozen=True, eq=False)
class Margin:
    """F: the least of τ·conductance + capacitance over some points, which is concave in τ.

    The conductances rise and the capacitances fall.
    """

    conductance: Floats
    capacitance: Floats

    @classmethod
    def below(cls, conductance: Floats, capacitance: Floats) -> Margin:
        """From any points. Those that can be least for no τ ≥ 0 are dropped."""
        order = np.lexsort((capacitance, conductance))
        conductance, capacitance = conductance[order], capacitance[order]
        kept = np.append(True, capacitance[1:] < np.minimum.accumulate(capacitance)[:-1])
        return cls(conductance[kept], capacitance[kept])

    @classmethod
    def total(cls, margins: Sequence[Margin]) -> Margin:
        """The margin of elements in parallel."""
        if len(margins) == 1:
            return margins[0]
        # The hull of a sum of convex sets has the edges of all their hulls, in order of slope.
        corners = [margin._corners for margin in margins]
        edges = np.hstack([np.diff(each) for each in corners])
        edges = edges[:, np.argsort(edges[1] / edges[0])]
        start = np.sum([each[:, :1] for each in corners], axis=0)
        return cls(*np.cumsum(np.hstack([start, edges]), axis=1))

    def shifted(self, conductance: float) -> Margin:
        """With a conductance in parallel."""
        return Margin(self.conductance + conductance, self.capacitance)

    def least(self, other: Margin) -> Margin:
        """The lesser of two margins at each τ, in a bounded number of points."""
        both = Margin.below(
            np.append(self.conductance, other.conductance),
            np.append(self.capacitance, other.capacitance),
        )
        if len(both.conductance) <= _MOST_POINTS:
            return both
        conductance, capacitance = both._corners
        if len(conductance) > _MOST_POINTS // 2:  # One point below each pair stands for both.
            last = np.minimum(np.arange(1, len(conductance) + 1, 2), len(conductance) - 1)
            conductance, capacitance = conductance[::2], capacitance[last]
        return Margin(conductance, capacitance)

    def at(self, taus: Floats) -> Floats:
        """F: its values."""
        values: Floats = (taus[:, None] * self.conductance + self.capacitance).min(axis=1)
        return values

    def bounds(self, conductance: Floats, capacitance: Floats) -> tuple[Floats, Floats]:
        """s: the least and greatest τ beside each of some loads. They cross if there is none."""
        slope = conductance[:, None] + self.conductance
        spare = capacitance[:, None] + self.capacitance
        # Each point demands slope·τ + spare ≥ 0, which bounds τ from below or from above.
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            bound = spare / np.abs(slope)
        least = np.where((slope >= 0) & (spare < 0), -bound, 0.0).max(axis=1)
        greatest = np.where(slope < 0, bound, np.inf).min(axis=1)
        return least, greatest

    @property
    def window(self) -> Window:
        """Its own window."""
        least, greatest = self.bounds(np.zeros(1), np.zeros(1))
        return as_window(float(least[0]), float(greatest[0]))

    @functools.cached_property
    def _corners(self) -> Floats:
        """The points on the lower convex hull, as columns, by Andrew's monotone chain.

        SciPy's `ConvexHull` refuses points in a line, which a margin often has.
        """
        hull: list[tuple[float, float]] = []
        for g, c in zip(self.conductance.tolist(), self.capacitance.tolist(), strict=True):
            while len(hull) > 1:
                (g0, c0), (g1, c1) = hull[-2:]
                if (c1 - c0) * (g - g1) < (c - c1) * (g1 - g0):
                    break
                hull.pop()
            if hull and g <= hull[-1][0]:  # Rounding in a sum has made two conductances equal.
                hull.pop()
            hull.append((g, c))
        return np.array(hull).T


#: The margin of a bus with nothing on it.
_NOTHING = Margin(np.zeros(1), np.zeros(1))


@dataclass(frozen=True)
class SourcePort:
    """All that the windows need to know of a source whose admittance is stable."""

    margin: Margin
    #: S: Y(0).
    conductance: float

    @property
    def passive(self) -> bool:
        """Whether Re Y(jω) ≥ 0 for every ω."""
        return bool(self.margin.conductance[0] >= 0)


@kept_with_impedance
def port_of(impedance: Impedance) -> SourcePort | None:
    """None if no capacitor and no τ could cover the source."""
    if (curve := popov_curve(impedance)) is None:
        return None
    return SourcePort(Margin.below(curve.conductance, curve.capacitance), curve.steady)


def in_parallel(impedances: tuple[Impedance, ...]) -> SourcePort | None:
    """The sources of one bus, of which there may be none. None if any has no window."""
    ports = [port for each in impedances if (port := port_of(each)) is not None]
    if len(ports) < len(impedances):
        return None
    if not ports:
        return SourcePort(_NOTHING, 0.0)
    margin = Margin.total([port.margin for port in ports])
    return SourcePort(margin, sum(port.conductance for port in ports))


def as_window(least: float, greatest: float) -> Window:
    """Bounds as JSON holds them. Adding 0.0 turns −0.0 into 0.0."""
    if least > greatest or math.isinf(least):
        return None
    return [least + 0.0, None if math.isinf(greatest) else greatest + 0.0]
