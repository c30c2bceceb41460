"""A source's small-signal output impedance."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mosaik_passive_dc.arrays import Bools, Complexes, Floats
from mosaik_passive_dc.control.frequency.response import FrequencyResponse, LoopResponse
from mosaik_passive_dc.control.frequency.sampling import SampledLoop

#: A controller that samples with period T and acts one period later is a delay of this many T.
DELAY_IN_PERIODS = 1.5
_PADE_STATES = 6
#: A real part below this part of a pole's size, or below so many 1/s, may be rounding.
_GROWTH_NOISE = 1e-7
#: A pole below this part of the fastest is at 0.
_AT_ZERO = 1e-12

T = TypeVar("T")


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
    def closed_B(self) -> Floats:
        """B with the loop closed and no delay."""
        return self.B - self.Bu * self.feed

    @property
    def elastance(self) -> float:
        """1/F: how fast the voltage begins to fall for each ampere more, without the delay."""
        return float(self.C @ self.closed_B)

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
            return self.closed, self.closed_B, self.C
        order = np.arange(_PADE_STATES)
        into = np.sqrt((2 * order + 1) / self.delay)
        out = into * (-1.0) ** order
        inner = -np.where(order[:, None] >= order, np.outer(into, into), np.outer(out, out))
        A = np.block([[self.A, np.outer(self.Bu, out)], [np.outer(into, self.K), inner]])
        return A, np.append(self.B, -into * self.feed), np.append(self.C, np.zeros(_PADE_STATES))

    def response(self, omega: ArrayLike) -> Complexes:
        """Ω: Z(jω) with the exact delay, for ω in rad/s. It is NaN at a pole."""
        flat = np.asarray(omega, dtype=float).ravel()
        system = FrequencyResponse(self.closed, np.column_stack([self.closed_B, self.Bu]))
        with np.errstate(divide="ignore", invalid="ignore"):
            # The port's input is the current −i_out, and its output is v.
            v, u = system.at(flat, np.array([self.C, self.K]))
            loop = LoopResponse(v[0], v[1], u[0] - self.feed, u[1])
            Z = loop.closed(np.expm1(-1j * flat * self.delay))
        return np.where(np.isfinite(Z), Z, np.nan).reshape(np.shape(omega))

    def split(self) -> tuple[Impedance, Complexes]:
        """The part that is controllable and observable at the port, and the poles of the rest.

        Only zero entries count, such as those of a frozen integrator or a state of charge.
        """
        drives = (self.A != 0) | ((self.Bu != 0)[:, None] & (self.K != 0))
        controllable = _reachable(drives, (self.B != 0) | (self.Bu * self.feed != 0))
        observable = _reachable(drives.T, self.C != 0)
        kept = controllable & observable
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


def kept_with_impedance(work: Callable[[Impedance], T]) -> Callable[[Impedance], T]:
    """Cache a function's result for as long as its impedance exists, and no longer."""

    @functools.wraps(work)
    def cached(impedance: Impedance) -> T:
        kept = vars(impedance).setdefault("_results", {})
        if work.__qualname__ not in kept:
            kept[work.__qualname__] = work(impedance)
        result: T = kept[work.__qualname__]
        return result

    return cached


def slowest_first(poles: Floats | Complexes) -> Complexes:
    """Sort poles by their size."""
    return poles.astype(complex)[np.lexsort((poles.imag, np.abs(poles)))]


def grows(poles: Floats | Complexes) -> Bools:
    """Which poles, in 1/s, lie to the right of the imaginary axis by more than rounding."""
    return poles.real > _GROWTH_NOISE * (1 + np.abs(poles))


def least_damping(poles: Floats | Complexes) -> Floats:
    """The least damping ratio along the last axis. A pole at 0 does not swing, and counts as 1."""
    size = np.abs(poles)
    moving = size > _AT_ZERO * size.max(axis=-1, keepdims=True)
    ratios: Floats = np.divide(-poles.real, size, out=np.ones(size.shape), where=moving).min(-1)
    return ratios


def _reachable(drives: Bools, reached: Bools) -> Bools:
    """The states that `reached` ones lead to. `drives[i, j]` is whether state j drives state i."""
    while not reached.all():
        more = reached | drives @ reached
        if (more == reached).all():
            break
        reached = more
    return reached
