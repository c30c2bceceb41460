"""Ends a step where a signal crosses a bound, beyond which some device's equations change.

Each kind of threshold is a function that states its signals and their bounds. One locator finds
the first crossing on the collocation polynomial, also if the signal returns within the step. It
samples the step at 40 intervals, so it can miss an excursion that is shorter than one of them.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.devices.loads import Sinks
from mosaik_passive_dc.devices.protection.ranges import Ranges, edges_around
from mosaik_passive_dc.dynamics.exchange.collocation import NODES, extrapolation, interpolation
from mosaik_passive_dc.dynamics.exchange.quadrature import battery_energies
from mosaik_passive_dc.dynamics.network.network import Network, Step
from mosaik_passive_dc.dynamics.network.protection.fuses import Fuses

#: A step may pass a kink in a load's current by this many tolerances.
_KINK_OVERRUN = 10
#: The polynomial is sampled at these parts of the step, and then so again around the crossing.
_SAMPLES = np.linspace(0.0, 1.0, 41)
_SAMPLING = interpolation(_SAMPLES)
#: The step is ended where the signal has used this part of its overrun, so that it has crossed.
_CROSSED = 0.5
#: Rounding allows no finer part of a step.
_FINEST = 1e-11
#: A fuse's heat may pass 1 by this much.
_HEAT_OVERRUN = 1e-8
_AT_START = extrapolation(np.zeros(1))


class Thresholds(NamedTuple):
    """Signals over one step, each with the range in which the step's equations hold."""

    #: A row for each signal: its value at the start, and then at the stages.
    values: Floats
    low: Floats
    high: Floats
    #: How far each may pass its range without ending the step.
    overrun: Floats
    #: Whether the step is to end one tick earlier, which is just before the crossing.
    before: bool = False


def first_crossing(kinds: Iterable[Thresholds], origin: int, end: int) -> int | None:
    """The tick at which a step must end for a threshold, if that is before its planned end."""
    located = ((locate(each, end - origin), each.before) for each in kinds)
    ticks = [math.ceil(at * (end - origin)) - early for at, early in located if at is not None]
    tick = origin + min(ticks, default=end - origin)
    return tick if tick < end else None


def locate(thresholds: Thresholds, ticks: int) -> float | None:
    """The part of a step, to one of its ticks, at which a signal has just left its range."""
    values, low, high, overrun, _ = thresholds
    by_time = values.T.copy()  # NumPy reduces along the long axis much faster.
    least, most = by_time.min(axis=0), by_time.max(axis=0)
    reach = (most - least) / 2  # The polynomial goes no further than this beyond its points.
    near = np.flatnonzero(np.maximum(low - least, most - high) + reach > overrun)
    if not len(near):
        return None
    start, low, high, overrun = (each[near, None] for each in (by_time[0], low, high, overrun))
    changes = values[near, 1:] - start

    def worst_overrun(weights: Floats) -> Floats:
        at = start + changes @ weights
        worst: Floats = (np.maximum(low - at, at - high) / overrun).max(axis=0)
        return worst

    fractions, used = _SAMPLES, worst_overrun(_SAMPLING)
    if used.max() <= 1:
        return None
    while (spacing := fractions[1] - fractions[0]) * ticks > 1 and spacing > _FINEST:
        first = max(int((used > _CROSSED).argmax()), 1)
        fractions = fractions[first - 1] + _SAMPLES * (fractions[first] - fractions[first - 1])
        used = worst_overrun(interpolation(fractions))
    return float(fractions[(used > _CROSSED).argmax()])


def source_limits(
    network: Network, step: Step, tolerance: Floats, *, jumped: bool, skipped: bool
) -> Thresholds:
    """The ranges in which the sources' ports hold. `tolerance` is in V, for each bus.

    A signal that `jumped` at the start, or whose transient is `skipped`, has no use for its value
    before the step. It gets the one that its stages lead back to.
    """
    watch, values = network.ports.watch, step.watched
    if skipped or (jumped and len(watch.jumps)):
        values, rows = values.copy(), slice(None) if skipped else watch.jumps
        values[rows, :1] = values[rows, 1:] @ _AT_START
    buses = network.layout.dgu_bus[watch.owner[watch.bounded]]
    values, low, high = values[watch.bounded], watch.low, watch.high
    if (moves := network.ports.range_moves()) is None:
        return Thresholds(values, low, high, tolerance[buses])
    # A bound that is on a ramp stands still, if the ramp is taken off its signal.
    from_low, from_high = values - moves[..., None] * np.append(0.0, NODES)
    far = np.full(len(values), np.inf)
    return Thresholds(
        np.vstack([from_low, from_high]),
        np.append(low, -far),
        np.append(far, high),
        np.tile(tolerance[buses], 2),
    )


def in_ranges(network: Network, step: Step, ranges: Ranges, tolerance: Floats) -> Thresholds:
    """The ranges that diodes or the protection state for the network's voltages and currents."""
    start = ranges.probes.read(network.state)[:, None]
    values = np.concatenate([start, start + ranges.probes.read(step.changes)], axis=1)
    return Thresholds(values, ranges.low, ranges.high, ranges.allowed(tolerance.min()))


def fuse_heats(fuses: Fuses, step: Step) -> Thresholds:
    """The heat of each line with a trip_curve, which trips at 1."""
    heats = fuses.heat_over(step)
    low, high, overrun = np.outer([-np.inf, 1.0, _HEAT_OVERRUN], np.ones(len(heats)))
    return Thresholds(np.column_stack([fuses.heat, heats]), low, high, overrun)


def battery_reserves(network: Network, step: Step) -> Thresholds:
    """J: by how much each battery's charge falls, against what leaves it empty or full."""
    least, most, resolution, efficiency = network.ports.reserves()
    seconds = network.clock.seconds(step.end - step.origin)
    given, lost = battery_energies(battery_powers(network, step), seconds, efficiency)
    depleted = np.zeros((len(least), step.watched.shape[1]))
    depleted[:, 1:] = given + lost
    return Thresholds(depleted, least, most, resolution)


def battery_powers(network: Network, step: Step) -> Floats:
    """W: what each battery gives at the stages."""
    first = network.ports.reserving
    return step.watched[first, 1:] * step.watched[first + 1, 1:]


def _sinks_over(network: Network, step: Step) -> Sinks:
    """Those at a step's end, where a ramp has given them all the kinks that they have in it."""
    return network.circuit.sinks_after(network.clock.seconds(step.end - step.origin))


def load_kinks(network: Network, step: Step, tolerance: Floats) -> Thresholds:
    """The voltages between which each load's current keeps its formula.

    A bus without capacitance can jump across a kink, so no step could end there.
    """
    sinks = _sinks_over(network, step)
    held = network.layout.stores[sinks.bus]
    buses, kinks = sinks.bus[held], sinks.kinks[:, held, 0]
    start = network.state[buses]
    low, high = edges_around(start, kinks)
    values = np.column_stack([start, start[:, None] + step.changes[buses]])
    return Thresholds(values, low, high, _KINK_OVERRUN * tolerance[buses])


def passes_kink(network: Network, step: Step, tolerance: Floats) -> bool:
    """Whether any load is beyond a kink at a stage. This quick test precedes `load_kinks`."""
    if not len(network.circuit.sinks.loads):
        return False
    sinks = _sinks_over(network, step)
    margins = network.state[sinks.bus, None] - sinks.kinks
    beyond = -np.sign(margins) * (margins + step.changes[sinks.bus])
    return bool((beyond > _KINK_OVERRUN * tolerance[sinks.bus, None]).any())
