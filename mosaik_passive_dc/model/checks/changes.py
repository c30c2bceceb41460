"""Checks that a scenario's events and profiles can be run."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from mosaik_passive_dc.devices.limits import current_limits
from mosaik_passive_dc.model.elements import DGU
from mosaik_passive_dc.model.refusals import clash, event_label
from mosaik_passive_dc.model.scenario import Scenario, timeline_of


def tick_problems(scenario: Scenario, ticks: Callable[[float], int]) -> list[str]:
    """Find the changes that would cancel, because `ticks` rounds their times to one tick."""
    problems = []
    seen: dict[tuple[object, ...], tuple[int, object]] = {}
    for number, event in enumerate(scenario.events, 1):
        place = ticks(event.time), event.target, frozenset(event.link or ())
        for key, value in event.changes.items():
            first, other = seen.setdefault((*place, key), (number, value))
            if other != value and key != "link":
                earlier = scenario.events[first - 1].time
                text = clash(event_label(vars(event), number), first, key)
                if earlier != event.time:
                    text += f", or part them: {earlier!r} s and {event.time!r} s are on one tick"
                problems.append(text)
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
