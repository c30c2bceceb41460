"""The frequency response of a linear system. Every impedance and admittance is evaluated here."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mosaik_passive_dc.arrays import Complexes, Floats


class FrequencyResponse:
    """C (jω − A)⁻¹ B for x' = A x + B u, by back substitution in the Schur form of A.

    After one decomposition, that is a few array operations for all frequencies together.
    SciPy's `freqresp` goes through polynomials, and has only one input and one output.
    """

    def __init__(self, A: Floats, B: Floats) -> None:
        """B has a column for each input."""
        self._triangle = self._axes = np.zeros((0, 0), dtype=complex)
        self._inputs = B.astype(complex)
        if len(A):
            # LAPACK is called directly, as SciPy's checks take longer than these small matrices.
            balanced, _, _, scale, _ = lapack.dgebal(A, scale=1)
            self._triangle, _, _, axes, _, _ = lapack.zgees(
                lambda _: None, balanced.astype(complex)
            )
            self._axes = scale[:, None] * axes
            self._inputs = axes.conj().T @ (B / scale[:, None])
        #: rad/s: the eigenvalues of A.
        self.poles: Complexes = self._triangle.diagonal()

    def at(self, omega: Floats, C: Floats) -> Complexes:
        """For ω in rad/s and a row of C for each output, as (outputs, inputs, frequencies)."""
        s = 1j * omega
        order, inputs = self._inputs.shape
        states = np.zeros((order, inputs, len(s)), dtype=complex)
        flat = states.reshape(order, inputs * len(s))
        for k in reversed(range(order)):
            by_later_states = (self._triangle[k, k + 1 :] @ flat[k + 1 :]).reshape(inputs, len(s))
            states[k] = (by_later_states + self._inputs[k, :, None]) * (1 / (s - self.poles[k]))
        return np.asarray(C @ self._axes @ flat, complex).reshape(len(C), inputs, len(s))


class LoopResponse(NamedTuple):
    """A port's response, with a voltage e added to the law's command u.

    A delay is such a voltage: e = Δ·u, with Δ = exp(−s·delay) − 1.
    """

    #: The port's output and u, each for a unit of the port's input and for a unit of e.
    output_by_input: Complexes
    output_by_e: Complexes
    u_by_input: Complexes
    u_by_e: Complexes

    @property
    def path(self) -> Complexes:
        """From the input to u, and from e to the output."""
        return self.output_by_e * self.u_by_input

    def return_difference(self, factor: Complexes) -> Complexes:
        """1 minus the gain of the loop that e = factor·u closes."""
        return 1 - self.u_by_e * factor

    def closed(self, factor: Complexes) -> Complexes:
        """The output for a unit of the input, with e = factor·u."""
        return self.output_by_input + self.path * factor / self.return_difference(factor)

    def part(self, frequencies: slice) -> LoopResponse:
        """At some of its frequencies."""
        return LoopResponse(*(each[..., frequencies] for each in self))
