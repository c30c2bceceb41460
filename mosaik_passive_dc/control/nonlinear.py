"""The paper's main theorem for a nonlinear node."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.node import as_matrix
from mosaik_passive_dc.errors import InputError

Function = Callable[[Floats], ArrayLike]
#: Gauss–Legendre quadrature on −1..1. Eight points are exact for a V of up to degree 16.
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(8)
#: f(0) counts as zero below this fraction of f at the box's upper corner.
_EQUILIBRIUM_TOLERANCE = 1e-9
#: ∇Vᵀ B may differ from hᵀ by this fraction of the size of their terms.
_PORT_TOLERANCE = 1e-8
#: Some samples are moved towards the equilibrium by up to this many decades.
_DECADES = 3


@dataclass(frozen=True, eq=False)
class SampledCheck:
    """The outcome of testing the theorem's conditions at random points. It is never a proof."""

    samples: int
    #: A state at which `condition` fails, or None if no sample was one.
    counterexample: Floats | None = None
    condition: str | None = None

    def __str__(self) -> str:
        if self.counterexample is None:
            return f"No counterexample was found in {self.samples} samples. This is not a proof."
        return f"Counterexample: {self.condition} fails at x = {self.counterexample.tolist()}."


@dataclass(frozen=True, eq=False)
class NonlinearNode:
    """x' = f(x) + Bu(x) u + B(x) w, y = h(x), with its equilibrium at x = 0.

    `gradient` is that of the storage function V. Bu and B may be constant matrices, and R a number.
    """

    f: Function
    Bu: Function | ArrayLike
    B: Function | ArrayLike
    h: Function
    gradient: Function
    R: ArrayLike

    def __post_init__(self) -> None:
        R = as_matrix("R", self.R)
        if R.shape[0] != R.shape[1] or not np.allclose(R, R.T) or np.linalg.eigvalsh(R)[0] <= 0:
            raise InputError(f"R = {R.tolist()} must be symmetric and positive definite.")

    def control(self, state: ArrayLike) -> Floats:
        """The optimal law u = −½ R⁻¹ Bu(x)ᵀ ∇V(x)."""
        x = _vector("state", state)
        Bu = _matrix("Bu", self.Bu, x)
        inputs = Bu.shape[1]
        Bu_gradient = Bu.T @ self._gradient(x)
        R = as_matrix("R", self.R)
        R = R * np.eye(inputs) if R.size == 1 else as_matrix("R", R, inputs, inputs)
        return -np.linalg.solve(R, Bu_gradient) / 2

    def state_cost(self, state: ArrayLike) -> float:
        """The node's part of q(x): −∇Vᵀ f + ¼ ∇Vᵀ Bu R⁻¹ Buᵀ ∇V, which is −∇Vᵀ (f + ½ Bu u)."""
        x = _vector("state", state)
        f = _vector("f(x)", self.f(x), len(x))
        Bu_u = _matrix("Bu", self.Bu, x) @ self.control(x)
        return -float(self._gradient(x) @ (f + Bu_u / 2))

    def check(
        self, lower: ArrayLike, upper: ArrayLike, *, samples: int = 2000, seed: int = 0
    ) -> SampledCheck:
        """Look for a state between the corners `lower` and `upper` where a condition fails.

        The conditions are f(0) = 0, V > 0, ∇Vᵀ B = hᵀ and q > 0. They imply strict passivity.
        """
        low = _vector("lower", lower)
        high = _vector("upper", upper, len(low))
        if (low > high).any() or (low == high).all() or samples < 1:
            raise InputError(
                f"lower = {low.tolist()}, upper = {high.tolist()} and samples = {samples} leave "
                "nothing to test; put lower below upper and ask for at least one sample."
            )
        points = _random_states(low, high, samples, seed)
        origin = np.zeros(len(low))
        f_at_corner = _vector("f(x)", self.f(high), len(low))
        f_at_origin = _vector("f(0)", self.f(origin), len(low))
        if np.abs(f_at_origin).max() > _EQUILIBRIUM_TOLERANCE * np.abs(f_at_corner).max():
            return SampledCheck(1, origin, "f(0) = 0")
        for count, x in enumerate(points, 1):
            if x.any() and (condition := self._failed_condition(x)):
                return SampledCheck(count, x, condition)
        return SampledCheck(samples)

    def _failed_condition(self, x: Floats) -> str | None:
        """The first of the theorem's conditions that fails at x ≠ 0, if any does."""
        if not self._storage(x) > 0:
            return "V(x) > 0"
        gradient, B = self._gradient(x), _matrix("B", self.B, x)
        h = _vector("h(x)", self.h(x), B.shape[1])
        size_of_terms = np.abs(gradient) @ np.abs(B) + np.abs(h)
        if (np.abs(gradient @ B - h) > _PORT_TOLERANCE * size_of_terms).any():
            return "∇V(x)ᵀ B(x) = h(x)ᵀ"
        if not self.state_cost(x) > 0:
            return "q(x) > 0"
        return None

    def _storage(self, x: Floats) -> float:
        """V(x): the integral of ∇V along the straight line from 0 to x."""
        integrand = [self._gradient((point + 1) / 2 * x) @ x for point in _GAUSS_POINTS]
        return float(_GAUSS_WEIGHTS @ integrand) / 2

    def _gradient(self, x: Floats) -> Floats:
        return _vector("gradient(x)", self.gradient(x), len(x))


def _random_states(low: Floats, high: Floats, count: int, seed: int) -> Floats:
    """Points in the box between two corners.

    Conditions often fail near the equilibrium or on an axis, where uniform points seldom fall. So
    a third of the points are shrunk, and in another third half of the entries are set to zero.
    """
    generator = np.random.default_rng(seed)
    points = generator.uniform(low, high, (count, len(low)))
    shrunk, on_axes = points[1::3], points[2::3]
    shrunk *= 10 ** generator.uniform(-_DECADES, 0, (len(shrunk), 1))
    on_axes *= generator.random(on_axes.shape) < 0.5
    return np.clip(points, low, high)


def _vector(name: str, value: ArrayLike, size: int | None = None) -> Floats:
    return as_matrix(name, value, size, 1)[:, 0]


def _matrix(name: str, given: Function | ArrayLike, x: Floats) -> Floats:
    return as_matrix(name, given(x) if callable(given) else given, rows=len(x))
