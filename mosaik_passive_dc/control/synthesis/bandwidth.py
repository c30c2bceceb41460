"""Chooses a buck converter's integral gain, which the LMIs leave free, by placing its slow pole."""

from __future__ import annotations

import math

import numpy as np

from mosaik_passive_dc.control.synthesis.family import Family
from mosaik_passive_dc.errors import DesignError

#: The default bandwidth over the filter's resonant frequency. It keeps the integrator clear of the
#: filter's own ringing.
_DEFAULT_BANDWIDTH = 0.2
#: The default κ is at least this many times the least one that keeps the decay rate.
_DECAY_RESERVE = 1.05
#: κ can be infinite where the slow pole's branch ends, so only this part of the branch is offered.
_USABLE_BRANCH = 0.99
#: A range in a message is narrowed by this fraction, so that both ends work as they are printed.
_PRINTING_MARGIN = 0.001
#: A root counts as real if its imaginary part is below this fraction of its size. Rounding splits a
#: double root by about the square root of the machine epsilon.
_REAL_ROOT = 1e-7


class RootLocus:
    """The poles of a DGU alone, at its largest control cost, as its integral gain κ = −k_ζ grows.

    The gains are affine in κ, and so is the characteristic polynomial. A pole at −ω therefore needs

        κ = ω n(x) / d(x),        x = ω √(lc),

    for two quadratics n and d. The integrator's pole starts from 0 and is the slow one.
    """

    def __init__(self, family: Family) -> None:
        buck = family.buck
        self._least_kappa = family.least_kappa
        self._time_unit = unit = buck.time_unit
        r = buck.r + family.active_damping
        l, c, beta = buck.l / unit, buck.c / unit, family.beta / unit
        g, z = buck.g, buck.z
        # The coefficients of x², x and 1.
        self._n = np.array([1.0, -(r * c + l * g), 1 + r * g])
        self._d = np.array([beta * c, -(beta * g + z * c), 1.0])

    def kappa_for(self, bandwidth: float) -> float:
        """The κ that puts a pole at −bandwidth."""
        x = bandwidth * self._time_unit
        powers = np.array([x * x, x, 1.0])
        return float(bandwidth * (self._n @ powers) / (self._d @ powers))

    def bandwidth_for(self, kappa: float) -> float:
        """rad/s: the size of the slowest pole, which is a root of x n(x) − κ √(lc) d(x)."""
        cubic = np.append(self._n, 0) - kappa * self._time_unit * np.append(0, self._d)
        return float(np.abs(np.roots(cubic)).min()) / self._time_unit

    def end_of_branch(self) -> float:
        """rad/s: up to here the integrator's pole stays real and the slowest of the three."""
        n, d = self._n, self._d
        # The branch ends at a zero of the locus, where κ grows without bound.
        zeros = np.roots(d)
        # Or it meets another real pole, where κ is stationary: (x n)' d − n x d' = 0.
        breakaways = np.roots(np.convolve(n * [3, 2, 1], d) - np.convolve(n, d * [2, 1, 0]))
        # Or it becomes as large as the complex pair. Then the poles' product is x³, so x² d = n.
        overtakings = np.roots(np.append(d, [0, 0]) - np.append([0, 0], n))
        ends = np.concatenate([zeros, breakaways, overtakings])
        is_real = np.abs(ends.imag) <= _REAL_ROOT * np.abs(ends)
        return float(ends.real[is_real & (ends.real > 0)].min()) / self._time_unit

    def choose_kappa(self, bandwidth: float | None) -> float:
        """κ for this bandwidth or the default one, or DesignError with the range that works."""
        end = self.end_of_branch()
        if bandwidth is None:
            default = min(_DEFAULT_BANDWIDTH / self._time_unit, end / 2)
            return max(self.kappa_for(default), _DECAY_RESERVE * self._least_kappa)
        highest = _USABLE_BRANCH * end
        if bandwidth <= highest and self.kappa_for(bandwidth) >= self._least_kappa:
            return self.kappa_for(bandwidth)
        raise DesignError(f"bandwidth = {bandwidth:g} is out of reach; {self._remedy(highest)}.")

    def _remedy(self, highest: float) -> str:
        lowest = math.inf
        if self.kappa_for(highest) > self._least_kappa:
            lowest = self.bandwidth_for(self._least_kappa)
        lowest *= 1 + _PRINTING_MARGIN
        highest *= 1 - _PRINTING_MARGIN
        if lowest >= highest:
            return "this decay_rate leaves no slow real pole, so remove bandwidth or lower it"
        if self._least_kappa:
            return f"with this decay_rate the filter allows {lowest:.4g} to {highest:.4g} rad/s"
        return f"this filter allows above 0 and up to {highest:.4g} rad/s"
