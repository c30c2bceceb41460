"""Small-signal stability of an equilibrium, from the network and the DGUs' output impedances."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mosaik_passive_dc.arrays import Complexes, Floats
from mosaik_passive_dc.dynamics.exchange.messages import Terminal
from mosaik_passive_dc.dynamics.network.circuit import Circuit
from mosaik_passive_dc.dynamics.network.linear import Solve, sparse_solver
from mosaik_passive_dc.verdict.equilibrium import Equilibrium

#: Up to this many states all eigenvalues are computed. Beyond, they are searched for.
DENSE_STATES = 600
_KRYLOV_SIZE = 30


class Mode(NamedTuple):
    """A growing mode."""

    eigenvalue: complex
    #: The bus that swings most.
    bus: int


class Linearisation:
    """The grid near an equilibrium as E x' = A x, with E diagonal and possibly singular."""

    def __init__(self, circuit: Circuit, terminals: Sequence[Terminal], at: Equilibrium) -> None:
        layout = circuit.layout
        self._buses = layout.size
        shunt = circuit.incremental(at.state[: layout.size, None])[:, 0]
        lines = sparse.csc_array(layout.incidence)[:, np.flatnonzero(circuit.closed)]
        ports = sparse.csc_array(layout.dgu_sum)
        inner, feed, sense, self._rates = _realise(
            [
                terminal["limited_impedance"] if saturated else terminal["impedance"]
                for terminal, saturated in zip(terminals, at.saturated, strict=True)
            ]
        )
        # The unknowns: bus voltages, line currents, the impedances' states, DGU currents.
        self._A = sparse.block_array(
            [
                [sparse.diags_array(-shunt), -lines, None, ports],
                [lines.T, sparse.diags_array(-layout.resistance[circuit.closed]), None, None],
                [None, None, inner, -feed],
                [-ports.T, None, sense, None],
            ],
            format="csc",
        )
        inductance = layout.inductance[circuit.closed]
        self._E = np.concatenate(
            [layout.capacitance, inductance, np.ones(inner.shape[0]), np.zeros(len(terminals))]
        )
        self._states = np.flatnonzero(self._E)
        self.exhaustive = len(self._states) <= DENSE_STATES
        stores = layout.capacitance > 0
        resonance = abs(lines[stores]) @ np.divide(
            1.0, inductance, out=np.zeros(len(inductance)), where=inductance > 0
        )
        growth = np.maximum(-shunt[stores], 0) / layout.capacitance[stores]
        self._rates = np.concatenate(
            [self._rates, np.sqrt(resonance / layout.capacitance[stores]), growth[growth > 0]]
        )

    def fastest_growth(self) -> Mode | None:
        """The mode that grows fastest, or None if none is found."""
        found = self._all_modes() if self.exhaustive else self._searched_modes()
        growing = [(s, x) for s, x in found if s.real > 1e-7 * (1 + abs(s))]
        if not growing:
            return None
        eigenvalue, shape = max(growing, key=lambda mode: mode[0].real)
        return Mode(eigenvalue, int(np.abs(shape[: self._buses]).argmax()))

    def _shifted(self, shift: complex) -> Solve:
        return sparse_solver(sparse.csc_array(self._A - shift * sparse.diags_array(self._E)))

    def _all_modes(self) -> list[tuple[complex, Complexes]]:
        # Inverting around a shift sends the algebraic equations' infinite eigenvalues to 0.
        shift = 0.731 * float(np.median(self._rates[self._rates > 0]))
        responses = self._shifted(shift)(np.diag(self._E)[:, self._states])
        inverses, vectors = np.linalg.eig(responses[self._states])
        finite = np.flatnonzero(np.abs(inverses) > 1e-12 * np.abs(inverses).max())
        return [(complex(shift + 1 / inverses[k]), responses @ vectors[:, k]) for k in finite]

    def _searched_modes(self) -> list[tuple[complex, Complexes]]:
        """Arnoldi's method around a shift in each decade; each suspect is then confirmed."""
        rates = self._rates[self._rates > 0]
        start = np.random.default_rng(0).standard_normal(len(self._states))
        modes = []
        for decade in np.unique(np.round(np.log10(rates))):
            for eigenvalue, shape in self._suspects(0.731 * 10**decade, start):
                if confirmed := self._refine(eigenvalue, shape):
                    modes.append(confirmed)
        return modes

    def _suspects(self, shift: float, start: Floats) -> list[tuple[complex, Complexes]]:
        solve, weight = self._shifted(shift), np.sqrt(self._E[self._states])
        basis = np.zeros((_KRYLOV_SIZE + 1, len(start)))
        projected = np.zeros((_KRYLOV_SIZE + 1, _KRYLOV_SIZE))
        basis[0], right = start / np.linalg.norm(start), np.zeros(len(self._E))
        for k in range(_KRYLOV_SIZE):  # In energy coordinates the operator is nearly normal.
            right[self._states] = weight * basis[k]
            vector = weight * solve(right).real[self._states]
            for _ in range(2):
                parts = basis[: k + 1] @ vector
                projected[: k + 1, k] += parts
                vector -= parts @ basis[: k + 1]
            projected[k + 1, k] = np.linalg.norm(vector)
            basis[k + 1] = vector / (projected[k + 1, k] or 1.0)
        inverses, vectors = np.linalg.eig(projected[:-1])
        eigenvalues = shift + 1 / np.where(inverses == 0, -1 / shift, inverses)
        near = (eigenvalues.imag >= 0) & (np.abs(eigenvalues) < 1e3 * shift)
        growth = np.where(near, eigenvalues.real / (np.abs(eigenvalues) + shift), -1.0)
        suspects = []
        for k in np.argsort(-growth)[:2]:
            if growth[k] > 0:
                shape = np.zeros(len(self._E), dtype=complex)
                shape[self._states] = vectors[:, k] @ basis[:-1] / weight
                suspects.append((complex(eigenvalues[k]), shape))
        return suspects

    def _refine(self, eigenvalue: complex, shape: Complexes) -> tuple[complex, Complexes] | None:
        """Rayleigh quotient iteration. Return None unless it ends at a true eigenvalue."""
        for _ in range(12):
            try:
                image = self._shifted(eigenvalue)(self._E * shape)
            except np.linalg.LinAlgError:  # Exactly singular.
                return eigenvalue, shape
            size = np.vdot(image, self._E * image).real
            correction = complex(np.vdot(image, self._E * shape) / size)
            residual = np.sqrt(np.vdot(shape, self._E * shape).real / size)
            eigenvalue, shape = eigenvalue + correction, image / np.sqrt(size)
            if residual < 1e-7 * abs(eigenvalue):
                return eigenvalue, shape
        return None


def _realise(
    impedances: Sequence[list[list[float]]],
) -> tuple[sparse.coo_array, sparse.coo_array, sparse.coo_array, Floats]:
    """Companion forms (A, B, C) of all impedances, each on its own time scale, and their poles."""
    forms, rates = {}, []
    keys = [(tuple(numerator), tuple(denominator)) for numerator, denominator in impedances]
    for numerator, denominator in set(keys):
        order = len(numerator)
        rate = abs(denominator[-1]) ** (1 / order)
        powers = rate ** np.arange(order)
        A = rate * np.eye(order, k=-1)
        A[0] = -np.array(denominator[1:]) / powers
        gain = np.sqrt(numerator[0])
        forms[numerator, denominator] = A, gain * np.eye(order, 1), [numerator / powers / gain]
        rates.append(np.abs(np.linalg.eigvals(A)))
    A, B, C = (_block_diagonal([forms[key][part] for key in keys]) for part in range(3))
    return A, B, C, np.concatenate(rates)


def _block_diagonal(blocks: Sequence[Floats | list[Floats]]) -> sparse.coo_array:
    if len({np.shape(block) for block in blocks}) > 1:
        return sparse.coo_array(sparse.block_diag(blocks))
    steps = np.arange(len(blocks) + 1)  # Equal sizes: this is a hundred times faster.
    return sparse.bsr_array((np.array(blocks), steps[:-1], steps)).tocoo()
