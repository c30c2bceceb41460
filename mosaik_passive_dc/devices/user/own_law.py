"""A user's own law, as a DGU holds it."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats, Signal
from mosaik_passive_dc.devices.laws.law import ArrayLaw, Law, Measurements
from mosaik_passive_dc.devices.user.calls import Arguments, CheckedCalls

#: An excess below this part of the voltage is rounding. A law gets 0, which it may test for.
_ROUNDING = 1e-12
#: `at_rest` moves each state by this part of its size for a finite difference.
_PROBE = 1e-6


def _inputs(arguments: Arguments) -> dict[str, float]:
    m, *rest = arguments
    return {**m._asdict(), **dict(zip(["excess"], rest, strict=False))}


class OwnLaw(ArrayLaw):
    """One `Law` on one DGU."""

    def __init__(self, law: Law) -> None:
        self._calls = CheckedCalls(law, _inputs)
        self.states = self._calls.states

    @property
    def shown_states(self) -> Sequence[str]:
        return self.states

    def command(self, x: Floats, m: Measurements) -> Floats:
        return self._calls.each("command", _points(x, m), ()).reshape(np.shape(m.v))

    def derivative(self, x: Floats, m: Measurements, excess: Signal) -> Floats:
        excess = np.where(np.abs(excess) > _ROUNDING * (1 + np.abs(m.v)), excess, 0.0)
        points = zip(_points(x, m), excess.ravel().tolist(), strict=True)
        calls = [(state, measured, volts) for (state, measured), volts in points]
        return self._calls.each("derivative", calls, (len(x),)).reshape(x.shape)

    def at_rest(self, m: Measurements, u: Floats, limited: Bools) -> list[Floats]:
        """The user's guess, moved as little as it takes to command u, and to rest at a limit.

        Far from u a limit would act, and hide the law from the search for the operating point.
        """

        def excess(x: Floats) -> Floats:
            return u - self.command(x, m)

        x = self._calls.each("guess", [(float(m.setpoint[0]),)], (len(self.states),))
        if len(x):
            x = _newton_step(excess, x)
        if len(x) and limited.any():
            x = _newton_step(lambda x: self.derivative(x, m, excess(x))[:, 0], x)
        return list(x)


def _newton_step(residual: Callable[[Floats], Floats], x: Floats) -> Floats:
    """The shortest step from the column x towards residual(x) = 0."""
    here, probes = residual(x), np.diag(_PROBE * np.maximum(np.abs(x[:, 0]), 1.0))
    slopes = (
        np.array([residual(x + probe[:, None]) - here for probe in probes]).T / probes.diagonal()
    )
    return x - np.linalg.lstsq(slopes, here[:, None])[0]


def _points(x: Floats, m: Measurements) -> list[Arguments]:
    """(x, m) at each point, with plain numbers in m."""
    count = np.size(m.v)
    readings = np.empty((len(m), count))
    for row, signal in zip(readings, m, strict=True):
        row[:] = np.ravel(signal)
    states = x.reshape(len(x), count).T.copy()
    return list(zip(states, map(Measurements._make, readings.T.tolist()), strict=True))
