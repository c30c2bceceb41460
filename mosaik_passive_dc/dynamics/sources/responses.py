"""How a set of DGUs responds over one step, as matrices."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.dynamics.exchange.collocation import (
    CONSTANT,
    FROM_MODES,
    MODES,
    RATES,
    STAGES,
    TO_MODES,
)
from mosaik_passive_dc.dynamics.sources.closed_loop import Regime

#: For each stage, from the three phasors to: the response to a constant, then to each stage.
_WEIGHTS = FROM_MODES.T[:, None, :] * np.vstack([CONSTANT, -TO_MODES])


class Response(NamedTuple):
    """Matrices that act on each DGU's column (state, setpoint, limit, stage currents)."""

    #: To the state, stage by stage.
    states: Floats
    #: To e for the voltage and then for the command K x; the stage currents play no part.
    free: Floats
    #: The phasor impedances from the current to the voltage, and to the command.
    Z: list[float]
    guard_Z: list[float]


class Responses:
    """Computes and keeps the responses of DGUs whose states all have the same size."""

    def __init__(self, regimes: Sequence[Regime], guarded: bool) -> None:
        distinct = {regime: k for k, regime in enumerate(dict.fromkeys(regimes))}
        self._kinds = np.array([distinct[regime] for regime in regimes])
        self._J = np.array([regime.J for regime in distinct])[:, None]
        self._sources = np.array(
            [np.column_stack([each.J, each.forcing, each.node.B]) for each in distinct]
        )[:, None]
        seen = np.array([[regime.node.C[0], regime.gains] for regime in distinct])
        #: For each DGU, the rows that give its voltage and its command from its state.
        self.observed: Floats = seen[self._kinds]
        self._seen = seen[:, None, : 1 + guarded]
        states = self._J.shape[-1]
        self._rates = RATES[:, None, None] * np.eye(states)
        self._held = np.eye(states, states + 2 + STAGES)
        self.over = functools.lru_cache(maxsize=max(8, min(128, 50_000 // len(regimes))))(
            self._compute
        )

    def _compute(self, seconds: float) -> Response:
        kinds, states = len(self._J), self._J.shape[-1]
        phasors = np.linalg.solve(self._rates / seconds - self._J, self._sources)
        own = _WEIGHTS[:, 0] @ phasors[..., :-1].reshape(kinds, MODES, -1)
        loaded = _WEIGHTS[:, 1:] @ phasors[:, None, :, :, -1]
        changes = np.concatenate(
            [own.real.reshape(kinds, STAGES, states, -1), loaded.real.swapaxes(2, 3)], axis=3
        )
        free = (self._seen @ changes).swapaxes(1, 2).reshape(kinds, -1, changes.shape[-1]).copy()
        free[..., -STAGES:] = 0.0
        Z = (self._seen @ phasors[..., -1:])[self._kinds, :, :, 0]
        stages = (changes + self._held).reshape(kinds, STAGES * states, -1)
        if kinds > 1:  # A single kind is broadcast instead.
            stages, free = stages[self._kinds], free[self._kinds]
        flat = [Z[..., k].ravel().copy().view(float).tolist() for k in range(Z.shape[-1])]
        return Response(stages, free, flat[0], flat[-1])


_IN_USE: weakref.WeakValueDictionary[Hashable, Responses] = weakref.WeakValueDictionary()


def shared_responses(regimes: Sequence[Regime], guarded: bool) -> Responses:
    """Identical DGUs share their matrices, also when each has a simulator of its own."""
    key = tuple(regimes), guarded
    return _IN_USE.get(key) or _IN_USE.setdefault(key, Responses(regimes, guarded))
