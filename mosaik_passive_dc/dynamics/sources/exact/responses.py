"""How a set of linear DGUs responds over one step, as matrices."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.devices.device import OUTPUT, Regime
from mosaik_passive_dc.dynamics.exchange.collocation import (
    CONSTANT,
    FROM_MODES,
    MODES,
    RATES,
    STAGES,
    TO_MODES,
)
from mosaik_passive_dc.dynamics.exchange.messages import Packed, pack

#: For each stage, from the three phasors to: the response to a constant, then to each stage.
_WEIGHTS = FROM_MODES.T[:, None, :] * np.vstack([CONSTANT, TO_MODES])


class Response(NamedTuple):
    """A step's matrices, for `apply`."""

    #: From (state, setpoint, limit, stage currents) to the state, stage by stage.
    states: Floats
    #: From a DGU's column to e for the voltage, and then for the watched signals.
    free: Floats
    Z: Packed
    watched_Z: Packed


def apply(matrices: Floats, columns: Floats) -> Floats:
    """Multiply each DGU's column, or columns, by its own matrix or by the one that all share."""
    if len(matrices) == 1:
        flat: Floats = columns.reshape(-1, columns.shape[-1]).dot(matrices[0])  # No slow batch.
        return flat.reshape(*columns.shape[:-1], -1)
    if columns.ndim == 3:
        return columns @ matrices
    return (columns[:, None] @ matrices)[:, 0]


class Responses:
    """Computes and keeps the responses of DGUs whose states all have the same size."""

    def __init__(self, regimes: Sequence[Regime], watched: int) -> None:
        distinct = {regime: k for k, regime in enumerate(dict.fromkeys(regimes))}
        self._kinds = np.array([distinct[regime] for regime in regimes])
        self._matrix = np.array([regime.matrix for regime in distinct])[:, None]
        signals = np.array([regime.signals for regime in distinct])
        #: From each DGU's column to all of its signals, for `apply`.
        self.signals = self._for_each(signals)
        #: For each DGU and watched signal: whether it follows the output current at once.
        self.jumps = signals[self._kinds, 1 : 1 + watched, OUTPUT] != 0
        self._seen = signals[:, : 1 + watched]
        size = self._matrix.shape[2]
        self._rates = RATES[:, None, None] * np.eye(size)
        self._held = np.eye(size, size + 2 + STAGES)
        self.over = functools.lru_cache(maxsize=max(8, min(128, 30_000 // len(regimes))))(
            self._compute
        )

    def _for_each(self, matrices: Floats) -> Floats:
        transposed = matrices.swapaxes(1, 2)
        return transposed.copy() if len(matrices) == 1 else transposed[self._kinds]

    def _compute(self, seconds: float) -> Response:
        kinds, _, size, _ = self._matrix.shape
        phasors = np.linalg.solve(self._rates / seconds - self._matrix[..., :size], self._matrix)
        own = _WEIGHTS[:, 0] @ phasors[..., :OUTPUT].reshape(kinds, MODES, -1)
        own = own.real.reshape(kinds, STAGES, size, -1)
        loaded = _WEIGHTS[:, 1:] @ phasors[:, None, :, :, OUTPUT]
        stages = np.concatenate([own, loaded.real.swapaxes(2, 3)], axis=3) + self._held

        seen, by_state = self._seen, self._seen[:, None, :, :size]
        free = np.zeros((kinds, seen.shape[1], 1 + STAGES, size + 3))
        free[:, :, 1:, :OUTPUT] = (by_state @ own).swapaxes(1, 2)
        free[:, 1:, :, :OUTPUT] += seen[:, 1:, None, :OUTPUT]
        free[:, 1:, 0, OUTPUT] = seen[:, 1:, OUTPUT]
        gain = (by_state @ phasors[..., OUTPUT:])[..., 0].swapaxes(1, 2) + seen[..., OUTPUT:]
        Z = np.ascontiguousarray(-gain[self._kinds]).view(float)
        return Response(
            self._for_each(stages.reshape(kinds, STAGES * size, -1)),
            self._for_each(free.reshape(kinds, -1, size + 3)[:, 1:]),
            pack(Z[:, 0]),
            pack(Z[:, 1:]),
        )


_IN_USE: weakref.WeakValueDictionary[Hashable, Responses] = weakref.WeakValueDictionary()


def shared_responses(regimes: Sequence[Regime], watched: int) -> Responses:
    """Identical DGUs share their matrices, also when each has a simulator of its own."""
    key = tuple(regimes), watched
    return _IN_USE.get(key) or _IN_USE.setdefault(key, Responses(regimes, watched))
