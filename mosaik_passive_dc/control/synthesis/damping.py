"""Searches a buck's certified family for the fastest design with a given damping ratio."""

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
from mosaik_passive_dc.control.synthesis.buck import certified_family
from mosaik_passive_dc.control.synthesis.family import Family
from mosaik_passive_dc.control.synthesis.settling import settling_times
from mosaik_passive_dc.errors import DesignError

#: The search minimises the settling time times this power of the fastest pole. So doubling that
#: pole has to gain 2 % in speed. Without this penalty some optima need infinite gains.
_FAST_POLE_PENALTY = 0.03
#: A design that misses the damping ratio scores below this, and so below all that meet it.
_MISSED_SCORE = -1e3
#: The search aims this far above the wanted damping ratio, so that rounding cannot undercut it.
_DAMPING_RESERVE = 1e-6
#: A message offers this fraction of the best damping ratio, so that a search for it succeeds.
_OFFERED_DAMPING = 0.995
#: The search covers up to this many times the filter's own impedance and frequencies, and down to
#: this fraction of them.
_UPPER_RANGE, _LOWER_RANGE = 100, 1e-3
#: For each round of the search: the points along each side of its box, and the size of the next
#: box against this one. Two fine rounds find the right valley, and eight quick ones its bottom.
_ROUNDS = [(31, 0.2), (25, 0.25), *[(9, 0.55)] * 8]
#: The search tests passivity at every third frequency only. It asks for an admittance whose real
#: part is this fraction of the filter's conductance, so that the full test passes afterwards.
_FREQUENCY_STRIDE, _PASSIVITY_RESERVE = 3, 0.03
#: The position of v in the state (i, v, ζ).
_V = 1


def damped_design(
    buck: Buck, decay_rate: float | None, damping: float, sample_rate: float | None
) -> Design:
    """The design that settles soonest to 2 %, or DesignError with the damping in reach.

    With a sample rate, the exactly sampled loop has that damping too, and stays passive if any
    such design does.
    """
    search = _GridSearch(certified_family(buck, decay_rate), sample_rate)
    design = search.fastest(damping, must_be_passive=False)
    if design is None:
        raise _out_of_reach(damping, search.best_damping(), decay_rate, sample_rate)
    if sample_rate and not design.passive:
        slower = search.fastest(damping, must_be_passive=True)
        if slower is not None and slower.passive:
            return slower
    return design


def _out_of_reach(
    damping: float, best: float, decay_rate: float | None, sample_rate: float | None
) -> DesignError:
    constraints = []
    if sample_rate:
        constraints.append(f"sample_rate = {with_unit(sample_rate, 'Hz')}")
    if decay_rate:
        constraints.append(f"decay_rate = {decay_rate:g}")
    if best > 0:
        allowed = f"up to {rounded(_OFFERED_DAMPING * best, up=False, digits=2):g}"
    else:
        allowed = "no stable design, so sample faster"
    return DesignError(
        f"damping = {damping:g} is out of reach; with {' and '.join(constraints) or 'any gains'} "
        f"this filter allows {allowed}."
    )


class _GridSearch:
    """A search over the control cost R and the integral gain κ.

    A point is the row (log(largest R / R), log κ). Most methods take many points at once.
    """

    def __init__(self, family: Family, sample_rate: float | None) -> None:
        self._family = family
        self._sample_rate = sample_rate
        self._node = node = family.buck.node
        self._sampled = SampledLoop(node.A, node.Bu, node.C)

        buck, resonance = family.buck, 1 / family.buck.time_unit
        # The active damping is proportional to the ratio of the costs. That ratio may fall below 1
        # only if R has no bound.
        least_ratio = 1.0 if family.bounded or family.decay_rate else _LOWER_RANGE
        most_ratio = _UPPER_RANGE * max(math.sqrt(buck.l / buck.c) / family.active_damping, 1.0)
        charging_time = (buck.r + buck.z + family.active_damping) * buck.c
        least_kappa = _LOWER_RANGE * min(resonance, 1 / charging_time, sample_rate or math.inf)
        most_kappa = _UPPER_RANGE * max(resonance, buck.z / buck.l, family.least_kappa)
        self._corners = np.log([[least_ratio, least_kappa], [most_ratio, most_kappa]])

    def fastest(self, damping: float, *, must_be_passive: bool) -> Design | None:
        """The design with this damping ratio that settles soonest, if there is one."""

        def score(points: Floats) -> Floats:
            reached = self._damping(points)
            admissible = reached >= min(damping + _DAMPING_RESERVE, 1.0)
            if must_be_passive:
                admissible[admissible] = self._is_passive(points[admissible])
            # Among the points that miss the damping ratio, the nearest one wins.
            scores: Floats = _MISSED_SCORE - np.abs(reached - damping)
            if admissible.any():
                scores[admissible] = -self._log_settling_time(points[admissible])
            return scores

        best = self._maximise(score)
        if self._damping(best).item() < damping:
            return None
        ratio, kappa = self._ratios_and_kappas(best)
        design = self._family.design(self._family.cost / ratio.item(), kappa.item())
        return replace(design, sample_rate=self._sample_rate)

    def best_damping(self) -> float:
        """The highest damping ratio in the family."""
        return float(self._damping(self._maximise(self._damping))[0])

    def _maximise(self, score: Callable[[Floats], Floats]) -> Floats:
        """Scan the box, then ever smaller ones around the best point. Return it as one row."""
        low, high = self._corners
        centre, half_width = (low + high) / 2, (high - low) / 2
        for count, shrink in _ROUNDS:
            steps = np.linspace(-1, 1, count)
            offsets = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
            points = np.clip(centre + half_width * offsets, low, high)
            centre = points[score(points).argmax()]
            half_width = half_width * shrink
        return np.asarray(centre, dtype=float)[None, :]

    def _ratios_and_kappas(self, points: Floats) -> tuple[Floats, Floats]:
        """The largest R over R, and κ, which is raised where the decay rate needs it."""
        ratio, kappa = np.exp(points[:, 0]), np.exp(points[:, 1])
        return ratio, np.maximum(kappa, self._family.least_kappas(self._family.cost / ratio))

    def _gains(self, points: Floats) -> Floats:
        """A row (k_i, k_v, k_ζ) for each point."""
        ratio, kappa = self._ratios_and_kappas(points)
        gains: Floats = -kappa[:, None] * self._family.q
        gains[:, 0] -= ratio * self._family.active_damping
        return gains

    def _damping(self, points: Floats) -> Floats:
        """The least damping ratio of the continuous loop, or of the sampled one if that is less."""
        K = self._gains(points)[:, None, :]
        damping = least_damping(np.linalg.eigvals(self._node.A + self._node.Bu @ K))
        if self._sample_rate:
            sampled_poles = self._sampled.poles(K, 1 / self._sample_rate)
            damping = np.minimum(damping, least_damping(sampled_poles))
        return damping

    def _log_settling_time(self, points: Floats) -> Floats:
        """After a step of the load or of the setpoint, with the penalty on the fastest pole."""
        node, K = self._node, self._gains(points)[:, None, :]
        A_K = node.A + node.Bu @ K
        # The load acts through B, and the setpoint on ζ alone. After a step of either, the state is
        # off its new equilibrium by a column of `starts`, which is scaled to one volt.
        inputs = np.column_stack([node.B, [0.0, 0.0, 1.0]])
        starts = np.linalg.solve(A_K, inputs)
        starts = starts / starts[:, _V, None]
        if self._sample_rate:
            period = 1 / self._sample_rate
            multipliers, modes = np.linalg.eig(self._sampled.transition(K, period))
            poles = as_poles(multipliers, period)
            starts = np.hstack([starts, K @ starts])  # The held command is a fourth state.
        else:
            eigenvalues, modes = np.linalg.eig(A_K)
            poles = eigenvalues.astype(complex)
        amplitudes = modes[:, _V, :, None] * np.linalg.solve(modes, starts)
        # The fourth pole of a sampled loop belongs to the delay, so it carries no penalty.
        fastest_pole = np.sort(np.abs(poles), axis=1)[:, len(node.A) - 1]
        penalty = _FAST_POLE_PENALTY * np.log(fastest_pole)
        penalised: Floats = np.log(settling_times(poles, amplitudes)) + penalty
        return penalised

    def _is_passive(self, points: Floats) -> Bools:
        """Whether the output admittance, with the sampling's delay, has a positive real part."""
        buck, delay = self._family.buck, DELAY_IN_PERIODS / (self._sample_rate or math.inf)
        omega = frequencies(buck, delay)[::_FREQUENCY_STRIDE]
        numerator, denominator = fraction(buck, self._gains(points), 0.0, delay, omega)
        least_conductance = (numerator / denominator).real.min(axis=1)
        return np.asarray(least_conductance >= _PASSIVITY_RESERVE * buck.g)
