"""Hands a scenario's events and profiles to the simulators that they concern."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.messages import pack
from mosaik_passive_dc.model.elements import DGU
from mosaik_passive_dc.model.events import SECONDARY
from mosaik_passive_dc.model.scenario import Scenario, timeline_of
from mosaik_passive_dc.model.timeline import LinearSeries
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
    network = Plan([(clock.ticks(scenario.simulation.duration), "", STOP, 0.0, 0)], [])
    # Without secondary control, a load or a line may have its name.
    links = SECONDARY if scenario.secondary else None
    # Under secondary control a DGU gets its setpoint as a goal, and so keeps its correction.
    for_dgu = {"setpoint": "goal"} if scenario.secondary else {}

    for time, name, key, value, _, _, seconds in timeline.event_changes:
        tick = clock.ticks(time)
        if ramp := clock.ticks(time + seconds) - tick:
            network.events.append((tick + ramp, name, STOP, 0.0, 0))
        if name in of_dgu:
            network.events.append((tick, name, DGU_EVENT, 0.0, 0))
            of_dgu[name].events.append((tick, name, for_dgu.get(key, key), value, ramp))
        else:
            network.events.append((tick, name, STOP if name == links else key, value, ramp))

    for series in timeline.series:
        (name, key, times, values), linear = series, isinstance(series, LinearSeries)
        rows = slice(0 if linear else 1, None)  # The element starts with the first value.
        course = pack(times[rows]), pack(values[rows]), linear
        if name in of_dgu:
            of_dgu[name].profiles.append((name, for_dgu.get(key, key), *course))
            key = DGU_EVENT if key == "enabled" else STOP
        elif name == links:
            key = STOP
        network.profiles.append((name, key, *course))
    return [*plans, network]
