"""How many quasi-static steps end an interval at rest, and when no step could resolve it."""

from __future__ import annotations

import numpy as np

from mosaik_passive_dc.arrays import Complexes, Floats
from mosaik_passive_dc.dynamics.exchange.collocation import remainder
from mosaik_passive_dc.dynamics.network.network import Network
from mosaik_passive_dc.dynamics.network.start import Point

#: In tolerances: what may be left wrong at the interval's end.
_ALLOWED_ERROR = 0.5
_MOST_STEPS = 6
#: The true transient decays at no less than this part of its modes' rates.
_SLOWEST = 0.7
#: A tick is too long for a mode that decays by the first number of time constants in it. A mode
#: that moves by less than the second in an interval stands still.
_GONE, _STILL = 2.0, 0.5
#: If ticks are too long, a drift to the operating point may take this part of the interval.
_BRIEF_DRIFT = 0.01


def part_left(modes: Complexes, seconds: float, count: int) -> Floats:
    """The most that so many equal steps leave wrong of each mode, from an amplitude of 1.

    That holds too if the steps are given up on the way, and the rest is resolved.
    """
    z = modes * seconds / count
    by_rule, in_truth = np.abs(remainder(z)), np.exp(_SLOWEST * np.minimum(z.real, 0.0))
    left: Floats = np.maximum(by_rule, in_truth) ** count + in_truth**count
    return left


def steps_needed(modes: Complexes, amplitudes: Floats, seconds: float, ticks: int) -> int | None:
    """The fewest that end an interval at rest. `amplitudes` by signal and mode are tolerances."""
    for count in range(1, min(_MOST_STEPS, ticks) + 1):
        if (amplitudes @ part_left(modes, seconds, count)).max() < _ALLOWED_ERROR:
            return count
    return None


def cannot_be_resolved(modes: Complexes, tick: float, seconds: float) -> bool:
    """Whether a tick of this many seconds outlasts every mode that moves within the interval."""
    return bool(((modes.real * tick < -_GONE) | (np.abs(modes) * seconds < _STILL)).all())


def drifts_briefly(network: Network, target: Point, seconds: float) -> bool:
    """Whether the currents that are out of balance soon charge the capacitors to the target."""
    sinks, goal = network.circuit.sinks, target.state[: network.layout.size]
    drawn = [sinks.drawn(each[sinks.bus, None]) for each in (goal, network.voltages)]
    amperes = np.abs(target.dgu_currents - network.dgu_currents).sum()
    amperes += np.abs(drawn[0] - drawn[1]).sum()
    charge = network.capacitance @ np.abs(goal - network.voltages)
    return bool(charge <= _BRIEF_DRIFT * seconds * amperes)
