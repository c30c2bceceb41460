"""Synthesis for any linear node: the paper's LMI lemma, at the largest control cost R."""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import matrix_balance

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.design import Design, from_storage
from mosaik_passive_dc.control.node import LinearNode, Scaling
from mosaik_passive_dc.control.solver import conditions, lmi
from mosaik_passive_dc.errors import DesignError, InputError, SolverError

#: In scaled units, a value below this is zero to the solver. With such an s, R is unbounded.
_SOLVER_ZERO = 1e-6
#: Where R is unbounded, the design takes this s in scaled units, so that its gains are about 1.
_NOMINAL_S = 0.5
#: In scaled units Y is about 1. This bound on it keeps the search for a feasible point finite.
_LARGEST_Y = 100
#: How often the states are rescaled to a solution before the design is made.
_RESCALINGS = 2
#: C B counts as symmetric if it is so to this fraction of its largest entry.
_SYMMETRY_TOLERANCE = 1e-9
#: The bisection for the highest decay rate ends at this ratio of its bounds, or after so many
#: steps. A message offers a fraction of the lower bound, so that the rate works as it is printed.
_BISECTION_RATIO, _MAX_BISECTIONS, _OFFERED_DECAY = 1.02, 25, 0.99
_NEEDS = "droop in each integrator, and losses in the states that u does not drive"


class _FixedCost(NamedTuple):
    """The LMIs with R fixed just below its supremum."""

    cost: float
    bounded: bool
    #: The state cost, Y, and the decay condition if there is a decay rate.
    blocks: list[Floats]

    @property
    def Y(self) -> Floats:
        return self.blocks[1]

    @property
    def trace_of_Y(self) -> Floats:
        """The coefficient of each unknown in the trace of Y."""
        coefficients: Floats = self.Y[1:].trace(axis1=1, axis2=2)
        return coefficients


def synthesise(
    node: LinearNode, *, decay_rate: float | None = None, control_cost: float | None = None
) -> Design:
    """Find gains that make `node` passive and optimal, with R a multiple of the identity.

    `decay_rate` (1/s) is the least rate at which the storage function decays. `control_cost`
    retunes the result. Raises DesignError if there are no such gains.
    """
    if decay_rate is not None and not 0 < decay_rate < math.inf:
        raise InputError(f"decay_rate = {decay_rate:g} must be finite and above 0.")
    _check_ports(node)
    try:
        design = _solve(node, decay_rate)
    except SolverError as error:
        hint = f"A node needs {_NEEDS}"
        if decay_rate and _has_design(node, None):
            hint = (
                f"A design is found up to decay_rate = {_highest_decay_rate(node, decay_rate):.3g}"
            )
        raise SolverError(f"{error} {hint}.") from None
    if design is None:
        if decay_rate is None or not _has_design(node, None):
            raise DesignError(f"the LMIs have no solution for this node; it needs {_NEEDS}.")
        raise DesignError(
            f"decay_rate = {decay_rate:g} has no solution; this node allows up to about "
            f"{_highest_decay_rate(node, decay_rate):.3g}."
        )
    return design if control_cost is None else design.retune(control_cost)


def _check_ports(node: LinearNode) -> None:
    """Y Cᵀ = B gives C B = C Y Cᵀ, which is symmetric and positive definite if Y is."""
    CB = node.C @ node.B
    asymmetric = np.abs(CB - CB.T).max() > _SYMMETRY_TOLERANCE * np.abs(CB).max()
    if asymmetric or np.linalg.eigvalsh(CB)[0] <= 0:
        raise DesignError(
            f"C B = {CB.tolist()} is not symmetric and positive definite, so no gains make "
            "the node passive; check the signs: w flows into the port."
        )


def _solve(node: LinearNode, decay_rate: float | None) -> Design | None:
    """The design at the largest R, or None if the LMIs have no solution. Raises SolverError."""
    scaling = _first_scaling(node)
    for _ in range(_RESCALINGS):
        problem = _maximise_cost(node, scaling, decay_rate)
        if problem is None:
            return None
        scaling = _rescaled(scaling, problem)
    problem = _maximise_cost(node, scaling, decay_rate)
    if problem is None:
        return None
    Y = _central_Y(problem)
    if Y is None:
        return None
    try:
        P = conditions.storage_from(Y, scaling.states)
        return from_storage(node, P, problem.cost, problem.bounded)
    except DesignError:
        raise lmi.failure("its solution does not pass the certificate") from None


def _maximise_cost(
    node: LinearNode, scaling: Scaling, decay_rate: float | None
) -> _FixedCost | None:
    """Minimise s = 1/(2R) in scaled units, and fix R just below what that gives."""
    scaled = node.scaled(*scaling)
    Y = conditions.inverse_storage(scaled)
    blocks = [conditions.state_cost(scaled, Y), Y]
    if decay_rate:
        blocks.append(conditions.decay(scaled, Y, scaling.time * decay_rate))

    # In this unit of s, the term s Bu Buᵀ has a norm of 1.
    Bu_squared = float(np.linalg.norm(scaled.Bu, 2)) ** 2
    unit_of_s = 1 / Bu_squared if Bu_squared else 1.0
    units = np.ones(len(Y) - 1)
    units[-1] = unit_of_s
    in_units = [lmi.with_scaled_unknowns(block, units) for block in blocks]
    *reduced, s = lmi.drop_zero_diagonal([*in_units, conditions.s_alone(Y)])
    x = lmi.minimise(s[1:, 0, 0], [*map(lmi.equilibrated, reduced), s])
    if x is None:
        return None

    least_s = lmi.evaluate(s, x).item()
    bounded = least_s > _SOLVER_ZERO
    cost = conditions.cost_below(1 / (2 * unit_of_s * (least_s if bounded else _NOMINAL_S)))
    fixed = lmi.drop_zero_diagonal([conditions.at_cost(block, cost) for block in blocks])
    return _FixedCost(cost, bounded, fixed)


def _central_Y(problem: _FixedCost) -> Floats | None:
    """The value of Y at the analytic centre, or None if no point is strictly feasible."""
    upper_bound = -problem.Y
    upper_bound[0] += _LARGEST_Y * np.eye(problem.Y.shape[1])
    start = lmi.maximise_margin([*map(lmi.equilibrated, problem.blocks), upper_bound])
    if start is None:
        return None
    # Y may grow without bound along an integrator, where the gain then vanishes. The penalty
    # holds it near twice its least value, which keeps integral action on the node's time scale.
    x = lmi.analytic_centre(problem.blocks, start, penalty=problem.trace_of_Y)
    return None if x is None else lmi.evaluate(problem.Y, x)


def _first_scaling(node: LinearNode) -> Scaling:
    """Units in which the entries of A and of Y should be about 1."""
    A, B, C = node.A, node.B, node.C
    fastest_pole = float(np.abs(np.linalg.eigvals(A)).max())
    time = 1 / fastest_pole if fastest_pole else 1.0
    # The states are coupled through A, and through the ports once those are connected.
    coupling = np.abs(A) + np.abs(B) @ np.abs(C) / (time * np.abs(C @ B).max())
    _, (balancing, _) = matrix_balance(coupling, permute=False, separate=True)
    scale = 1 / balancing
    # Balancing leaves an integrator alone, since nothing depends on it. Scale it by its inputs.
    inputs = time * np.linalg.norm(scale[:, None] * A / scale, axis=1)
    is_integrator = ~coupling.any(axis=0) & (inputs > 0)
    scale[is_integrator] /= inputs[is_integrator]
    # C Y Cᵀ = C B, so a common factor makes Y about 1 in the direction of the ports.
    return Scaling(scale * np.linalg.norm(C / scale, 2) / np.sqrt(np.linalg.norm(C @ B, 2)), time)


def _rescaled(scaling: Scaling, problem: _FixedCost) -> Scaling:
    """Units in which the feasible Y with the least trace has a diagonal of ones."""
    if len(problem.trace_of_Y) == 0:  # Y has no unknown entry.
        return scaling
    x = None
    with contextlib.suppress(SolverError):  # The present units may do.
        x = lmi.minimise(problem.trace_of_Y, [lmi.equilibrated(block) for block in problem.blocks])
    if x is None:
        return scaling
    diagonal = np.maximum(np.diag(lmi.evaluate(problem.Y, x)), _SOLVER_ZERO)
    return Scaling(scaling.states / np.sqrt(diagonal), scaling.time)


def _has_design(node: LinearNode, decay_rate: float | None) -> bool:
    """Whether one is found. Close to the highest rate, the solver often fails."""
    try:
        return _solve(node, decay_rate) is not None
    except SolverError:
        return False


def _highest_decay_rate(node: LinearNode, too_high: float) -> float:
    """1/s: a decay rate that has a design, and is near the highest one that does."""
    low, high = 0.0, too_high
    for _ in range(_MAX_BISECTIONS):
        # Until a rate has worked, the limit may be decades away, so the steps are longer.
        trial = (low + high) / 2 if low else high / 4
        if _has_design(node, trial):
            low = trial
        else:
            high = trial
        if high < _BISECTION_RATIO * low:
            break
    return _OFFERED_DECAY * low
