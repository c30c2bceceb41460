"""Where the windows clash, the capacitance that mends it, and the power that they cover."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats, Ints
from mosaik_passive_dc.control.rounding import rounded, with_unit
from mosaik_passive_dc.verdict.windows import Buses, Labels, Point, line_bounds

_MOST_TEXTS = 10
#: Up to this many buses, a covered power is found with the load flow that it causes.
_FLOW_BUSES = 40
#: s: a τ this long stands for passivity.
_LONGEST = 1e6


class Advice(NamedTuple):
    """Who clashes, what to do about it, and the farads to add by bus."""

    clashes: list[str]
    steps: list[str]
    capacitance: dict[str, float]


def advise(labels: Labels, buses: Buses, conductance: Floats, *, high_voltage: bool) -> Advice:
    """The least capacitance in all that makes the windows overlap, or why none does."""
    layout, lines = labels.layout, line_bounds(labels.layout)
    obstacles = [
        (
            f"{labels.bus(bus)}: no window at any capacitance, as a source there is not stable at "
            "a fixed voltage, or feeds its output current forward through a delay",
            f"give the source at {layout.buses[bus]} droop, lower gains or a faster controller",
        )
        for bus in buses.hopeless[:_MOST_TEXTS]
    ] + [
        (f"{name}: no window without resistance", f"give {name} its resistance")
        for name in map(labels.line, np.flatnonzero(np.isinf(lines))[:_MOST_TEXTS].tolist())
    ]
    if not high_voltage:
        clash = "an operating point is not the high-voltage one, which no capacitance mends"
        obstacles.append((clash, "lower the power loads, or raise the DGUs' limits"))
    if obstacles:
        return Advice([clash for clash, _ in obstacles], [step for _, step in obstacles], {})

    least, greatest = buses.bounds(conductance, layout.capacitance)
    lacking = _lacking(buses, conductance, layout.capacitance, float(lines.max(initial=0)), least)
    farads = {
        layout.buses[bus]: rounded(1.001 * float(lacking[bus]), up=True, digits=2)
        for bus in np.argsort(-lacking, kind="stable")[: (lacking > 0).sum()].tolist()
    }
    steps = [f"add {with_unit(value, 'F')} at {bus}" for bus, value in farads.items()]
    if len(steps) > _MOST_TEXTS:
        rest = list(farads.values())[_MOST_TEXTS - 1 :]
        steps[_MOST_TEXTS - 1 :] = [f"add {with_unit(rest[0], 'F')} at {len(rest)} more buses"]
        steps[-1] = steps[-1].replace("add", "add up to", rest[0] != rest[-1])
    return Advice(_clashes(labels, least, greatest), steps, farads)


def _clashes(labels: Labels, least: Floats, greatest: Floats) -> list[str]:
    lines, needed = line_bounds(labels.layout), _needed(labels, least, greatest)
    if needed in lines:
        other = labels.line(int(lines.argmax()))
    else:
        other = labels.bus(int((least == needed).argmax()))
    clashing = np.flatnonzero((greatest < needed) | (least > greatest) | np.isinf(least))
    clashing = clashing[np.argsort(greatest[clashing], kind="stable")]
    texts = [
        f"{labels.bus(bus)}: no window with the capacitance that is there"
        if least[bus] > greatest[bus] or math.isinf(least[bus])
        else f"{labels.bus(bus)}: τ up to {with_unit(float(greatest[bus]), 's')}, against "
        f"{other}: τ from {with_unit(needed, 's')}"
        for bus in clashing[:_MOST_TEXTS].tolist()
    ]
    return texts + [f"and {len(clashing) - len(texts)} more buses"] * (len(clashing) > len(texts))


def _needed(labels: Labels, least: Floats, greatest: Floats) -> float:
    """s: the least τ that suits every element that has a window."""
    lows = np.append(least[least <= greatest], line_bounds(labels.layout))
    return float(lows[np.isfinite(lows)].max(initial=0))


def _lacking(
    buses: Buses, conductance: Floats, capacitance: Floats, shortest: float, least: Floats
) -> Floats:
    """F: what each bus lacks at the τ where the sum is least. That sum is convex in τ."""

    def at(taus: Floats) -> Floats:
        return np.maximum(-(buses.spare(taus) + capacitance + taus[:, None] * conductance), 0)

    low = max(shortest * (1 + 1e-9), 1e-12)
    high = max(low, min(float(least.max()) * (1 + 1e-9), _LONGEST))
    for _ in range(4):
        taus = np.geomspace(low, high, 25)
        best = int(at(taus).sum(axis=1).argmin())
        low, high = taus[max(best - 1, 0)], taus[min(best + 1, 24)]
    # The least is mostly where a bus's own window starts. Just short of that, it lacks a trifle.
    starts = least[(least >= low) & (least <= high)].max(initial=taus[best]) * (1 + 1e-9)
    lacking: Floats = at(np.array([starts]))[0]
    return lacking


def covered_power(
    points: Iterable[Point], labels: Labels, least: Floats, greatest: Floats
) -> dict[str, float | None]:
    """W: for each power load, the most that the windows cover at all of these equilibria.

    The other loads stay as they are. Those that clash already are left to their own advice.
    """
    layout = labels.layout
    excused = greatest < _needed(labels, least, greatest)
    limits = np.full(len(layout.load_bus), np.inf)
    for point in points:
        fed = ~point.topology.unfed[layout.load_bus]
        loads = np.flatnonzero((point.circuit.power > 0) & fed)
        if not len(loads):
            continue
        found: Floats = np.zeros(len(loads))
        if not point.sources.hopeless:
            search = _by_load_flow if layout.size <= _FLOW_BUSES else _by_estimate
            found = search(point, loads, excused & (point.conductance < 0))
        limits[loads] = np.minimum(limits[loads], found)
    loads = np.flatnonzero(np.isfinite(limits))
    values, places = np.unique(limits[loads].astype(np.float32), return_inverse=True)
    watts = [rounded(0.9999 * value, up=False) or None for value in values.tolist()]
    return {
        layout.load_name(k): watts[place] for k, place in zip(loads.tolist(), places, strict=True)
    }


def _floors(point: Point, count: int) -> Floats:
    """S: the least conductance of each bus, with a row for each of some τ that suit the lines."""
    capacitance = point.circuit.layout.capacitance
    shortest = min(max(point.topology.least, 1e-12), _LONGEST)
    least, greatest = point.sources.bounds(point.conductance, capacitance)
    starts = np.unique(least[(least > shortest) & (least <= greatest) & (least < _LONGEST)])[-5:]
    taus = np.geomspace(max(shortest, 1e-6), max(shortest, 10.0), count)
    taus = np.concatenate([[shortest, _LONGEST], starts, taus]) * (1 + 1e-9)
    return point.sources.floors(taus, capacitance * math.isfinite(point.topology.least))


def _by_load_flow(point: Point, loads: Ints, excused: Bools) -> Floats:
    """Bisect for all loads at once. Each trial is a load flow, with the DGUs linear."""
    circuit, layout, sinks = point.circuit, point.circuit.layout, point.circuit.sinks
    each, bus, one = np.arange(len(loads)), layout.load_bus[loads], np.eye(layout.size)
    rows, columns, values = point.topology.entries
    # One siemens holds what no DGU feeds where it is.
    held = point.topology.unfed * (1 - np.minimum(point.conductance, 0))
    fixed = np.diag(point.sources.conductance + held)
    np.add.at(fixed, (rows, columns), values)

    def leaving(v: Floats) -> Floats:
        drawn: Floats = sinks.drawn(v.T[sinks.bus]).T @ one[sinks.bus]
        return v @ fixed + v * circuit.shunt + drawn

    fed, floors = leaving(point.voltages[None, :]), _floors(point, 400)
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
        suits = (conductance[:, None] >= floors) | ~needed[:, None]
        return alive & settled & suits.all(axis=2).any(axis=1), v

    collapsed = (point.voltages[bus] <= lowest).any()
    start = np.maximum(point.voltages, 4 * lowest.max() * collapsed * ~point.topology.unfed)
    voltages = np.tile(start, (len(loads), 1))
    stiffness = np.abs(point.sources.conductance).sum() + circuit.shunt.sum()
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


def _by_estimate(point: Point, loads: Ints, excused: Bools) -> Floats:
    """In one solve: a bus is taken to sag as if every power load rose with its own."""
    circuit, layout = point.circuit, point.circuit.layout
    bus, floors = layout.load_bus[loads], _floors(point, 24)
    suits = ((point.conductance >= floors) | excused).all(axis=1)
    shunt = point.sources.conductance + point.conductance
    try:
        rise = point.topology.solver(np.where(point.topology.unfed, 1.0, shunt))
        ohms = rise((np.bincount(bus, minlength=layout.size) > 0).astype(float))[bus]
    except np.linalg.LinAlgError:
        ohms = np.zeros(len(bus))
    volts, power = point.voltages[bus], circuit.power[loads]
    if not suits.any() or ohms.min() <= 0 or (volts <= layout.min_voltage[loads]).any():
        return np.zeros(len(bus))
    # The load is covered up to P/V² = `slope`. Half of 1/R keeps it clear of voltage collapse.
    now = power / volts**2
    slope = now + point.conductance[bus] - floors[suits].min(axis=0)[bus]
    slope = slope.clip(0, np.maximum(now, 0.5 / ohms))
    sagged = volts * np.minimum((1 + ohms * now) / (1 + ohms * slope), 1)
    limits: Floats = slope * sagged**2
    return np.where(slope >= now, np.maximum(limits, power), limits)
