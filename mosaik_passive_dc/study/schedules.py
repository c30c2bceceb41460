"""Hands a scenario's events and profiles to the simulators that they concern."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.messages import pack
from mosaik_passive_dc.model.elements import DGU
from mosaik_passive_dc.model.scenario import SECONDARY, Scenario
from mosaik_passive_dc.simulators.schedule import DGU_EVENT, STOP, Profile, Scheduled


def schedules_of(
    scenario: Scenario, clock: Clock, groups: Sequence[Sequence[DGU]]
) -> list[tuple[list[Scheduled], list[Profile]]]:
    """The events and profiles for each DGU simulator, and then for the network."""
    group_of = {dgu.name: k for k, group in enumerate(groups) for dgu in group}
    schedules: list[tuple[list[Scheduled], list[Profile]]] = [
        ([], []) for _ in range(len(groups) + 1)
    ]
    stops, samples = schedules[-1]
    stops.append((clock.ticks(scenario.simulation.duration), "", STOP, 0.0))
    for event in scenario.timeline:
        tick, name = clock.ticks(event.time), event.target
        if name in group_of or (scenario.secondary and name == SECONDARY):
            stops.append((tick, name, DGU_EVENT if name in group_of else STOP, 0.0))
        if not (scenario.secondary and name == SECONDARY):
            schedules[group_of.get(name, -1)][0].extend(
                (tick, name, *c) for c in event.changes.items()
            )
    for name, key, times, values in scenario.series:
        profile = pack(times[1:]), pack(values[1:])
        if name in group_of or (scenario.secondary and name == SECONDARY):
            samples.append((name, DGU_EVENT if key == "enabled" else STOP, *profile))
        if not (scenario.secondary and name == SECONDARY):
            schedules[group_of.get(name, -1)][1].append((name, key, *profile))
    if scenario.secondary:
        for events, profiles in schedules[:-1]:
            _keep_corrections(scenario, clock, events, profiles)
    return schedules


def _keep_corrections(
    scenario: Scenario, clock: Clock, events: list[Scheduled], profiles: list[Profile]
) -> None:
    """Under secondary control a new setpoint shifts the DGU's, with the controller's correction."""
    moved = {name for _, name, key, _ in events if key == "setpoint"}
    moved |= {name for name, key, _, _ in profiles if key == "setpoint"}
    events[:] = [each for each in events if each[2] != "setpoint"]
    profiles[:] = [each for each in profiles if each[1] != "setpoint"]
    own = {dgu.name: dgu.setpoint for dgu in scenario.dgus}
    announced = {(event.target, event.time) for event in scenario.events}
    for name in sorted(moved):
        _, _, times, values = scenario.history(name, "setpoint")
        shifts = np.diff(values, prepend=own[name])
        is_event = np.array([(name, time) in announced for time in times.tolist()])
        pairs = itertools.compress(zip(times.tolist(), shifts.tolist(), strict=True), is_event)
        events += [(clock.ticks(time), name, "shift", shift) for time, shift in pairs]
        if (sampled := ~is_event & (shifts != 0)).any():
            profiles.append((name, "shift", pack(times[sampled]), pack(shifts[sampled])))
