"""Where the windows clash, and what mends it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.frequency.impedance import DELAY_IN_PERIODS, Impedance, grows
from mosaik_passive_dc.control.frequency.margin import port_of
from mosaik_passive_dc.control.frequency.sampling import SampledLoop
from mosaik_passive_dc.control.rounding import rounded, with_unit
from mosaik_passive_dc.nodal.layout import Layout
from mosaik_passive_dc.verdict.windows.buses import BusMargins
from mosaik_passive_dc.verdict.windows.labels import Labels

#: s: a τ this short stands for 0, and one this long for passivity.
SHORTEST_TAU, LONGEST_TAU = 1e-12, 1e6
#: This factor moves a τ from the start of a window to its inside.
JUST_OVER = 1 + 1e-9
#: No list of clashes or steps is longer than this.
_MOST_TEXTS = 10
#: A capacitance is raised by this factor before it is rounded up, so that it is surely enough.
_SAFETY = 1.001
#: Capacitance beyond so many times all that the grid has is no advice.
_MOST_ADDED = 30
#: Higher sample rates are tried in so many steps of this ratio.
_RATE_STEPS, _RATE_RATIO = 20, 1.2
#: The best τ is found in so many ever narrower scans of so many points.
_SCANS, _SCAN_POINTS = 4, 25


class Advice(NamedTuple):
    """Who clashes, what to do about it, and the farads to add by bus."""

    clashes: list[str]
    steps: list[str]
    capacitance: dict[str, float]


def advise(
    labels: Labels,
    margins: BusMargins,
    conductance: Floats,
    without_window: Mapping[str, Impedance],
    *,
    high_voltage: bool,
    installed: float,
) -> Advice:
    """The least capacitance in all that makes the windows overlap, or what stands in its way.

    `without_window` are the sources, by name, to which no capacitance gives a window.
    `installed` is all the capacitance that the grid has, in F.
    """
    layout = labels.layout
    line_taus = layout.rl_lines.time_constant()
    obstacles = [_obstacle(*each) for each in list(without_window.items())[:_MOST_TEXTS]]
    for line in np.flatnonzero(np.isinf(line_taus))[:_MOST_TEXTS].tolist():
        name = labels.line(line)
        obstacles.append((f"{name}: no window without resistance", f"give {name} its resistance"))
    if not high_voltage:
        clash = "an operating point is not the high-voltage one, which no capacitance mends"
        obstacles.append((clash, "lower the power loads, or raise the DGUs' limits"))
    if obstacles:
        return Advice([clash for clash, _ in obstacles], [step for _, step in obstacles], {})

    least, greatest = margins.bounds(conductance, layout.capacitance)
    shortest = float(line_taus.max(initial=0))
    lacking, tau = _lacking(margins, conductance, layout.capacitance, shortest, least)
    if lacking.sum() > _MOST_ADDED * installed:
        clash, step = _cause(labels, conductance, least, lacking, tau)
        return Advice([*_clashes(labels, least, greatest), clash], [step], {})
    most_first = np.argsort(-lacking, kind="stable")[: np.count_nonzero(lacking > 0)]
    farads = {
        layout.buses[bus]: rounded(_SAFETY * float(lacking[bus]), up=True, digits=2)
        for bus in most_first.tolist()
    }
    return Advice(_clashes(labels, least, greatest), _steps(farads), farads)


def _steps(farads: dict[str, float]) -> list[str]:
    """Those capacitances in words. The last text stands for all that do not fit in."""
    steps = [f"add {with_unit(value, 'F')} at {bus}" for bus, value in farads.items()]
    if len(steps) <= _MOST_TEXTS:
        return steps
    rest = list(farads.values())[_MOST_TEXTS - 1 :]
    amount = with_unit(rest[0], "F")
    if rest[0] != rest[-1]:
        amount = f"up to {amount}"
    last = f"add {amount} at each of {len(rest)} more buses (add_capacitance, in the JSON)"
    return [*steps[: _MOST_TEXTS - 1], last]


def _cause(
    labels: Labels, conductance: Floats, least: Floats, lacking: Floats, tau: float
) -> tuple[str, str]:
    """Why the buses lack so much capacitance at this τ, and the remedy."""
    bus, line_taus = int(lacking.argmax()), labels.layout.rl_lines.time_constant()
    here = labels.bus(bus)
    beyond = f"{here}: no capacitor of a sensible size gives a window, as"
    if -tau * conductance[bus] < lacking[bus] / 2:
        return (
            f"{beyond} a source there is far from passive",
            f"give the source at {labels.layout.buses[bus]} other gains, or more droop",
        )
    clash = f"{beyond} the negative conductance there, {with_unit(conductance[bus], 'S')}, meets"
    step = f"lower the power of the loads at {labels.layout.buses[bus]}"
    if tau <= _SAFETY * line_taus.max(initial=0):
        line = labels.line(int(line_taus.argmax()))
        return (
            f"{clash} the L/R of {line}, {with_unit(tau, 's')}",
            f"check the resistance and the inductance of {line}, or {step}",
        )
    slowest = int(np.where(labels.layout.has_dgu, least, -1.0).argmax())
    return (
        f"{clash} a slow source at {labels.layout.buses[slowest]}, with τ = {with_unit(tau, 's')}",
        f"give the source at {labels.layout.buses[slowest]} more damping or droop, or {step}",
    )


def _obstacle(name: str, source: Impedance) -> tuple[str, str]:
    """Why a source has no window at any capacitance, and the remedy."""
    none = f"{name}: no window at any capacitance"
    continuous = replace(source, delay=0.0)
    if grows(continuous.poles).any():
        return f"{none}, as it is unstable by itself", f"give {name} gains that make it stable"
    if source.elastance <= 0:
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
    # With a rate that is barely enough, the window would need a huge capacitor. So at a τ well
    # inside the continuous law's window, sampling may cost only that law's margin and the source's
    # own capacitance.
    window = ideal.margin.window
    start = window[0] if window else None
    tau = np.array([2 * (start or 0.0)])
    best = ideal.margin.at(tau)[0]
    wanted = best - abs(best) - 1 / abs(source.C @ source.B)
    for _ in range(_RATE_STEPS):
        rate = rounded(_RATE_RATIO * rate, up=True, digits=2)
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
    """A text for each bus whose window is empty, or ends before another element's starts."""
    layout = labels.layout
    line_taus, needed = layout.rl_lines.time_constant(), needed_tau(layout, least, greatest)
    if needed in line_taus:
        other = labels.line(int(line_taus.argmax()))
    else:
        other = labels.bus(int((least == needed).argmax()))
    empty = (least > greatest) | np.isinf(least)
    clashing = np.flatnonzero(empty | (greatest < needed))
    clashing = clashing[np.argsort(greatest[clashing], kind="stable")]
    texts = []
    for bus in clashing[:_MOST_TEXTS].tolist():
        if empty[bus]:
            text = "no window with the capacitance that is there"
            if layout.has_dgu[bus]:
                text += "; other gains may cost less than a capacitor"
        else:
            text = (
                f"τ up to {with_unit(float(greatest[bus]), 's')}, against {other}: "
                f"τ from {with_unit(needed, 's')}"
            )
        texts.append(f"{labels.bus(bus)}: {text}")
    if len(clashing) > len(texts):
        texts.append(f"and {len(clashing) - len(texts)} more buses")
    return texts


def needed_tau(layout: Layout, least: Floats, greatest: Floats) -> float:
    """s: the least τ that suits every element that has a window."""
    starts = np.append(least[least <= greatest], layout.rl_lines.time_constant())
    return float(starts[np.isfinite(starts)].max(initial=0))


def _lacking(
    margins: BusMargins, conductance: Floats, capacitance: Floats, shortest: float, least: Floats
) -> tuple[Floats, float]:
    """F: what each bus lacks at the τ where the sum is least, and that τ. It is convex in τ."""

    def at(taus: Floats) -> Floats:
        return np.maximum(-(margins.at(taus) + capacitance + taus[:, None] * conductance), 0)

    low = max(shortest * JUST_OVER, SHORTEST_TAU)
    high = max(low, min(float(least.max()) * JUST_OVER, LONGEST_TAU))
    for _ in range(_SCANS):
        taus = np.geomspace(low, high, _SCAN_POINTS)
        best = int(at(taus).sum(axis=1).argmin())
        low, high = taus[max(best - 1, 0)], taus[min(best + 1, _SCAN_POINTS - 1)]
    # The least is mostly where a bus's own window starts. Just short of that, it lacks a trifle.
    tau = least[(least >= low) & (least <= high)].max(initial=taus[best]) * JUST_OVER
    return at(np.array([tau]))[0], float(tau)
