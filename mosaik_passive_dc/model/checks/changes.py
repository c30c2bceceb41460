"""Checks that a scenario's events and profiles can be run."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from mosaik_passive_dc.devices.limits import current_limits
from mosaik_passive_dc.model.elements import DGU
from mosaik_passive_dc.model.refusals import clash, event_label
from mosaik_passive_dc.model.scenario import Scenario, timeline_of
from mosaik_passive_dc.model.timeline import LinearSeries


def tick_problems(scenario: Scenario, ticks: Callable[[float], int]) -> list[str]:
    """Find the changes that would cancel, because `ticks` rounds their times to one tick."""
    problems = []
    # By tick, target, link and key: the first event there with its number, and what it does.
    seen: dict[tuple[object, ...], tuple[int, float, object]] = {}
    for number, given in enumerate(scenario.events, 1):
        label, changes = event_label(vars(given), number), given.changes
        if given.every and ticks(given.every) < 1:
            problems.append(
                f"{label}: every = {given.every:g} is shorter than one tick; raise it, or lower "
                "time_resolution"
            )
        clashes = {}
        for event in given.occurrences(scenario.simulation.duration):
            place = ticks(event.time), event.target, frozenset(event.link or ())
            for key, value in changes.items():
                own = number, event.time, (value, event.ramp)
                first, earlier, other = seen.setdefault((*place, key), own)
                if other != own[-1] and key != "link" and (first, key) not in clashes:
                    text = clash(label, first, key)
                    if earlier != event.time:
                        text += (
                            f", or part them: {earlier!r} s and {event.time!r} s are on one tick"
                        )
                    elif event.every or scenario.events[first - 1].every:
                        text += f", or end its repeats with until: they meet at {earlier:g} s"
                    clashes[first, key] = text
        problems += clashes.values()
    for number, each in enumerate(scenario.series, 1):
        times = each.times.tolist()
        merged = np.flatnonzero(np.diff([float(ticks(time)) for time in times]) == 0)
        if len(merged):
            k = merged[0]
            problems.append(
                f"profile {number} ({each.target}): its rows at {times[k]!r} s and "
                f"{times[k + 1]!r} s are on one tick; thin the profile, or lower time_resolution"
            )
    return problems


def course_problems(scenario: Scenario) -> Iterator[str]:
    """Find the times at which a DGU's keys, each valid alone, contradict each other."""
    changed = timeline_of(scenario).changed_keys
    for dgu in scenario.dgus:
        keys = changed.get(dgu.name, ())
        if "min_current" in keys or "max_current" in keys:
            yield from _ramps_without_a_start(scenario, dgu)
            yield from _crossing_limits(scenario, dgu)
        if "setpoint" in keys and dgu.kind.has_diode_path:
            _, _, times, setpoints = scenario.history(dgu.name, "setpoint")
            too_low = setpoints <= (dgu.source_voltage or 0)
            if too_low.any():
                k = too_low.argmax()
                yield (
                    f"{dgu.name}: at {times[k]:g} s, setpoint = {setpoints[k]:g} is not above "
                    f"source_voltage = {dgu.source_voltage:g}, as a {dgu.converter} needs; raise "
                    f"it, or stop the DGU with enabled = false{_files(scenario, dgu, 'setpoint')}"
                )


def _ramps_without_a_start(scenario: Scenario, dgu: DGU) -> Iterator[str]:
    for key in ("min_current", "max_current"):
        _, _, times, values = history = scenario.history(dgu.name, key)
        unset = np.isnan(values[:-1]) & ~np.isnan(values[1:]) & (np.diff(times) > 0)
        if isinstance(history, LinearSeries) and unset.any():
            yield (
                f"{dgu.name}: the ramp of {key} to {values[1:][unset][0]:g} has no value to start "
                f"from; give {dgu.name} a {key}, or remove ramp"
            )


def _crossing_limits(scenario: Scenario, dgu: DGU) -> Iterator[str]:
    lower = scenario.history(dgu.name, "min_current")
    upper = scenario.history(dgu.name, "max_current")
    times = np.union1d(lower.times, upper.times)
    for time, *pair in zip(times, lower.at(times).tolist(), upper.at(times).tolist(), strict=True):
        try:
            current_limits(*(None if math.isnan(limit) else limit for limit in pair))
        except ValueError as error:
            files = _files(scenario, dgu, "min_current", "max_current")
            yield f"{dgu.name}: at {time:.10g} s, {error}{files}"
            return


def _files(scenario: Scenario, dgu: DGU, *keys: str) -> str:
    """Where to look, if profiles set these keys."""
    found = [each for each in scenario.profiles if each.target == dgu.name and each.key in keys]
    return "".join(f"; {each.key} comes from {each.file}" for each in found)
