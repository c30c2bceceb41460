"""A source's small-signal output impedance."""

from __future__ import annotations

import functools
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mosaik_passive_dc.arrays import Bools, Complexes, Floats
from mosaik_passive_dc.control.frequency.sampling import SampledLoop

#: A controller that samples with period T and acts one period later is a delay of this many T.
DELAY_IN_PERIODS = 1.5
_PADE_STATES = 6


@dataclass(frozen=True, eq=False)
class Impedance:
    """Z(s) = −v/i_out of a source near an operating point, with one loop that may be delayed:

        x' = A x − B i_out + Bu u(t − delay)        u = K x + feed·i_out        v = C x

    A is square and the other arrays are vectors. Instances compare by identity, so that work on
    one that many sources share is done once.
    """

    A: Floats
    B: Floats
    C: Floats
    Bu: Floats
    K: Floats
    feed: float = 0.0
    #: s.
    delay: float = 0.0

    @classmethod
    def without_loop(cls, A: Floats, B: Floats, C: Floats) -> Impedance:
        """x' = A x − B i_out and v = C x."""
        return cls(A, B, C, np.zeros(len(A)), np.zeros(len(A)))

    @property
    def closed(self) -> Floats:
        """The state matrix with the loop closed and no delay."""
        return self.A + self.Bu[:, None] * self.K

    @property
    def delayed(self) -> bool:
        """Whether the delay has anything to act on."""
        return bool(self.delay and self.Bu.any() and (self.feed or self.K.any()))

    @functools.cached_property
    def poles(self) -> Complexes:
        """rad/s, slowest first. With a delay, they are those of the exactly sampled loop."""
        if not self.delayed:
            return slowest_first(np.linalg.eigvals(self.closed))
        loop = SampledLoop(self.A, self.Bu[:, None], self.C[None, :])
        return slowest_first(loop.poles(self.K[None, :], self.delay / DELAY_IN_PERIODS))

    @functools.cached_property
    def lost_by_sampling(self) -> complex | None:
        """The pole that grows only because the loop is sampled, if there is one.

        Sampling is a little harsher than its delay, so the delay alone can miss it.
        """
        if not (self.delayed and grows(self.poles).any()):
            return None
        if grows(np.linalg.eigvals(self.closed)).any():
            return None
        return complex(self.poles[self.poles.real.argmax()])

    def rational(self) -> tuple[Floats, Floats, Floats]:
        """(A, B, C) of the closed loop, with a Padé form for the delay.

        That form is the [5/6] one, in orthonormal Legendre states. It is within 0.03 % of the
        delay up to half the sample rate.
        """
        if not self.delayed:
            return self.closed, self.B - self.Bu * self.feed, self.C
        order = np.arange(_PADE_STATES)
        into = np.sqrt((2 * order + 1) / self.delay)
        out = into * (-1.0) ** order
        inner = -np.where(order[:, None] >= order, np.outer(into, into), np.outer(out, out))
        A = np.block([[self.A, np.outer(self.Bu, out)], [np.outer(into, self.K), inner]])
        return A, np.append(self.B, -into * self.feed), np.append(self.C, 0 * out)

    def response(self, omega: ArrayLike) -> Complexes:
        """Ω: Z(jω) with the exact delay, for ω in rad/s. It is NaN at a pole."""
        s = 1j * np.asarray(omega, dtype=float)[..., None, None]
        drive = np.exp(-s * self.delay) * self.Bu[:, None]
        matrix = s * np.eye(len(self.A)) - self.A - drive * self.K
        singular = np.linalg.slogdet(matrix)[0] == 0
        matrix[singular] = np.eye(len(self.A))
        states = np.linalg.solve(matrix, self.B[:, None] - drive * self.feed)
        return np.where(singular, np.nan, states[..., 0] @ self.C)

    def split(self) -> tuple[Impedance, Complexes]:
        """The part that the port both moves and sees, and the poles of the other states.

        Only zero entries count, such as those of a frozen integrator or a state of charge.
        """
        drives = (self.A != 0) | ((self.Bu != 0)[:, None] & (self.K != 0))
        moved = _spread(drives, (self.B != 0) | (self.Bu * self.feed != 0))
        kept = moved & _spread(drives.T, self.C != 0)
        if kept.all():
            return self, np.zeros(0, dtype=complex)
        return self._part(kept), self._part(~kept).poles

    def _part(self, states: Bools) -> Impedance:
        B, C, Bu, K = (vector[states] for vector in (self.B, self.C, self.Bu, self.K))
        return Impedance(self.A[np.ix_(states, states)], B, C, Bu, K, self.feed, self.delay)

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values, for `from_dict`."""
        return {key.name: np.asarray(getattr(self, key.name)).tolist() for key in fields(self)}

    @classmethod
    def from_dict(cls, plain: dict[str, Any]) -> Impedance:
        """Undo `to_dict`."""
        A, B, C, Bu, K = (np.array(plain[key], dtype=float) for key in ("A", "B", "C", "Bu", "K"))
        return cls(A, B, C, Bu, K, plain["feed"], plain["delay"])


def slowest_first(poles: Floats | Complexes) -> Complexes:
    """Sort poles by their size."""
    return poles.astype(complex)[np.lexsort((poles.imag, np.abs(poles)))]


def grows(poles: Floats | Complexes) -> Bools:
    """Which poles, in 1/s, lie to the right of the imaginary axis by more than rounding."""
    return poles.real > 1e-7 * (1 + np.abs(poles))


def least_damping(poles: Floats | Complexes) -> Floats:
    """The least damping ratio along the last axis. A pole at 0 does not swing, and counts as 1."""
    size = np.abs(poles)
    moving = size > 1e-12 * size.max(axis=-1, keepdims=True)
    ratios: Floats = np.divide(-poles.real, size, out=np.ones(size.shape), where=moving).min(-1)
    return ratios


def _spread(drives: Bools, reached: Bools) -> Bools:
    while not reached.all() and ((more := reached | drives @ reached) != reached).any():
        reached = more
    return reached
