"""The sources' stage equations, with their slopes frozen: one Newton correction, and its port."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.dynamics.exchange.collocation import BLOCKS, MODES, RATES, SLOPE, STAGES
from mosaik_passive_dc.dynamics.exchange.messages import Packed, pack
from mosaik_passive_dc.dynamics.sources.newton.slopes import Slopes

_KEPT_LENGTHS = 16


class _Resolvent(NamedTuple):
    """For one step length and each source. States are listed stage after stage."""

    #: From a residual to the correction of the states.
    inverse: Floats
    #: From the output currents to the states.
    response: Floats
    Z: Packed
    watched_Z: Packed


class LinearStep(NamedTuple):
    """A step's states, as (sources, stages, states), as an affine function of the currents."""

    #: The states, and the change of the voltage in V, if the output currents were 0.
    unloaded: Floats
    e: Floats
    resolvent: _Resolvent
    #: A: the stage currents that it was solved for.
    currents: Floats

    def states(self, currents: Floats) -> Floats:
        """For these stage currents."""
        return self.unloaded + _apply(self.resolvent.response, currents)


class Linearised:
    """`watched` lists the states that the network watches, with None for any other signal."""

    def __init__(self, slopes: Slopes, watched: Sequence[int | None]) -> None:
        self.slopes, self.watched = slopes, watched
        self._resolvent = functools.lru_cache(maxsize=_KEPT_LENGTHS)(self._resolve)

    def _resolve(self, seconds: float) -> _Resolvent:
        J, b, C = self.slopes
        count, size = b.shape
        inverse = np.linalg.inv(RATES[:, None, None] / seconds * np.eye(size) - J[:, None])
        response = (inverse @ b[:, None, :, None])[..., 0]
        Z = -(response @ C[..., None])[..., 0]
        watched_Z = np.zeros((count, len(self.watched), MODES), dtype=complex)
        for row, state in enumerate(self.watched):
            if state is not None:
                watched_Z[:, row] = -response[..., state]
        blocks = np.tensordot(inverse, BLOCKS, (1, 0)).real.transpose(0, 3, 1, 4, 2)
        by_current = np.tensordot(response, BLOCKS, (1, 0)).real.swapaxes(1, 2)
        return _Resolvent(
            blocks.reshape(count, STAGES * size, -1),
            by_current.reshape(count, STAGES * size, -1),
            pack(Z.view(float)),
            pack(watched_Z.view(float)),
        )

    def correction(self, seconds: float, changes: Floats, drift: Floats) -> Floats:
        """One Newton step from these changes of state, at which x' is `drift`."""
        residual = drift - SLOPE.T @ changes / seconds
        return _apply(self._resolvent(seconds).inverse, residual)

    def through(
        self, seconds: float, states: Floats, rise: Floats, currents: Floats, correction: Floats
    ) -> LinearStep:
        """The step that has these states, plus the correction, at these currents.

        `rise` is the change of the voltage before the correction.
        """
        resolvent = self._resolvent(seconds)
        move = correction - _apply(resolvent.response, currents)
        e = rise + np.vecdot(move, self.slopes.C[:, None])
        return LinearStep(states + move, e, resolvent, currents)


def _apply(matrices: Floats, values: Floats) -> Floats:
    """Multiply each source's values, stage after stage, by its matrix."""
    product: Floats = matrices @ values.reshape(len(values), -1, 1)
    return product.reshape(len(values), STAGES, -1)
