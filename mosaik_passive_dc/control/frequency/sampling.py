"""The exactly sampled loop.

The controller measures at each multiple of its period and integrates by the trapezoidal rule.
Its command takes effect one period later, and is held for one period.
"""

from __future__ import annotations

import math

import numpy as np

from mosaik_passive_dc.arrays import Complexes, Floats, Ints, within
from mosaik_passive_dc.control.rounding import rounded

#: With rate·step under 1/8, ten terms of the exponential's series are exact to rounding.
_TAYLOR_TERMS, _SMALL_STEP = 10, 1 / 8
#: The transition of a node that grows by itself is clipped to this, so that it does not overflow.
_HUGE = 1e100
#: The least rate is sought in up to so many scans, each of so many periods in this ratio.
_SCANS, _SCAN_POINTS, _SCAN_RATIO = 12, 24, 1.25
#: The first period would use up this part of the poles' damping.
_FIRST_PERIOD = 0.05
#: If the first period of a scan is unstable, the next scan starts so many times shorter.
_RETREAT = 100
#: The edge is interpolated among so many periods, and its rate raised by this factor to be stable.
_EDGE_POINTS, _SAFETY = 12, 1.0005


class SampledLoop:
    """x' = A x + Bu u, with the output C x."""

    def __init__(self, A: Floats, Bu: Floats, C: Floats) -> None:
        self._states, inputs = Bu.shape
        self._rates = np.zeros((self._states + inputs,) * 2)
        self._rates[: self._states] = np.hstack([A, Bu])
        self._digital = integrators(A, C)
        # The fourth root hardly depends on the states' units, unlike the norm itself.
        square = self._rates @ self._rates
        self._fastest_rate = float(np.abs(square @ square).sum(axis=1).max()) ** 0.25

    def transition(self, gains: Floats, period: float | Floats) -> Floats:
        """The map of (x, u) over one period. Periods and gains may each be stacked."""
        periods = np.asarray(period, dtype=float)[..., None, None]
        change = self._expm1(periods)
        # The controller's integrators follow the trapezoidal rule instead.
        inflow = self._rates[self._digital]
        change[..., self._digital, :] = periods * (inflow + inflow @ change / 2)
        for_each_law = np.zeros((*gains.shape[:-2], 1, 1))
        transition: Floats = np.eye(len(self._rates)) + change + for_each_law
        transition[..., self._states :, : self._states] = gains
        transition[..., self._states :, self._states :] = 0
        return transition

    def _expm1(self, periods: Floats) -> Floats:
        """exp(rates·period) − 1, by Taylor's series and squaring.

        SciPy's `expm` loops over a stack, and takes four times as long for the 24 periods of a
        scan. Subtracting 1 from it would also lose the digits of short periods.
        """
        halvings = max(math.frexp(self._fastest_rate * float(periods.max()) / _SMALL_STEP)[1], 0)
        step = self._rates * (periods / 2**halvings)
        change: Floats = step / _TAYLOR_TERMS
        for order in range(_TAYLOR_TERMS - 1, 0, -1):
            change = (step + step @ change) / order
        for _ in range(halvings):
            change = within(2 * change + change @ change, -_HUGE, _HUGE)
        return change

    def poles(self, gains: Floats, period: float | Floats) -> Complexes:
        """rad/s: ln(z)/T for each eigenvalue z of the transition."""
        return as_poles(np.linalg.eigvals(self.transition(gains, period)), period)

    def least_rate(self, gains: Floats, poles: Complexes) -> float | None:
        """Hz: from here up the loop is stable. None if its continuous `poles` are not."""
        if poles.real.max() >= 0:
            return None
        # A lag T moves a pole p by about p² T, so the scan starts well within the damping.
        short = _FIRST_PERIOD * float((-poles.real / np.abs(poles) ** 2).min())
        for _ in range(_SCANS):
            periods = short * _SCAN_RATIO ** np.arange(_SCAN_POINTS)
            unstable = self._growth(gains, periods) >= 0
            if unstable.any() and not unstable[0]:
                return self._edge(gains, float(periods[unstable.argmax() - 1]))
            short = short / _RETREAT if unstable[0] else float(periods[-1])
        return None

    def _edge(self, gains: Floats, stable: float) -> float:
        """Hz: to three digits, within one step of the scan from this period."""
        periods = stable * _SCAN_RATIO ** np.linspace(0, 1, _EDGE_POINTS)
        growth = self._growth(gains, periods)
        k = max(int((growth >= 0).argmax()), 1)
        edge = float(np.interp(0, growth[k - 1 : k + 1], periods[k - 1 : k + 1]))
        rate = rounded(_SAFETY / edge, up=True)
        if self._growth(gains, np.array([1 / rate]))[0] < 0:
            return rate
        return rounded(1 / float(periods[k - 1]), up=True)

    def _growth(self, gains: Floats, periods: Floats) -> Floats:
        growth: Floats = self.poles(gains, periods).real.max(axis=-1)
        return growth


def integrators(A: Floats, C: Floats) -> Ints:
    """The states that only the law reads. They belong to the controller."""
    return np.flatnonzero(~(A.any(axis=0) | np.atleast_2d(C).any(axis=0)))


def as_poles(factors: Floats | Complexes, period: float | Floats) -> Complexes:
    """rad/s: the poles of modes that change by these factors in one period."""
    # A factor of 0 has no logarithm, so a tiny one stands for it.
    logarithms = np.log(np.where(factors == 0, 1e-300, factors).astype(complex))
    poles: Complexes = logarithms / np.asarray(period)[..., None]
    return poles
