"""The largest power of each load that the windows cover."""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats, Ints
from mosaik_passive_dc.control.frequency.margin import port_of
from mosaik_passive_dc.control.rounding import rounded
from mosaik_passive_dc.verdict.windows.advice import LONGEST, needed_tau
from mosaik_passive_dc.verdict.windows.cover import Point

#: Up to this many buses, a covered power is found with the load flow that it causes.
_FLOW_BUSES = 40
#: Where the DGUs are this much softer than elsewhere in the scenario, limits hold them all.
_HELD = 0.01


def covered_power(
    points: Collection[Point], least: Floats, greatest: Floats
) -> dict[str, float | None]:
    """W: for each power load, the most that the windows cover at all of these equilibria.

    The other loads stay as they are. Those that clash already are left to their own advice.
    """
    stiffest = max(points, key=lambda point: point.sources.stiffness)
    layout = stiffest.circuit.layout
    excused = greatest < needed_tau(layout, least, greatest)
    limits = np.full(len(layout.load_bus), np.inf)
    for point in points:
        fed = ~point.topology.unfed[layout.load_bus]
        loads = np.flatnonzero((point.circuit.power > 0) & fed)
        if not len(loads) or point.sources.stiffness < _HELD * stiffest.sources.stiffness:
            continue
        found: Floats = np.zeros(len(loads))
        if not point.sources.hopeless and math.isfinite(point.topology.least):
            search = _by_load_flow if layout.size <= _FLOW_BUSES else _by_estimate
            found = search(point, loads, excused & (point.conductance < 0))
        limits[loads] = np.minimum(limits[loads], found)
    loads = np.flatnonzero(np.isfinite(limits))
    values, places = np.unique(limits[loads].astype(np.float32), return_inverse=True)
    watts = [rounded(0.9999 * value, up=False) or None for value in values.tolist()]
    return {
        layout.load_name(k): watts[place] for k, place in zip(loads.tolist(), places, strict=True)
    }


def _sags(point: Point) -> Floats:
    """V: how far each bus may sag before a DGU on it meets its max_current."""
    sags, bus = np.full(len(point.voltages), np.inf), point.circuit.layout.dgu_bus
    for k in np.flatnonzero(np.isfinite(point.headroom)).tolist():
        if (port := port_of(point.sources.impedances[k])) and port.conductance > 0:
            sags[bus[k]] = min(sags[bus[k]], point.headroom[k] / port.conductance)
    return sags


def _by_load_flow(point: Point, loads: Ints, excused: Bools) -> Floats:
    """Bisect for all loads at once. Each trial is a load flow, with the DGUs linear."""
    circuit, layout, sinks = point.circuit, point.circuit.layout, point.circuit.sinks
    each, bus, one = np.arange(len(loads)), layout.load_bus[loads], np.eye(layout.size)
    across = one[point.topology.ends[0]] - one[point.topology.ends[1]]
    # One siemens holds what no DGU feeds where it is.
    held = point.topology.unfed * (1 - np.minimum(point.conductance, 0))
    fixed = np.diag(point.sources.conductance + held) + across.T * point.topology.siemens @ across

    def leaving(v: Floats) -> Floats:
        drawn: Floats = sinks.drawn(v.T[sinks.bus]).T @ one[sinks.bus]
        leaving: Floats = v @ fixed + v * circuit.shunt + drawn
        return leaving

    fed, unlimited = leaving(point.voltages[None, :]), point.voltages - _sags(point)
    lowest, needed = layout.min_voltage[loads], ~excused | (one[bus] > 0)

    def trial(power: Floats, v: Floats) -> tuple[Bools, Floats]:
        extra, alive = power - circuit.power[loads], np.ones(len(loads), dtype=bool)
        for _ in range(12):  # From above, Newton's method descends to the high-voltage point.
            own = np.maximum(v[each, bus], lowest)
            conductance = circuit.incremental(v.T).T - one[bus] * (extra / own**2)[:, None]
            miss = leaving(v) - fed + one[bus] * (extra / own)[:, None]
            matrices = fixed + (conductance + 1e-12)[:, :, None] * one
            step, rise = np.linalg.solve(matrices, np.stack([miss, 1 + 0 * v], axis=2)).T
            alive &= (rise > 0).all(axis=0) & (v[each, bus] - step.T[each, bus] > lowest)
            v = v - alive[:, None] * step.T
            if (settled := np.abs(step).max(axis=0) < 1e-6 * own)[alive].all():
                break
        lows, highs = point.sources.bounds(conductance, layout.capacitance)
        low = lows.max(axis=1, where=needed, initial=point.topology.least)
        overlap = low <= highs.min(axis=1, where=needed, initial=LONGEST)
        return alive & settled & overlap & (v >= unlimited).all(axis=1), v

    collapsed = (point.voltages[bus] <= lowest).any()
    start = np.maximum(point.voltages, 4 * lowest.max() * collapsed * ~point.topology.unfed)
    voltages = np.tile(start, (len(loads), 1))
    stiffness = point.sources.stiffness + circuit.shunt.sum()
    high = np.full(len(loads), stiffness * start.max() ** 2 + np.abs(circuit.power).sum())
    low, found = 1e-8 * high, np.zeros(len(loads))
    for _ in range(15):
        middle = np.sqrt(low * high)
        try:
            covered, v = trial(middle, voltages)
        except np.linalg.LinAlgError:
            break
        low, high = np.where(covered, middle, low), np.where(covered, high, middle)
        voltages[covered], found[covered] = v[covered], middle[covered]
    return found


def _floors(point: Point) -> Floats:
    """S: the least conductance of each bus, with a row for each of some τ that suit the lines."""
    capacitance = point.circuit.layout.capacitance
    shortest = min(max(point.topology.least, 1e-12), LONGEST)
    least, greatest = point.sources.bounds(point.conductance, capacitance)
    starts = np.unique(least[(least > shortest) & (least <= greatest) & (least < LONGEST)])[-5:]
    taus = np.geomspace(max(shortest, 1e-6), max(shortest, 10.0), 24)
    taus = np.concatenate([[shortest, LONGEST], starts, taus]) * (1 + 1e-9)
    return point.sources.floors(taus, capacitance)


def _by_estimate(point: Point, loads: Ints, excused: Bools) -> Floats:
    """In one solve: a bus is taken to sag as if every power load rose with its own."""
    circuit, layout, topology = point.circuit, point.circuit.layout, point.topology
    bus, floors = layout.load_bus[loads], _floors(point)
    suits = ((point.conductance >= floors) | excused).all(axis=1)
    shunt = np.where(topology.unfed, 1.0, point.sources.conductance + point.conductance)
    drawn = (np.bincount(bus, minlength=layout.size) > 0).astype(float)
    try:
        rise = topology.solver(shunt, topology.siemens)(drawn)
    except np.linalg.LinAlgError:
        rise = 0 * drawn
    ohms, volts, power = rise[bus], point.voltages[bus], circuit.power[loads]
    if not suits.any() or ohms.min() <= 0 or (volts <= layout.min_voltage[loads]).any():
        return np.zeros(len(bus))
    # The load is covered up to P/V² = `slope`. Half of 1/R keeps it clear of voltage collapse.
    now = power / volts**2
    slope = now + point.conductance[bus] - floors[suits].min(axis=0)[bus]
    slope = slope.clip(0, np.maximum(now, 0.5 / ohms))
    sagged = volts * np.minimum((1 + ohms * now) / (1 + ohms * slope), 1)
    limits = np.where(slope >= now, np.maximum(slope * sagged**2, power), slope * sagged**2)
    # Each load may draw so many amperes more before the first DGU meets its max_current.
    amperes = (_sags(point)[rise > 0] / rise[rise > 0]).min()
    covered: Floats = np.minimum(limits, power + amperes * sagged / (1 + ohms * now))
    return covered
