"""A source's small-signal output impedance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mosaik_passive_dc.arrays import Floats

#: A controller that samples with period T and acts one period later is a delay of this many T.
DELAY_IN_PERIODS = 1.5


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

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values, for `from_dict`."""
        return {key: np.asarray(value).tolist() for key, value in vars(self).items()}

    @classmethod
    def from_dict(cls, plain: dict[str, Any]) -> Impedance:
        """Undo `to_dict`."""
        A, B, C, Bu, K = (np.array(plain[key], dtype=float) for key in ("A", "B", "C", "Bu", "K"))
        return cls(A, B, C, Bu, K, plain["feed"], plain["delay"])
