"""Chooses a buck converter's integral gain, which the LMIs leave free, by placing its slow pole."""

from __future__ import annotations

import math

import numpy as np

from mosaik_passive_dc.control.node import Buck
from mosaik_passive_dc.errors import DesignError


class SlowPole:
    """The root locus of a DGU alone as its integral gain κ = −k_ζ grows.

    The optimal gains are −(damping + κ β, κ z c, κ), so the characteristic polynomial is affine
    in κ, and a pole at −ω needs κ = ω n(ω) / d(ω) for two quadratics n and d. They are kept in
    units of the filter's resonant frequency.
    """

    def __init__(self, buck: Buck, damping: float, beta: float) -> None:
        self._unit = unit = buck.time_unit
        c, series = buck.c / unit, buck.r + damping
        self._n = np.array([1.0, -(series * c + buck.l / unit * buck.g), 1 + series * buck.g])
        self._d = np.array([beta / unit * c, -(beta / unit * buck.g + buck.z * c), 1.0])

    def gain(self, bandwidth: float) -> float:
        """The κ that puts a pole at −bandwidth."""
        x = bandwidth * self._unit
        powers = np.array([x * x, x, 1.0])
        return float(bandwidth * (self._n @ powers) / (self._d @ powers))

    def reach(self) -> float:
        """rad/s: up to here the integrator's pole stays real and the slowest of the three."""
        n, d = self._n, self._d
        ends = np.concatenate(
            [
                np.roots(d),  # The gain grows without bound.
                np.roots(  # It meets another real pole: the gain's derivative is zero.
                    np.convolve(n * [3, 2, 1], d) - np.convolve(n, d * [2, 1, 0])
                ),
                np.roots(np.append(d, [0, 0]) - np.append([0, 0], n)),  # It passes the pair.
            ]
        )
        real = ends.real[(np.abs(ends.imag) <= 1e-7 * np.abs(ends)) & (ends.real > 0)]
        return float(real.min()) / self._unit

    def choose(self, bandwidth: float | None, least_gain: float) -> float:
        """Return κ for the wanted bandwidth or the default. A decay rate sets `least_gain`."""
        reach = self.reach()
        if bandwidth is None:
            # A fifth of the resonance keeps the integrator clear of the filter's own ringing.
            return max(self.gain(min(0.2 / self._unit, reach / 2)), 1.05 * least_gain)
        highest = 0.99 * reach
        if bandwidth <= highest and self.gain(bandwidth) >= least_gain:
            return self.gain(bandwidth)
        lowest = self._pole(least_gain) if self.gain(highest) > least_gain else math.inf
        # The range is rounded inwards, so that both ends work as printed.
        lowest, highest = 1.001 * lowest, 0.999 * highest
        if lowest >= highest:
            remedy = "this decay_rate leaves no slow real pole, so remove bandwidth or lower it"
        elif least_gain:
            remedy = f"with this decay_rate the filter allows {lowest:.4g} to {highest:.4g} rad/s"
        else:
            remedy = f"this filter allows above 0 and up to {highest:.4g} rad/s"
        raise DesignError(f"bandwidth = {bandwidth:g} is out of reach; {remedy}.")

    def _pole(self, gain: float) -> float:
        roots = np.roots(np.append(self._n, 0) - gain * self._unit * np.append(0, self._d))
        return float(np.abs(roots).min()) / self._unit
