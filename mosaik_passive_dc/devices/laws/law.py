"""The interface of every control law, ours and users' alike."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mosaik_passive_dc.arrays import Bools, Floats, Signal


class Measurements(NamedTuple):
    """What a law reads."""

    #: A: in the inductor, as `I_filter[A]`.
    i: Signal
    #: V: at the terminals.
    v: Signal
    #: A: into the bus.
    i_out: Signal
    #: V.
    setpoint: Signal


class Law(abc.ABC):
    """A control law: u = command(x, m) and x' = derivative(x, m, excess).

    `m` has `i`, `v`, `i_out` and `setpoint`. The converter, its limits, its trip, its sampling and
    its battery stay the DGU's. The methods must depend on their arguments alone, since trial
    steps call them too.
    """

    #: The names of the entries of x. Each becomes a column. A law may have none.
    states: Sequence[str] = ()

    @abc.abstractmethod
    def command(self, x: Floats, m: Measurements) -> Signal:
        """V: u, as `U_set[V]`."""

    def derivative(self, x: Floats, m: Measurements, excess: Signal) -> Sequence[Signal] | Floats:
        """x'. `excess` is the u that acts less the command, in V, and 0 unless a limit acts."""
        return []

    def guess(self, setpoint: float) -> ArrayLike:
        """Optional: x near the operating point."""
        return np.zeros(len(self.states))


class ArrayLaw(Law):
    """A law as a DGU holds it: its methods act on arrays, entry by entry."""

    @property
    def linear(self) -> bool:
        """Whether u and x' are linear in all that they read, which allows exact steps."""
        return False

    @property
    def shown_states(self) -> Sequence[str]:
        """The names of the leading states that are recorded."""
        return ()

    @property
    def sampling_period(self) -> Signal | None:
        """s: None for a continuous law."""
        return None

    @abc.abstractmethod
    def at_rest(self, m: Measurements, u: Floats, limited: Bools) -> list[Floats]:
        """x, or an estimate of it, at rest at `m` under this u. `limited`: a limit holds it."""
