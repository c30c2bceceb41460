"""Where the windows clash, and what mends it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.frequency.impedance import DELAY_IN_PERIODS, Impedance, grows
from mosaik_passive_dc.control.frequency.margin import port_of
from mosaik_passive_dc.control.frequency.sampling import SampledLoop
from mosaik_passive_dc.control.rounding import rounded, with_unit
from mosaik_passive_dc.nodal.circuit import Layout
from mosaik_passive_dc.verdict.windows.cover import Buses, line_bounds
from mosaik_passive_dc.verdict.windows.labels import Labels

_MOST_TEXTS = 10
#: s: a τ this long stands for passivity.
LONGEST = 1e6


class Advice(NamedTuple):
    """Who clashes, what to do about it, and the farads to add by bus."""

    clashes: list[str]
    steps: list[str]
    capacitance: dict[str, float]


def advise(
    labels: Labels,
    buses: Buses,
    conductance: Floats,
    hopeless: Mapping[str, Impedance],
    *,
    high_voltage: bool,
) -> Advice:
    """The least capacitance in all that makes the windows overlap, or what stands in its way.

    `hopeless` are the sources, by name, to which no capacitance gives a window.
    """
    layout, lines = labels.layout, line_bounds(labels.layout)
    obstacles = [_obstacle(*each) for each in list(hopeless.items())[:_MOST_TEXTS]] + [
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
        amount = "up to " * (rest[0] != rest[-1]) + with_unit(rest[0], "F")
        steps[_MOST_TEXTS - 1 :] = [
            f"add {amount} at each of {len(rest)} more buses (add_capacitance, in the JSON)"
        ]
    return Advice(_clashes(labels, least, greatest), steps, farads)


def _obstacle(name: str, source: Impedance) -> tuple[str, str]:
    """Why a source has no window at any capacitance, and the remedy."""
    none, continuous = f"{name}: no window at any capacitance", replace(source, delay=0.0)
    if grows(continuous.poles).any():
        return f"{none}, as it is unstable by itself", f"give {name} gains that make it stable"
    if source.C @ (source.B - source.Bu * source.feed) <= 0:
        return (
            f"{none}, as its voltage does not fall at once when it gives more current",
            f"give {name} a lower voltage_bandwidth, or a capacitor at its terminals",
        )
    if (ideal := port_of(continuous)) is None:
        return (
            f"{none}, as it is not stable at a fixed voltage",
            f"give {name} more droop (virtual_resistance), or less integral gain",
        )
    loop = SampledLoop(source.A, source.Bu[:, None], source.C[None, :])
    least = loop.least_rate(source.K[None, :], continuous.poles) or 0.0
    rate = max(least, DELAY_IN_PERIODS / source.delay)
    # With barely enough, the window would need a huge capacitor.
    tau = np.array([2 * ((ideal.margin.window or [0.0])[0] or 0.0)])
    best = ideal.margin.at(tau)[0]
    wanted = best - abs(best) - 1 / abs(source.C @ source.B)
    for _ in range(20):
        rate = rounded(1.2 * rate, up=True, digits=2)
        port = port_of(replace(source, delay=DELAY_IN_PERIODS / rate))
        if port is not None and port.margin.at(tau)[0] >= wanted:
            return (
                f"{none}, as it samples too slowly; the least rate at which it is stable alone "
                f"is {with_unit(least, 'Hz')}",
                f"raise the sample_rate of {name} to {with_unit(rate, 'Hz')}",
            )
    return (
        f"{none}, as it feeds its output current forward through a delay",
        f'give {name} controller = "passive"',
    )


def _clashes(labels: Labels, least: Floats, greatest: Floats) -> list[str]:
    lines, needed = line_bounds(labels.layout), needed_tau(labels.layout, least, greatest)
    if needed in lines:
        other = labels.line(int(lines.argmax()))
    else:
        other = labels.bus(int((least == needed).argmax()))
    clashing = np.flatnonzero((greatest < needed) | (least > greatest) | np.isinf(least))
    clashing = clashing[np.argsort(greatest[clashing], kind="stable")]
    texts = [
        f"{labels.bus(bus)}: no window with the capacitance that is there"
        + "; other gains may cost less than a capacitor" * bool(labels.layout.has_dgu[bus])
        if least[bus] > greatest[bus] or math.isinf(least[bus])
        else f"{labels.bus(bus)}: τ up to {with_unit(float(greatest[bus]), 's')}, against "
        f"{other}: τ from {with_unit(needed, 's')}"
        for bus in clashing[:_MOST_TEXTS].tolist()
    ]
    return texts + [f"and {len(clashing) - len(texts)} more buses"] * (len(clashing) > len(texts))


def needed_tau(layout: Layout, least: Floats, greatest: Floats) -> float:
    """s: the least τ that suits every element that has a window."""
    lows = np.append(least[least <= greatest], line_bounds(layout))
    return float(lows[np.isfinite(lows)].max(initial=0))


def _lacking(
    buses: Buses, conductance: Floats, capacitance: Floats, shortest: float, least: Floats
) -> Floats:
    """F: what each bus lacks at the τ where the sum is least. That sum is convex in τ."""

    def at(taus: Floats) -> Floats:
        return np.maximum(-(buses.spare(taus) + capacitance + taus[:, None] * conductance), 0)

    low = max(shortest * (1 + 1e-9), 1e-12)
    high = max(low, min(float(least.max()) * (1 + 1e-9), LONGEST))
    for _ in range(4):
        taus = np.geomspace(low, high, 25)
        best = int(at(taus).sum(axis=1).argmin())
        low, high = taus[max(best - 1, 0)], taus[min(best + 1, 24)]
    # The least is mostly where a bus's own window starts. Just short of that, it lacks a trifle.
    starts = least[(least >= low) & (least <= high)].max(initial=taus[best]) * (1 + 1e-9)
    lacking: Floats = at(np.array([starts]))[0]
    return lacking
