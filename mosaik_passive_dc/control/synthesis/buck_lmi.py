"""Solves the paper's LMIs for a buck converter, at the largest control cost R.

The unknowns are a, b and d of `closed_form`, and s = 1/(2R). Minimising s gives the supremum of R.
R is then fixed a little below it, and the other unknowns move to the analytic centre.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.node import Buck
from mosaik_passive_dc.control.solver import conditions, lmi
from mosaik_passive_dc.control.synthesis.closed_form import cost_limit, optimal_a_and_b
from mosaik_passive_dc.control.synthesis.family import DELTA_FRACTION, Family
from mosaik_passive_dc.errors import SolverError

#: The position of d's term in an affine matrix, after the constant and the terms of a and b.
_TERM_OF_D = 3
#: The solver's supremum of R is accepted if it is within this fraction of the closed form.
_AGREEMENT = 1e-4
#: A decay rate that lowers the supremum of R by less than this fraction does not limit R.
_NEGLIGIBLE_LOWERING = conditions.COST_MARGIN / 2
#: The solver cannot tell values of R·z above this apart.
_SOLVER_RANGE = 1e5
#: At a supremum that the decay rate sets, the integral gain is infinite. R stays below it by the
#: first of these fractions (0.8 % and 6 %) at which the LMIs are strictly feasible.
_DECAY_MARGINS = (2**-7, 2**-4)


class _Optimum(NamedTuple):
    """Where s is least."""

    #: The supremum of R.
    cost: float
    #: The unknowns other than s.
    x: Floats


class BuckLMIs:
    """One converter's LMIs, in energy coordinates and with √(lc) as the unit of time."""

    def __init__(self, buck: Buck) -> None:
        self._buck = buck
        scale = buck.energy_scale
        self._node = buck.node.scaled(scale, buck.time_unit)
        self._Y = conditions.inverse_storage(self._node)
        self._state_cost = conditions.state_cost(self._node, self._Y)
        self._cost_limit = cost_limit(buck)
        # Where R has no bound, this one damps the filter with half its characteristic impedance.
        self._nominal_cost = conditions.cost_below(math.sqrt(buck.c / buck.l))
        # The solver's unknowns are a, b and d times these factors. That of b is doubled, because
        # its term in Y is ½ (e₁ e₃ᵀ + e₃ e₁ᵀ).
        scale_i, _, scale_zeta = scale
        self._ab_scale: Floats = scale_i * np.array([scale_i, 2 * scale_zeta])
        self._d_scale = scale_zeta**2

    def solve(self) -> Family:
        """Without a decay rate, only the state cost matters: any large d makes Y positive."""
        if math.isinf(self._cost_limit):
            return self._family(self._nominal_cost, optimal_a_and_b(self._buck), bounded=False)
        cost = conditions.cost_below(self._cost_limit)
        return self._family(cost, self._central_a_and_b(cost), bounded=True)

    def _central_a_and_b(self, cost: float) -> Floats:
        """The analytic centre of the state cost's LMI, or the closed form if there is none."""
        closed_form = optimal_a_and_b(self._buck)
        if self._buck.g == 0:  # The row of v is zero, so no point is strictly feasible.
            return closed_form
        block = np.delete(self._state_cost, _TERM_OF_D, axis=0)
        starts: list[Floats] = [closed_form * self._ab_scale]
        optimum = None
        with contextlib.suppress(SolverError):  # The closed form is a start too.
            optimum = self._maximise_cost([block], expected_x=np.ones(2))
        if optimum and abs(optimum.cost / self._cost_limit - 1) < _AGREEMENT:
            starts.insert(0, optimum.x)
        for start in starts:
            centre = lmi.analytic_centre([conditions.at_cost(block, cost)], start)
            if centre is not None:
                return centre / self._ab_scale
        return closed_form

    def solve_with_decay(self, rate: float) -> Family | None:
        """With a decay rate in 1/s, all three LMIs matter. None if the solver finds no solution."""
        scaled_rate = rate * self._buck.time_unit
        blocks = [self._Y, self._state_cost, conditions.decay(self._node, self._Y, scaled_rate)]
        optimum = self._maximise_cost_with_decay(blocks, rate)
        if optimum is None:
            return None
        for cost, bounded in self._costs_to_try(optimum.cost):
            fixed = [conditions.at_cost(block, cost) for block in blocks]
            try:
                start = lmi.maximise_margin([lmi.equilibrated(block, optimum.x) for block in fixed])
            except SolverError:  # A lower cost leaves more room.
                continue
            x = None if start is None else lmi.analytic_centre(fixed, start)
            if x is None:
                continue
            # d appears only in the last diagonal entries, so Schur complements give its range.
            Y, _, decay = fixed
            delta = _schur_complement(lmi.evaluate(Y, x))
            allowed_rise = _schur_complement(lmi.evaluate(decay, x)) / scaled_rate
            max_delta = (delta + DELTA_FRACTION * allowed_rise) / self._d_scale
            return self._family(cost, x[:2] / self._ab_scale, bounded, rate, max_delta)
        return None

    def _maximise_cost_with_decay(self, blocks: list[Floats], rate: float) -> _Optimum | None:
        """A decay rate can move the optimum by decades, so a second pass is scaled to the first."""
        l, g, z = self._buck.l, self._buck.g, self._buck.z
        # The decay needs d < 2z/rate, and Y ≻ 0 needs d > b²/a. So a high rate makes a large.
        a = 1 + rate * l * (1 + g * z) ** 2 / (2 * z)
        first = self._maximise_cost(blocks, np.array([a, 1, 1 / a]), 1 / (rate * l * a))
        if first is None:
            return None
        with contextlib.suppress(SolverError):
            return self._maximise_cost(blocks, abs(first.x), first.cost) or first
        return first

    def _costs_to_try(self, supremum: float) -> Iterator[tuple[float, bool]]:
        """Values of R from the largest down, each with whether R is bounded."""
        resolvable = _SOLVER_RANGE / self._buck.z
        if supremum > min(self._cost_limit * (1 - _NEGLIGIBLE_LOWERING), resolvable):
            # The decay rate does not limit R, so R is the same as without one.
            if math.isinf(self._cost_limit):
                yield self._nominal_cost, False
            else:
                yield conditions.cost_below(self._cost_limit), True
        for margin in _DECAY_MARGINS:
            yield conditions.cost_below(min(supremum, resolvable), margin), True

    def _maximise_cost(
        self, blocks: list[Floats], expected_x: Floats, expected_cost: float = math.inf
    ) -> _Optimum | None:
        """Minimise s. The expected sizes of the other unknowns and of R scale the problem."""
        r, g, z = self._buck.r, self._buck.g, self._buck.z
        # In the state cost, s is what remains when terms of this size cancel.
        expected_s = (r + z + r**2 / z) * (1 + r * g) + 1 / (2 * expected_cost)
        units = np.append(expected_x, expected_s)
        ones = np.ones(len(units))
        scaled = [
            lmi.equilibrated(lmi.with_scaled_unknowns(block, units), ones) for block in blocks
        ]
        objective = np.zeros(len(units))
        objective[-1] = 1.0
        solution = lmi.minimise(objective, scaled)
        if solution is None:
            return None
        solution = solution * units
        s = float(solution[-1])
        return _Optimum(1 / (2 * s) if s > 0 else math.inf, solution[:-1])

    def _family(
        self,
        cost: float,
        a_and_b: Floats,
        bounded: bool,
        decay_rate: float | None = None,
        max_delta: float = math.inf,
    ) -> Family:
        a, b = a_and_b
        return Family(self._buck, cost, bounded, a, -b / a, decay_rate, max_delta)


def _schur_complement(matrix: Floats) -> float:
    """How far the last diagonal entry of a positive definite matrix can fall."""
    return float(np.linalg.cholesky(matrix)[-1, -1] ** 2)
