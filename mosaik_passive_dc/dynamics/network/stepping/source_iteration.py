"""The network's half of the Newton iteration with nonlinear sources: when it has converged.

Each round is one exchange, and so takes one tick of the step that it solves.
"""

from __future__ import annotations

import enum

import numpy as np

from mosaik_passive_dc.arrays import Floats

MOST_ROUNDS = 6
#: In tolerances: a round's move that counts as none, and what may be left after the last round.
_NEGLIGIBLE, _REMAINDER = 0.01, 0.05
#: The first round's move is the whole step, so the first rate is taken to be at least this.
_LEAST_FIRST_RATE = 0.1
#: A smooth step converges in so many rounds. Moves may still grow for one more.
_USUAL_ROUNDS = 2
_TINY = 1e-30


class Convergence(enum.Enum):
    """Where the iteration stands after a round."""

    PENDING = enum.auto()
    QUICK = enum.auto()
    #: It has converged, but so slowly that the step must hold a kink.
    SLOW = enum.auto()
    FAILED = enum.auto()


class SourceIteration:
    """The rounds of one step."""

    def __init__(self) -> None:
        self._rounds, self._move = 0, 0.0
        self._changes: Floats | float = 0.0

    def add_round(self, changes: Floats, weights: Floats) -> Convergence:
        """Take the signals' changes at the stages, and 1 over each signal's tolerance."""
        move = float((np.abs(changes - self._changes) * weights[:, None]).max())
        rate = move / (self._move or _TINY)
        self._changes, self._move = changes, move
        self._rounds += 1
        if self._rounds == 1:
            return Convergence.PENDING
        if self._rounds == 2:
            rate = max(rate, _LEAST_FIRST_RATE)
        # The moves fall like a geometric series, of which move·rate/(1 − rate) is left.
        if move < _NEGLIGIBLE or move * rate < _REMAINDER * (1 - rate):
            return Convergence.QUICK if self._rounds <= _USUAL_ROUNDS else Convergence.SLOW
        diverges = rate > 1 and self._rounds > _USUAL_ROUNDS + 1
        if diverges or self._rounds == MOST_ROUNDS:
            return Convergence.FAILED
        return Convergence.PENDING
