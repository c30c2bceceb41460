"""Synthesis for a buck converter. docs/method.md derives the closed form that checks it.

Y Cᵀ = B leaves Y = [[a, 0, b], [0, 1/c, −z], [b, −z, d]]. The LMIs give the largest control cost
and (a, b); the wanted bandwidth gives d.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import astuple, dataclass, replace

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.design import Design, from_storage
from mosaik_passive_dc.control.node import Buck
from mosaik_passive_dc.control.solver import conditions, lmi
from mosaik_passive_dc.control.synthesis.bandwidth import SlowPole
from mosaik_passive_dc.errors import DesignError

#: Beyond R z = 1e8 the storage matrix loses half of its digits, so R counts as unbounded.
_UNBOUNDED = 1e8


def cost_limit(buck: Buck) -> float:
    """The supremum z / (z (1 + r g) − r)² of the control costs that have a design."""
    square = (buck.z * (1 + buck.r * buck.g) - buck.r) ** 2
    return buck.z / square if square * _UNBOUNDED > buck.z**2 else math.inf


def decay_limit(buck: Buck) -> tuple[float, str]:
    """The supremum of the decay rates that have a design, and its formula."""
    by_droop = 2 / (buck.z * buck.c), "2/(virtual_resistance·capacitance)"
    return min((2 * buck.g / buck.c, "2·conductance/capacitance"), by_droop)


@dataclass(frozen=True)
class Family:
    """A buck's certified designs: any control cost up to `cost`, and any integral gain κ.

    With δ = d − b²/a − z² c, P = diag(1/a, c, 0) + q qᵀ/δ, and κ = β/(2 R l δ).
    """

    buck: Buck
    cost: float
    bounded: bool
    a: float
    #: −b/a.
    beta: float
    decay_rate: float | None
    #: The largest δ that keeps the decay rate at `cost`.
    room: float

    @property
    def direction(self) -> Floats:
        """q: the gains are −(resistance, 0, 0) − κ q."""
        return np.array([self.beta, self.buck.z * self.buck.c, 1.0])

    @property
    def resistance(self) -> float:
        """Ω: what the law adds to the filter at `cost`. It grows as the cost falls."""
        return 1 / (2 * self.cost * self.buck.l * self.a)

    @property
    def least_gain(self) -> float:
        """The least κ at `cost`."""
        return self.beta / (2 * self.cost * self.buck.l * self.room)

    def least_gains(self, costs: Floats) -> Floats:
        """The least κ at lower costs, where the decay condition leaves more room for δ."""
        if not (rate := self.decay_rate):
            return np.zeros(len(costs))
        (r, l, c, g, z), a, b = astuple(self.buck), self.a, -self.a * self.beta
        # The entries of its matrix. Only the last holds d, so a Schur complement bounds d.
        n11, n12 = 1 / (costs * l * l) + (2 * r / l - rate) * a, (1 / l - a) / c
        n13, n22 = (r * b - z) / l - rate * b, (2 * g / c - rate) / c
        n23 = rate * z - (b + g * z + 1) / c
        taken = n23**2 / n22 + (n13 - n12 * n23 / n22) ** 2 / (n11 - n12**2 / n22)
        room = 0.99 * ((2 * z - taken) / rate - b * b / a - z * z * c)
        gains: Floats = self.beta / (2 * costs * l * np.maximum(room, self.room))
        return gains

    def design(self, cost: float, gain: float) -> Design:
        """The member with this control cost and κ."""
        q, unit = self.direction, self.beta / (2 * cost * self.buck.l)
        storage = np.diag([1 / self.a, self.buck.c, 0.0]) + np.outer(q, q) * (gain / unit)
        design = from_storage(self.buck.node, storage, cost)
        return replace(design, max_control_cost=self.cost if self.bounded else None)


def design_buck(buck: Buck, decay_rate: float | None, bandwidth: float | None) -> Design:
    """Design at the largest control cost, or raise DesignError with the range that would work."""
    family = certified_family(buck, decay_rate)
    pole = SlowPole(buck, damping=family.resistance, beta=family.beta)
    return family.design(family.cost, pole.choose(bandwidth, family.least_gain))


def certified_family(buck: Buck, decay_rate: float | None) -> Family:
    """Solve the LMIs, or raise DesignError with the range that would work."""
    if buck.z <= 0:
        raise DesignError(
            "virtual_resistance = 0 has no design: the method needs droop; give any value "
            "above 0, or your own gains."
        )
    limit, formula = decay_limit(buck)
    if decay_rate and decay_rate >= limit:
        remedy = f"allows less than {limit:.3g}" if limit else "has no conductance, so allows none"
        raise DesignError(
            f"decay_rate = {decay_rate:g} has no solution; this filter {remedy} ({formula})."
        )
    problem = _Problem(buck)
    if decay_rate:
        cost, bounded, (a, b), room = problem.with_decay(decay_rate)
    else:
        cost, bounded, (a, b) = problem.without_decay()
        room = math.inf
    return Family(buck, cost, bounded, a, -b / a, decay_rate, room)


class _Problem:
    """The LMIs in energy coordinates, with the unknowns (a, b, d, s)."""

    def __init__(self, buck: Buck) -> None:
        self._buck = buck
        self._scale = buck.energy_scale
        self._node = buck.node.scaled(self._scale, buck.time_unit)
        self._Y = conditions.inverse_storages(self._node)
        self._cost = conditions.state_cost(self._node, self._Y)
        self._limit = cost_limit(buck)
        # Where R has no bound, this one damps the filter with half its impedance.
        self._nominal = conditions.just_below(math.sqrt(buck.c / buck.l))
        # The unknown for b multiplies ½ (e₁ e₃ᵀ + e₃ e₁ᵀ).
        self._units = self._scale[0] * np.array([self._scale[0], 2 * self._scale[2]])
        self._closed_form = np.array([(1 + 2 * buck.r * buck.g) / buck.l, -1 - buck.g * buck.z])

    def without_decay(self) -> tuple[float, bool, Floats]:
        """Return R, whether it is bounded, and (a, b). Any large enough d makes Y positive."""
        if math.isinf(self._limit):
            return self._nominal, False, self._closed_form
        cost = conditions.just_below(self._limit)
        if self._buck.g == 0:  # The LMI has no interior.
            return cost, True, self._closed_form
        block = self._cost[[0, 1, 2, 4]]
        starts = [self._closed_form * self._units]
        solved = self._largest_cost([block], np.ones(2))
        if solved and abs(solved[0] / self._limit - 1) < 1e-4:
            starts.insert(0, solved[1])  # The closed form confirms the solver's optimum.
        for start in starts:
            if (x := lmi.centre([conditions.at_cost(block, cost)], start)) is not None:
                return cost, True, x / self._units
        return cost, True, self._closed_form

    def with_decay(self, rate: float) -> tuple[float, bool, Floats, float]:
        """Return R, whether it is bounded, (a, b), and the largest δ that keeps the decay rate."""
        decay = conditions.decay(self._node, self._Y, rate * self._buck.time_unit)
        blocks = [self._Y, self._cost, decay]
        # The decay needs d < 2z/rate, and d > b²/a: a high rate makes a large and R small.
        a = 1 + rate * self._buck.l * (1 + self._buck.g * self._buck.z) ** 2 / (2 * self._buck.z)
        solved = self._largest_cost(blocks, np.array([a, 1, 1 / a]), 1 / (rate * self._buck.l * a))
        if solved:  # A decay rate can move the optimum far away, so solve again on its scale.
            solved = self._largest_cost(blocks, abs(solved[1]), solved[0]) or solved
        for cost, bounded in self._costs_to_try(solved[0]) if solved else ():
            assert solved is not None
            fixed = [conditions.at_cost(block, cost) for block in blocks]
            x = lmi.deepest([lmi.equilibrated(block, solved[1]) for block in fixed])
            if x is None or (x := lmi.centre(fixed, x)) is None:
                continue
            # d appears only in the last diagonal entries, so Schur complements give its range.
            up = _last_pivot(lmi.value(fixed[2], x)) / (rate * self._buck.time_unit)
            down = _last_pivot(lmi.value(fixed[0], x))
            return cost, bounded, x[:2] / self._units, (down + 0.99 * up) / self._scale[2] ** 2
        limit, formula = decay_limit(self._buck)
        raise DesignError(
            f"decay_rate = {rate:g} has no design that passes the check; choose one well below "
            f"this filter's limit of {limit:.3g} ({formula})."
        )

    def _costs_to_try(self, supremum: float) -> Iterator[tuple[float, bool]]:
        resolved = 1e5 / self._buck.z  # The solver cannot tell larger costs apart.
        if supremum > min(self._limit * (1 - 2**-10), resolved):  # The decay rate costs nothing.
            bounded = math.isfinite(self._limit)
            yield conditions.just_below(self._limit) if bounded else self._nominal, bounded
        # At the supremum the integral gain is infinite, so a wider margin keeps it usable.
        for margin in (2**-7, 2**-4):
            yield conditions.just_below(min(supremum, resolved), margin), True

    def _largest_cost(
        self, blocks: list[Floats], sizes: Floats, cost: float = math.inf
    ) -> tuple[float, Floats] | None:
        """Minimise s, given the expected sizes of the other unknowns and of R.

        Return the supremum of R and the other unknowns there.
        """
        r, g, z = self._buck.r, self._buck.g, self._buck.z
        # s is what remains of terms of this size in the cost matrix.
        sizes = np.append(sizes, (r + z + r**2 / z) * (1 + r * g) + 1 / (2 * cost))
        weights = np.append(1.0, sizes)[:, None, None]
        scaled = [lmi.equilibrated(block * weights, np.ones(len(sizes))) for block in blocks]
        if (x := lmi.minimise(np.eye(len(sizes))[-1], scaled)) is None:
            return None
        x = x * sizes
        return (1 / (2 * float(x[-1])) if x[-1] > 0 else math.inf), x[:-1]


def _last_pivot(matrix: Floats) -> float:
    return float(np.linalg.cholesky(matrix)[-1, -1] ** 2)


#: Identical converters are solved once.
cached_design = functools.lru_cache(maxsize=4096)(design_buck)
