"""Searches a buck's certified family for the fastest design with a given damping."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.control.design import Design
from mosaik_passive_dc.control.frequency.impedance import DELAY_IN_PERIODS, least_damping
from mosaik_passive_dc.control.frequency.sampling import SampledLoop, as_poles
from mosaik_passive_dc.control.frequency.tolerances import fraction, frequencies
from mosaik_passive_dc.control.node import Buck
from mosaik_passive_dc.control.rounding import rounded, with_unit
from mosaik_passive_dc.control.synthesis.buck import Family, certified_family
from mosaik_passive_dc.errors import DesignError

#: Doubling the fastest pole has to gain 2 % in speed. Some optima need infinite gains otherwise.
_PRICE_OF_GAIN = 0.03
#: A design that misses the damping scores this much less, so that the nearest one wins.
_MISSED = -1e3
#: A little under 2 %, so that no overshoot rides on the edge of that band.
_BAND = 0.019
_TIMES = 64
#: The points along each side of a scan, and the size of the next box against this one.
_ROUNDS = [(31, 0.2), (25, 0.25), *[(9, 0.55)] * 8]


def damped_design(
    buck: Buck, decay_rate: float | None, damping: float, sample_rate: float | None
) -> Design:
    """The design that settles soonest to 2 %, or DesignError with the damping in reach.

    With a sample rate, the exactly sampled loop has that damping too, and stays passive if any
    such design does.
    """
    search = _Search(certified_family(buck, decay_rate), sample_rate)
    point = search.fastest(damping, passive=False)
    if search.damping(point)[0] < damping:
        limits = [f"sample_rate = {with_unit(sample_rate, 'Hz')}"] if sample_rate else []
        limits += [f"decay_rate = {decay_rate:g}"] if decay_rate else []
        best = float(search.damping(search.best(search.damping))[0])
        reach = "no stable design, so sample faster"
        if best > 0:
            reach = f"up to {rounded(0.995 * best, up=False, digits=2):g}"
        raise DesignError(
            f"damping = {damping:g} is out of reach; with {' and '.join(limits) or 'any gains'} "
            f"this filter allows {reach}."
        )
    design = search.design(point)
    if sample_rate and not design.passive:
        point = search.fastest(damping, passive=True)
        if search.damping(point)[0] >= damping and (slower := search.design(point)).passive:
            return slower
    return design


class _Search:
    """A point is the logarithms of the largest cost over the cost, and of κ."""

    def __init__(self, family: Family, sample_rate: float | None) -> None:
        self._family, self._rate, self._node = family, sample_rate, family.buck.node
        self._loop = SampledLoop(self._node.A, self._node.Bu, self._node.C)
        buck = family.buck
        # The law may add a hundred times the filter's own impedance.
        most = 100 * max(math.sqrt(buck.l / buck.c) / family.resistance, 1.0)
        charging = (buck.r + buck.z + family.resistance) * buck.c
        slowest = min(1 / buck.time_unit, 1 / charging, sample_rate or math.inf)
        highest = 100 * max(1 / buck.time_unit, buck.z / buck.l, family.least_gain)
        # Where the cost has no bound, it may rise as well.
        least = 1.0 if family.bounded or family.decay_rate else 1e-3
        self._box = np.log([[least, 1e-3 * slowest], [most, highest]])

    def design(self, point: Floats) -> Design:
        scale, gain = self._decode(point)
        design = self._family.design(self._family.cost / float(scale[0]), float(gain[0]))
        return replace(design, sample_rate=self._rate)

    def damping(self, points: Floats) -> Floats:
        """Of the continuous loop, or of the sampled one if that is less."""
        gains = self._gains(points)[:, None, :]
        damping = least_damping(np.linalg.eigvals(self._node.A + self._node.Bu @ gains))
        if self._rate:
            damping = np.minimum(damping, least_damping(self._loop.poles(gains, 1 / self._rate)))
        return damping

    def fastest(self, damping: float, *, passive: bool) -> Floats:
        def score(points: Floats) -> Floats:
            reached = self.damping(points)
            met = reached >= min(damping + 1e-6, 1.0)
            if passive:
                met[met] = self._passive(points[met])
            scores: Floats = _MISSED - np.abs(reached - damping)
            if met.any():
                scores[met] = -self._slowness(points[met])
            return scores

        return self.best(score)

    def best(self, score: Callable[[Floats], Floats]) -> Floats:
        """Scan the box, then ever smaller ones around the best point. Return it as one row."""
        low, high = self._box
        centre, reach = (low + high) / 2, (high - low) / 2
        for count, shrink in _ROUNDS:
            steps = np.linspace(-1, 1, count)
            offsets = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
            points = np.clip(centre + reach * offsets, low, high)
            centre, reach = points[score(points).argmax()], reach * shrink
        return np.asarray(centre, dtype=float)[None, :]

    def _slowness(self, points: Floats) -> Floats:
        """The logarithm of the settling time, after a step of the load or of the setpoint."""
        node, gains = self._node, self._gains(points)[:, None, :]
        closed = node.A + node.Bu @ gains
        # Each column is a start, away from the new equilibrium by one volt.
        starts = np.linalg.solve(closed, np.column_stack([node.B, [0.0, 0.0, 1.0]]))
        starts = starts / starts[:, 1:2]
        if self._rate:
            factors, shapes = np.linalg.eig(self._loop.transition(gains, 1 / self._rate))
            poles, starts = as_poles(factors, 1 / self._rate), np.hstack([starts, gains @ starts])
        else:
            values, shapes = np.linalg.eig(closed)
            poles = values.astype(complex)
        parts = shapes[:, 1, :, None] * np.linalg.solve(shapes, starts)
        # By then each mode alone is within a quarter of the band.
        ends = (np.log(4 * np.abs(parts).max(axis=2) / _BAND + 1) / -poles.real).max(axis=1)
        times = ends[:, None] * np.linspace(0, 1, _TIMES)
        errors = np.abs((np.exp(times[..., None] * poles[:, None]) @ parts).real).max(axis=2)
        each, last = np.arange(len(times)), _TIMES - 2 - (errors[:, -2::-1] > _BAND).argmax(axis=1)
        over, under = errors[each, last], errors[each, last + 1]
        settling = times[each, last] + times[:, 1] * (over - _BAND) / (over - under)
        size = np.sort(np.abs(poles), axis=1)[:, 2]
        slowness: Floats = np.log(settling) + _PRICE_OF_GAIN * np.log(size)
        return slowness

    def _decode(self, points: Floats) -> tuple[Floats, Floats]:
        scale, gain = np.exp(points[:, 0]), np.exp(points[:, 1])
        return scale, np.maximum(gain, self._family.least_gains(self._family.cost / scale))

    def _gains(self, points: Floats) -> Floats:
        scale, gain = self._decode(points)
        gains: Floats = -gain[:, None] * self._family.direction
        gains[:, 0] -= scale * self._family.resistance
        return gains

    def _passive(self, points: Floats) -> Bools:
        """With a little to spare, for the stricter check that the design then gets."""
        buck, delay = self._family.buck, DELAY_IN_PERIODS / (self._rate or math.inf)
        omega = frequencies(buck, delay)[::3]
        top, bottom = fraction(buck, self._gains(points), 0.0, delay, omega)
        return np.asarray((top / bottom).real.min(axis=1) >= 0.03 * buck.g)
