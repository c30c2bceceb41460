"""Wires a whole scenario into a mosaik world."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import mosaik
import numpy as np
from mosaik.async_scenario import Entity
from pydantic import BaseModel

from mosaik_passive_dc.control.dgu import design_all
from mosaik_passive_dc.control.frequency.impedance import Impedance
from mosaik_passive_dc.devices.user.own_source import Source
from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.messages import pack
from mosaik_passive_dc.dynamics.sources.assembly import steppable_together
from mosaik_passive_dc.errors import GridWarning, InputError
from mosaik_passive_dc.model.elements import DGU
from mosaik_passive_dc.model.refusals import refuse, show, suggest
from mosaik_passive_dc.model.scenario import SECONDARY, Integration, Scenario
from mosaik_passive_dc.model.timeline import tick_problems
from mosaik_passive_dc.simulators.network import DGU_EVENT, STOP
from mosaik_passive_dc.simulators.schedule import Profile, Scheduled
from mosaik_passive_dc.study.plugs import connect_dgu, grids, plug, runs_here, start
from mosaik_passive_dc.verdict.forecast import highest_setpoints

#: mosaik's scheduler slows down with the square of the number of simulators.
MAX_SEPARATE_DGUS = 8
Sources = Mapping[str, Source]


def build(
    world: mosaik.World,
    scenario: Scenario,
    *,
    feedback_period: int | None = None,
    sources: Sources | None = None,
) -> dict[str, Entity]:
    """Wire a scenario, with its events, profiles and secondary control, into your own world.

    Returns the entities of its buses, loads, lines and DGUs by name. Times are counted in the
    world's ticks. Entries of its `sim_config` named like those of `SIM_CONFIG` are used.
    `feedback_period` is the period in ticks of your own controllers, whose commands then act one
    tick after they measure. `sources` replace the equations of the DGUs that they name.
    """
    entities = wire(world, scenario, feedback_period, sources or {}, dgu_groups(scenario))
    for text in grids(world)[entities[scenario.buses[0]].sid].warnings:
        warnings.warn(text, GridWarning, stacklevel=2)
    return entities


def dgu_groups(scenario: Scenario, size: int | None = None) -> list[Sequence[DGU]]:
    """Split the DGUs among simulators."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"{scenario!r:.60} is no scenario; pass what load_scenario returns.")
    dgus = scenario.dgus
    size = size or scenario.simulation.group_size
    apart = len(dgus) <= MAX_SEPARATE_DGUS and not scenario.profiles  # Those make long runs.
    size = size or (1 if apart else len(dgus))
    return [dgus[first : first + size] for first in range(0, len(dgus), size)]


def _timing_warnings(scenario: Scenario, clock: Clock) -> list[str]:
    """Say which of the scenario's times do not fall on a tick."""
    lengths = [("simulation: step", scenario.simulation.step)]
    if scenario.secondary:
        lengths.append(("secondary: period", scenario.secondary.period))
    for label, seconds in lengths:
        if clock.ticks(seconds) < 1:
            raise InputError(
                f"{label} = {seconds:g} is shorter than one tick; raise it, or lower the world's "
                f"time_resolution = {clock.resolution:g}."
            )
    times = lengths + [
        (f"{event.target}: the event's time", event.time) for event in scenario.events
    ]
    return [
        f"{label} = {seconds:g} becomes {rounded:g}, because time_resolution = "
        f"{clock.resolution:g} s is too coarse for it."
        for label, seconds in times
        if abs((rounded := clock.seconds(clock.ticks(seconds))) - seconds) > 1e-9
    ][:10]


def wire(
    world: mosaik.World,
    scenario: Scenario,
    feedback_period: int | None,
    sources: Sources,
    groups: Sequence[Sequence[DGU]],
    start_dgu: Callable[[int], Any] | None = None,
) -> dict[str, Entity]:
    """Start and connect the simulators. `start_dgu` starts the one for the k-th group elsewhere."""
    clock, simulation = Clock(world.time_resolution), scenario.simulation
    said = scenario.warnings + _timing_warnings(scenario, clock)
    here = runs_here(world, "DGU") and not start_dgu
    refuse(tick_problems(scenario, clock.ticks) + _source_problems(scenario, sources, here))
    said += _unused_keys(scenario, sources)
    if here:  # This lists the failures of all simulators at once.
        design_all(dgu for dgu in scenario.dgus if dgu.name not in sources)
    others = {node["sid"] for node in world.entity_graph.nodes.values()}
    periods = [scenario.secondary and clock.ticks(scenario.secondary.period), feedback_period]
    network = start(
        world,
        "Network",
        step_size=clock.ticks(simulation.step),
        feedback_period=[period for period in periods if period is not None],
        **simulation.model_dump(include=set(Integration.model_fields), exclude_unset=True),
    )
    given = _as_given if runs_here(world, "Network") else _as_tables
    grid = network.Grid(
        buses=scenario.buses,
        loads=given(scenario.loads),
        lines=given(scenario.lines),
        levels=highest_setpoints(scenario),
    )
    entities = {child.eid: child for child in grid.children}
    schedules = _schedules(scenario, clock, groups)
    network.prepare(*schedules[-1])
    for k, group in enumerate(groups):
        simulator = start_dgu(k) if start_dgu else start(world, "DGU")
        _add_dgus(world, simulator, group, sources, grid, entities, here)
        simulator.prepare(*schedules[k])
    built = grids(world)[grid.sid]
    if scenario.secondary:
        from mosaik_passive_dc.study.secondary_wiring import wire_secondary

        told = _with_true_droops(scenario, sources, entities)
        wire_secondary(world, told, entities, start, built.carriers, grid)
    built.scenario, built.warnings = scenario, said
    built.simulators = {node["sid"] for node in world.entity_graph.nodes.values()} - others
    return entities


def _as_given(elements: Sequence[BaseModel]) -> list[Any]:
    return list(elements)


def _as_tables(elements: Sequence[BaseModel]) -> list[Any]:
    return [element.model_dump(exclude_defaults=True) for element in elements]


def _source_problems(scenario: Scenario, sources: Sources, here: bool) -> list[str]:
    if not isinstance(sources, Mapping):
        return [f'sources = {show(sources)} must be a dict, such as {{"dgu1": MySource()}}']
    dgus = {dgu.name: dgu for dgu in scenario.dgus}
    problems = [
        f"sources: {name!r} is no DGU; {suggest(str(name), dgus)}"
        for name in sources
        if name not in dgus
    ]
    used = [(event.target, key) for event in scenario.events for key in event.changes]
    used += [(each.target, each.key) for each in scenario.series]
    for name in filter(dgus.__contains__, sources):
        used += [(name, "enabled")] * (not dgus[name].enabled)
        used += [(name, "energy_capacity")] * (dgus[name].energy_capacity is not None)
        if not here:
            problems.append(
                f"{name}: its source is a Python object, which cannot go to another process; "
                "run the DGUs in this one"
            )
    return problems + [
        f"{name}: {key} cannot act on your own source, of which only the setpoint can change; "
        "remove it, or switch a line instead"
        for name, key in used
        if name in sources and key != "setpoint"
    ]


def _unused_keys(scenario: Scenario, sources: Sources) -> list[str]:
    """A source replaces a filter and its law, but one could expect these keys to act on it."""
    keys = ["max_current", "min_current", "sample_rate"]
    keys += ("initial_voltage", "initial_current", "initial_integrator")
    return [
        f"{dgu.name}: {key} = {value:g} has no effect on your own source; remove it, or write it "
        "into the source's equations."
        for dgu in scenario.dgus
        if dgu.name in sources
        for key in keys
        if key in dgu.model_fields_set and (value := getattr(dgu, key)) is not None
    ]


def _with_true_droops(
    scenario: Scenario, sources: Sources, entities: Mapping[str, Entity]
) -> Scenario:
    """Secondary control takes a DGU that is off its droop line for one at a limit.

    So a user's source gets the slope that it has at no load, if it has one: a dead band has none.
    """
    dgus = list(scenario.dgus)
    for k, dgu in enumerate(dgus):
        if dgu.name in sources:
            model = Impedance.from_dict(entities[dgu.name].extra_info["design"]["impedance"])
            slow, slower = model.response([1e-4, 1e-6])
            if abs(slow - slower) < 0.01 * abs(slower) + 1e-6:
                ohms = max(round(float(slower.real), 9), 0.0)
                dgus[k] = dgu.model_copy(update={"virtual_resistance": ohms})
    return scenario.model_copy(update={"dgus": tuple(dgus)})


def _add_dgus(
    world: mosaik.World,
    simulator: Any,
    group: Sequence[DGU],
    sources: Sources,
    grid: Entity,
    entities: dict[str, Entity],
    here: bool,
) -> None:
    """Create and connect one simulator's DGUs. Those of one kind step together."""
    for dgu in group:
        if dgu.name in sources:
            own = simulator.Custom(name=dgu.name, source=sources[dgu.name], setpoint=dgu.setpoint)
            entities[dgu.name] = own
            connect_dgu(world, own, entities[dgu.bus])
    for alike in steppable_together(dgu for dgu in group if dgu.name not in sources):
        if len(alike) == 1:
            (table,) = _as_tables(alike)
            bus = entities[table.pop("bus")]
            entities[table["name"]] = simulator.DGU(**table)
            connect_dgu(world, entities[table["name"]], bus)
        else:
            carrier = simulator.Group(dgus=_as_given(alike) if here else _as_tables(alike))
            entities.update((child.eid, child) for child in carrier.children)
            plug(world, carrier, grid, [(entities[dgu.name], entities[dgu.bus]) for dgu in alike])


def _schedules(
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
