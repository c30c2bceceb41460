"""Hands a scenario's events and profiles to the simulators that they concern."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.messages import pack
from mosaik_passive_dc.model.elements import DGU
from mosaik_passive_dc.model.events import SECONDARY
from mosaik_passive_dc.model.scenario import Scenario, timeline_of
from mosaik_passive_dc.simulators.schedule import DGU_EVENT, STOP, Profile, Scheduled


class Plan(NamedTuple):
    """What one simulator's `prepare` takes."""

    events: list[Scheduled]
    profiles: list[Profile]


def schedules_of(scenario: Scenario, clock: Clock, groups: Sequence[Sequence[DGU]]) -> list[Plan]:
    """A plan for each DGU simulator, and then one for the network.

    The network sets the steps, so it also learns when the DGUs and the links change.
    """
    timeline = timeline_of(scenario)
    plans = [Plan([], []) for _ in groups]
    of_dgu = {dgu.name: plan for plan, group in zip(plans, groups, strict=True) for dgu in group}
    network = Plan([(clock.ticks(scenario.simulation.duration), "", STOP, 0.0)], [])
    # Without secondary control, a load or a line may have its name.
    links = SECONDARY if scenario.secondary else None
    shifted = "setpoint" if scenario.secondary else None

    for change in timeline.event_changes:
        tick, name = clock.ticks(change.time), change.target
        if name in of_dgu:
            network.events.append((tick, name, DGU_EVENT, 0.0))
            if change.key != shifted:
                of_dgu[name].events.append((tick, name, change.key, change.value))
        elif name == links:
            network.events.append((tick, name, STOP, 0.0))
        else:
            network.events.append((tick, name, change.key, change.value))

    for name, key, times, values in timeline.series:
        rows = pack(times[1:]), pack(values[1:])  # The element starts with the first value.
        if name in of_dgu:
            network.profiles.append((name, DGU_EVENT if key == "enabled" else STOP, *rows))
            if key != shifted:
                of_dgu[name].profiles.append((name, key, *rows))
        elif name == links:
            network.profiles.append((name, STOP, *rows))
        else:
            network.profiles.append((name, key, *rows))

    if scenario.secondary:
        _add_setpoint_shifts(scenario, clock, of_dgu)
    return [*plans, network]


def _add_setpoint_shifts(scenario: Scenario, clock: Clock, of_dgu: Mapping[str, Plan]) -> None:
    """Under secondary control a new setpoint is sent as a shift, which keeps the correction."""
    timeline = timeline_of(scenario)
    first = {dgu.name: dgu.setpoint for dgu in scenario.dgus}
    events = {(event.target, event.time) for event in timeline.events}
    for name, _, times, values in timeline.histories("setpoint"):
        shifts = np.diff(values, prepend=first[name])
        is_event = np.array([(name, time) in events for time in times.tolist()])
        for time, shift in zip(times[is_event].tolist(), shifts[is_event].tolist(), strict=True):
            of_dgu[name].events.append((clock.ticks(time), name, "shift", shift))
        is_row = ~is_event & (shifts != 0)
        if is_row.any():
            of_dgu[name].profiles.append((name, "shift", pack(times[is_row]), pack(shifts[is_row])))
