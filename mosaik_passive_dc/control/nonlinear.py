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
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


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
        push = _matrix("Bu", self.Bu, x).T @ self._slope(x)
        R = as_matrix("R", self.R)
        R = R * np.eye(len(push)) if R.size == 1 else as_matrix("R", R, len(push), len(push))
        return -np.linalg.solve(R, push) / 2

    def state_cost(self, state: ArrayLike) -> float:
        """The node's part of q(x): −∇Vᵀ f + ¼ ∇Vᵀ Bu R⁻¹ Buᵀ ∇V."""
        x = _vector("state", state)
        drift = _vector("f(x)", self.f(x), len(x)) + _matrix("Bu", self.Bu, x) @ self.control(x) / 2
        return -float(self._slope(x) @ drift)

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
        generator = np.random.default_rng(seed)
        points = generator.uniform(low, high, (samples, len(low)))
        # Uniform points seldom come near the equilibrium or an axis, where conditions often fail.
        points[1::3] *= 10 ** generator.uniform(-3, 0, (len(points[1::3]), 1))
        points[2::3] *= generator.random(points[2::3].shape) < 0.5
        points = np.clip(points, low, high)
        origin, typical = np.zeros(len(low)), np.abs(_vector("f(x)", self.f(high), len(low))).max()
        if np.abs(_vector("f(0)", self.f(origin), len(low))).max() > 1e-9 * typical:
            return SampledCheck(1, origin, "f(0) = 0")
        for count, x in enumerate(points, 1):
            if x.any() and (condition := self._failing(x)):
                return SampledCheck(count, x, condition)
        return SampledCheck(samples)

    def _failing(self, x: Floats) -> str | None:
        along = [self._slope((node + 1) / 2 * x) @ x for node in _NODES]
        if not _WEIGHTS @ along > 0:
            return "V(x) > 0"
        slope, B = self._slope(x), _matrix("B", self.B, x)
        output = _vector("h(x)", self.h(x), B.shape[1])
        if (np.abs(slope @ B - output) > 1e-8 * (np.abs(slope) @ np.abs(B) + np.abs(output))).any():
            return "∇V(x)ᵀ B(x) = h(x)ᵀ"
        return None if self.state_cost(x) > 0 else "q(x) > 0"

    def _slope(self, x: Floats) -> Floats:
        return _vector("gradient(x)", self.gradient(x), len(x))


def _vector(name: str, value: ArrayLike, size: int | None = None) -> Floats:
    return as_matrix(name, value, size, 1)[:, 0]


def _matrix(name: str, given: Function | ArrayLike, x: Floats) -> Floats:
    return as_matrix(name, given(x) if callable(given) else given, rows=len(x))
