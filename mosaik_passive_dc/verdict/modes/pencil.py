"""The modes of a grid near an equilibrium, from the network and the DGUs' output impedances."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, lapack, schur

from mosaik_passive_dc.arrays import Complexes, Floats, Ints
from mosaik_passive_dc.control.frequency.impedance import DELAY_IN_PERIODS, Impedance, grows
from mosaik_passive_dc.control.frequency.sampling import as_poles, integrators
from mosaik_passive_dc.nodal.circuit import Circuit
from mosaik_passive_dc.nodal.linear import Pattern, Solve, totals

_KRYLOV_SIZE = 30
#: Sampled controllers are followed exactly if they repeat within so many of the shortest period.
_MOST_PERIODS = 64


class Mode(NamedTuple):
    """A growing mode."""

    eigenvalue: complex
    #: The bus that swings most.
    bus: int


class Pencil:
    """One topology with its DGUs as E x' = A x, with E diagonal and possibly singular.

    The unknowns are the bus voltages, the line currents, and each DGU's current and states. The
    methods take each bus's incremental conductance, which is all that the loads' values change.
    """

    def __init__(self, circuit: Circuit, impedances: Sequence[Impedance]) -> None:
        layout, closed = circuit.layout, circuit.closed
        self._buses, self._capacitance = layout.size, layout.capacitance
        line = layout.size + np.arange(closed.sum())
        ends = np.append(layout.from_bus[closed], layout.to_bus[closed])
        both, signs = np.tile(line, 2), np.repeat([1.0, -1.0], len(line))
        entries = [
            (line, line, -layout.resistance[closed]),
            (both, ends, signs),
            (ends, both, -signs),
        ]
        inductance = layout.inductance[closed]
        stores, rates = [layout.capacitance, inductance], []
        #: Modes that belong to one DGU, and are missing from the pencil.
        self._own: list[Mode] = []
        self._hidden: list[Complexes] = []
        #: For each impedance: where the unknowns of the DGUs that have it start.
        self._starts: dict[Impedance, Ints] = {}
        sharing: dict[Impedance, list[int]] = {}
        for impedance, bus in zip(impedances, layout.dgu_bus.tolist(), strict=True):
            sharing.setdefault(impedance, []).append(bus)
        size = layout.size + len(line)
        for impedance, buses in sharing.items():
            block, poles, hidden = self._realise(impedance)
            first, at = size + len(block) * np.arange(len(buses)), np.array(buses)
            self._starts[impedance] = first
            rows, columns = ((first[:, None] + places).ravel() for places in np.nonzero(block))
            entries.append((rows, columns, np.tile(block[block != 0], len(at))))
            entries += [(at, first, np.ones(len(at))), (first, at, -np.ones(len(at)))]
            stores.append(np.tile(np.arange(len(block)) > 0, len(at)))
            size += len(block) * len(at)
            rates.append(np.abs(poles))
            self._hidden.append(np.tile(hidden, len(at)))
            self._own += [Mode(pole, buses[0]) for pole in hidden[grows(hidden)].tolist()]
            if (lost := impedance.lost_by_sampling) is not None:
                self._own.append(Mode(lost, buses[0]))
        self._E: Floats = np.concatenate(stores)
        self._states: Ints = np.flatnonzero(self._E)
        rows, columns, self._values = (np.concatenate(part) for part in zip(*entries, strict=True))
        every = np.arange(size)
        self._pattern = Pattern(np.append(every, rows), np.append(every, columns), size)

        inverse = np.divide(1.0, inductance, out=np.zeros(len(line)), where=inductance > 0)
        charged = layout.capacitance > 0
        resonance = totals(ends, np.tile(inverse, 2), layout.size)[charged]
        self._rates = np.concatenate([*rates, np.sqrt(resonance / layout.capacitance[charged])])

    @property
    def states(self) -> int:
        """How many there are, at most."""
        return len(self._states)

    @property
    def hides_growth(self) -> bool:
        """Whether a DGU has a growing state that its port does not reach."""
        return bool(grows(np.concatenate([[0j], *self._hidden])).any())

    def eigenvalues(self, conductance: Floats) -> Complexes:
        """1/s: all the finite ones. Raises LinAlgError if the equations have no single solution."""
        shift, responses = self._responses(conductance)
        inverses = np.linalg.eigvals(responses[self._states]).astype(complex)
        return np.concatenate([shift + 1 / inverses[_finite(inverses)], *self._hidden])

    def fastest_growth(self, conductance: Floats, *, exhaustive: bool) -> Mode | None:
        """The mode that grows fastest, or None if none is found."""
        found = self._all_growing(conductance) if exhaustive else self._searched(conductance)
        modes = [Mode(s, int(np.abs(shape[: self._buses]).argmax())) for s, shape in found]
        return max(modes + self._own, key=lambda mode: mode.eigenvalue.real, default=None)

    @staticmethod
    def _realise(impedance: Impedance) -> tuple[Floats, Complexes, Complexes]:
        return _block(impedance)

    def _shifted(self, conductance: Floats, shift: complex) -> Solve:
        diagonal = -shift * self._E
        diagonal[: self._buses] -= conductance
        return self._pattern.factorise(np.append(diagonal, self._values))

    def _time_scales(self, conductance: Floats) -> Floats:
        charged = self._capacitance > 0
        rates = np.append(self._rates, -conductance[charged] / self._capacitance[charged])
        rates = rates[rates > 1e-9 * rates.max(initial=0)]
        return rates if len(rates) else np.ones(1)

    def _responses(self, conductance: Floats) -> tuple[float, Floats]:
        # Inverting around a shift sends the algebraic equations' infinite eigenvalues to 0.
        rates = np.sort(self._time_scales(conductance))
        shift = 0.731 * float(rates[len(rates) // 2])
        stored = np.zeros((len(self._E), self.states))
        stored[self._states, np.arange(self.states)] = self._E[self._states]
        return shift, self._shifted(conductance, shift)(stored)

    def _all_growing(self, conductance: Floats) -> list[tuple[complex, Complexes]]:
        if not grows(self.eigenvalues(conductance)).any():  # The shapes cost as much again.
            return []
        shift, responses = self._responses(conductance)
        inverses, vectors = np.linalg.eig(responses[self._states])
        finite = _finite(inverses)
        growing = finite[grows(shift + 1 / inverses[finite])]
        return [(complex(shift + 1 / inverses[k]), responses @ vectors[:, k]) for k in growing]

    def _searched(self, conductance: Floats) -> list[tuple[complex, Complexes]]:
        """Arnoldi's method around a shift in each decade; each suspect is then confirmed."""
        start = np.random.default_rng(0).standard_normal(self.states)
        modes = []
        for decade in np.unique(np.round(np.log10(self._time_scales(conductance)))):
            for eigenvalue, shape in self._suspects(conductance, 0.731 * 10**decade, start):
                confirmed = self._refine(conductance, eigenvalue, shape)
                if confirmed and grows(np.array([confirmed[0]]))[0]:
                    modes.append(confirmed)
        return modes

    def _suspects(
        self, conductance: Floats, shift: float, start: Floats
    ) -> list[tuple[complex, Complexes]]:
        solve, weight = self._shifted(conductance, shift), np.sqrt(self._E[self._states])
        size = min(_KRYLOV_SIZE, len(start))
        basis, projected = np.zeros((size + 1, len(start))), np.zeros((size + 1, size))
        basis[0], right = start / np.linalg.norm(start), np.zeros(len(self._E))
        for k in range(size):  # In energy coordinates the operator is nearly normal.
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

    def _refine(
        self, conductance: Floats, eigenvalue: complex, shape: Complexes
    ) -> tuple[complex, Complexes] | None:
        """Rayleigh quotient iteration. Return None unless it ends at a true eigenvalue."""
        for _ in range(12):
            try:
                image = self._shifted(conductance, eigenvalue)(self._E * shape)
            except np.linalg.LinAlgError:  # Exactly singular.
                return eigenvalue, shape
            size = np.vdot(image, self._E * image).real
            if not 0 < size < np.inf:
                return None
            correction = complex(np.vdot(image, self._E * shape) / size)
            residual = np.sqrt(np.vdot(shape, self._E * shape).real / size)
            eigenvalue, shape = eigenvalue + correction, image / np.sqrt(size)
            if residual < 1e-7 * abs(eigenvalue):
                return eigenvalue, shape
        return None


class Schedule(NamedTuple):
    """When controllers sample, up to the first instant at which all do."""

    #: s: the shortest period.
    unit: float
    #: Each instant in that unit, with the delays of those that sample then.
    instants: dict[Fraction, list[float]]

    @classmethod
    def of(cls, impedances: Sequence[Impedance]) -> Schedule | None:
        """None if nothing is sampled, or if the periods have no short common multiple."""
        delays = {each.delay for each in set(impedances) if each.delay and _held(each)}
        if not delays:
            return None
        shortest = min(delays)
        ratios = {delay: Fraction(delay / shortest).limit_denominator(16) for delay in delays}
        whole = math.lcm(*(ratio.numerator for ratio in ratios.values()))
        instants: dict[Fraction, list[float]] = {}
        for delay, ratio in ratios.items():
            if whole > _MOST_PERIODS or not math.isclose(ratio * shortest, delay):
                return None
            for count in range(1, int(whole / ratio) + 1):
                instants.setdefault(count * ratio, []).append(delay)
        return cls(shortest / DELAY_IN_PERIODS, instants)


class SampledPencil(Pencil):
    """The grid between the instants of its sampled controllers, which change their states then.

    Such a DGU has two more states: the command that it holds, and the next. Its integrators stand
    still, half a trapezoid ahead. All controllers sample together at time 0.
    """

    def __init__(self, circuit: Circuit, impedances: Sequence[Impedance], clock: Schedule) -> None:
        super().__init__(circuit, impedances)
        self._unit, self._instants = clock

    def sampled_growth(self, conductance: Floats) -> Mode | None:
        """The mode that grows fastest over the common period, or None if none grows."""
        shift, responses = self._responses(conductance)
        square = responses[self._states]
        small = 1e-12 * np.abs(np.linalg.eigvals(square)).max()
        triangle, axes, size = schur(square, sort=lambda re, im: math.hypot(re, im) > small)
        # The states are axes @ y, all unknowns are `unknowns` @ y, and y' = rates @ y.
        inverse = np.linalg.inv(triangle[:size, :size])
        rates, unknowns = shift * np.eye(size) + inverse, responses @ axes[:, :size] @ inverse
        into = np.zeros((size, len(self._E)))
        into[:, self._states] = axes[:, :size].T
        flow = functools.cache(lambda span: expm(rates * (float(span) * self._unit)))
        whole, now = np.eye(size), Fraction(0)
        with np.errstate(over="ignore", invalid="ignore"):  # eig refuses what has overflowed.
            for instant, delays in sorted(self._instants.items()):
                whole, now = flow(instant - now) @ whole, instant
                for impedance, starts in self._starts.items():
                    for jump in _held(impedance)[1:] if impedance.delay in delays else ():
                        own = starts[:, None] + np.arange(len(jump))
                        change = (jump @ unknowns[own]).reshape(-1, size)
                        whole = whole + into[:, own.ravel()] @ (change @ whole)
        factors, shapes = np.linalg.eig(whole)
        k = int(np.abs(factors).argmax())
        if abs(factors[k]) < 1 + 1e-9:
            return None
        bus = int(np.abs(unknowns[: self._buses] @ shapes[:, k]).argmax())
        return Mode(complex(as_poles(factors, float(now) * self._unit)[k]), bus)

    @staticmethod
    def _realise(impedance: Impedance) -> tuple[Floats, Complexes, Complexes]:
        block, poles, hidden = _block(impedance)
        held = _held(impedance)
        return held[0] if held else block, poles, hidden


@functools.lru_cache(maxsize=4096)
def _held(impedance: Impedance) -> tuple[Floats, ...]:
    """A sampled DGU's block, and the changes of its unknowns at an instant, in their order.

    There are none for a continuous one.
    """
    source = impedance.split()[0]
    if not source.delayed:
        return ()
    size, digital = len(source.A), 1 + integrators(source.A, source.C)
    block, take, measure = np.zeros((3, size + 3, size + 3))
    block[0, 1:-2], block[1:-2, :-1] = source.C, np.column_stack([-source.B, source.A, source.Bu])
    take[-2, -2:] = -1.0, 1.0
    measure[digital], block[digital] = block[digital] * source.delay / DELAY_IN_PERIODS, 0.0
    law = np.concatenate([[source.feed], source.K, [0.0, -1.0]])
    measure[-1] = law + law @ measure / 2
    return block, take, measure


def _finite(inverses: Floats | Complexes) -> Ints:
    return np.flatnonzero(np.abs(inverses) > 1e-12 * np.abs(inverses).max(initial=0))


@functools.lru_cache(maxsize=4096)
def _block(impedance: Impedance) -> tuple[Floats, Complexes, Complexes]:
    """[[0, C], [−B, A]] in states of about equal energy, its poles, and those it leaves out."""
    seen, hidden = impedance.split()
    A, B, C = seen.rational()
    block = np.zeros((len(A) + 1, len(A) + 1))
    block[0, 1:], block[1:, 0], block[1:, 1:] = C, -B, A
    block = lapack.dgebal(block, scale=1)[0]
    return block, seen.poles, hidden
