"""The short form of sampling that a run uses, and how far it is from the exactly sampled loop."""

from __future__ import annotations

import numpy as np
from scipy.linalg import expm

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.frequency.impedance import (
    DELAY_IN_PERIODS,
    Impedance,
    kept_with_impedance,
)
from mosaik_passive_dc.control.frequency.sampling import SampledLoop
from mosaik_passive_dc.devices.delay import FIRST, SECOND, ZERO

#: The responses are compared over 2¹⁰ periods, which is well past the dip after a load step.
_DOUBLINGS = 10


@kept_with_impedance
def pade_error(source: Impedance) -> float:
    """For a stable source alone: the voltage's error after a load step, over its largest change."""
    period, size = source.delay / DELAY_IN_PERIODS, len(source.A)
    # Both loops start at rest under a load of 1 A, which is then switched off.
    settled = np.linalg.solve(source.closed, source.closed_B)
    start = np.append(settled, source.K @ settled + source.feed)
    loop = SampledLoop(source.A, source.Bu[:, None], source.C[None, :])
    exact = source.C @ _powers(loop.transition(source.K[None, :], period), start)[:size]

    # The last two states are those of the Padé form, and time is counted in periods.
    rates = np.zeros((size + 2, size + 2))
    rates[:size] = period * np.column_stack([source.A, source.Bu, ZERO * source.Bu])
    rates[size, -1] = 1.0
    rates[-1] = np.append(source.K, [-1.0, -FIRST]) / SECOND
    with np.errstate(over="ignore", invalid="ignore"):  # The short form may be unstable.
        short = source.C @ _powers(expm(rates), np.append(start, 0.0))[:size]
        error = float(np.abs(short - exact).max() / np.abs(exact - exact[0]).max())
    # An overflow gives NaN, which counts as wholly wrong too.
    return error if error < 1 else 1.0


def _powers(transition: Floats, start: Floats) -> Floats:
    """The state after 0, 1, 2, ... periods, as columns."""
    states = start[:, None]
    for _ in range(_DOUBLINGS):
        states, transition = np.hstack([states, transition @ states]), transition @ transition
    return states
