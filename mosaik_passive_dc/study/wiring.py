"""Wires DGUs, and whole scenarios, into a mosaik world."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import mosaik
from mosaik.async_scenario import Entity
from mosaik.starters import PythonStarter

from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.errors import GridWarning, InputError
from mosaik_passive_dc.model.columns import split_column
from mosaik_passive_dc.model.elements import DGU
from mosaik_passive_dc.model.scenario import SECONDARY, Scenario
from mosaik_passive_dc.simulators.attributes import DRIVE, PORT
from mosaik_passive_dc.simulators.base import Scheduled
from mosaik_passive_dc.simulators.config import SIM_CONFIG
from mosaik_passive_dc.simulators.network import DGU_EVENT, STOP
from mosaik_passive_dc.study.secondary_wiring import wire_secondary

#: mosaik's scheduler slows down with the square of the number of simulators.
MAX_SEPARATE_DGUS = 8


def connect_dgu(world: mosaik.World, dgu: Entity, bus: Entity) -> None:
    """Plug a `DGU` or `Node` entity into a `Bus` entity."""
    for role, entity, models in (("dgu", dgu, ("DGU", "Node")), ("bus", bus, ("Bus",))):
        if not isinstance(entity, Entity) or entity.type not in models:
            given = (
                f"the {entity.type} {entity.eid}" if isinstance(entity, Entity) else repr(entity)
            )
            raise InputError(
                f"connect_dgu(world, dgu, bus): {role} is {given}; pass a {models[0]} entity."
            )
    _exchange_ports(world, dgu, bus)


def _exchange_ports(world: mosaik.World, source: Entity, network: Entity) -> None:
    world.connect(network, source, DRIVE)
    world.connect(
        source, network, PORT, time_shifted=1, initial_data={PORT: source.extra_info[PORT]}
    )


def build(world: mosaik.World, scenario: Scenario) -> dict[str, Entity]:
    """Wire a scenario, with its events and secondary control, into your own world.

    Returns the entities of its buses, loads, lines and DGUs by name. Times are counted in the
    world's ticks. Entries of its `sim_config` named like those of `SIM_CONFIG` are used.
    """
    for text in scenario.warnings + timing_warnings(scenario, Clock(world.time_resolution)):
        warnings.warn(text, GridWarning, stacklevel=2)
    return wire(world, scenario, dgu_groups(scenario)).entities


def dgu_groups(scenario: Scenario, size: int | None = None) -> list[Sequence[DGU]]:
    """Split the DGUs among simulators."""
    dgus = scenario.dgus
    size = size or scenario.simulation.group_size
    size = size or (1 if len(dgus) <= MAX_SEPARATE_DGUS else len(dgus))
    return [dgus[first : first + size] for first in range(0, len(dgus), size)]


def timing_warnings(scenario: Scenario, clock: Clock) -> list[str]:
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


@dataclass
class Wiring:
    """What `wire` has made."""

    entities: dict[str, Entity] = field(default_factory=dict)
    #: The entities that offer a trace, the network's first, and the order of their columns.
    traces: list[Entity] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)


def wire(
    world: mosaik.World,
    scenario: Scenario,
    groups: Sequence[Sequence[DGU]],
    columns: Sequence[str] | None = None,
    start_dgu: Callable[[int], Any] | None = None,
) -> Wiring:
    """Start and connect the simulators. `start_dgu` starts the one for the k-th group."""
    clock, simulation = Clock(world.time_resolution), scenario.simulation
    group_of = {dgu.name: k for k, group in enumerate(groups) for dgu in group}
    # The last list of each belongs to the network.
    events = _schedules(scenario, clock, group_of, len(groups))
    record: list[list[tuple[str, str]]] = [[] for _ in events]
    for name, attribute in map(split_column, columns or ()):
        record[group_of.get(name, -1)].append((name, attribute))
    record[-1].sort(key=lambda column: column[1])

    network = start(
        world,
        "Network",
        step_size=clock.ticks(simulation.step),
        feedback_period=scenario.secondary and clock.ticks(scenario.secondary.period),
        **simulation.model_dump(include={"tolerance", "start", "max_steps"}),
    )
    grid = network.Grid(
        buses=[{"name": name} for name in scenario.buses],
        loads=[load.model_dump(exclude_defaults=True) for load in scenario.loads],
        lines=[line.model_dump(exclude_defaults=True) for line in scenario.lines],
    )
    wiring = Wiring({child.eid: child for child in grid.children}, [grid])
    simulators = []
    for k, group in enumerate(groups):
        simulators.append(start_dgu(k) if start_dgu else start(world, "DGU"))
        wiring.traces.append(_add_dgus(world, simulators[-1], group, grid, wiring.entities))
    for simulator, its_events, its_record in zip(
        [*simulators, network], events, record, strict=True
    ):
        simulator.prepare(its_events, None if columns is None else its_record)
    wiring.columns = [".".join(column) for part in record[-1:] + record[:-1] for column in part]
    if scenario.secondary:
        wire_secondary(world, scenario, wiring.entities, start)
    return wiring


def _add_dgus(
    world: mosaik.World,
    simulator: Any,
    group: Sequence[DGU],
    grid: Entity,
    entities: dict[str, Entity],
) -> Entity:
    """Create and connect one simulator's DGUs. Return the entity that carries their messages."""
    tables = [dgu.model_dump(exclude_defaults=True) for dgu in group]
    if len(group) == 1:
        bus = entities[tables[0].pop("bus")]
        entities[group[0].name] = entity = simulator.DGU(**tables[0])
        connect_dgu(world, entity, bus)
        return entity
    entity = simulator.Group(dgus=tables)
    _exchange_ports(world, entity, grid)
    for dgu, child in zip(group, entity.children, strict=True):
        entities[dgu.name] = child
        world.entity_graph.add_edge(child.full_id, entities[dgu.bus].full_id)
    return entity


def _schedules(
    scenario: Scenario, clock: Clock, group_of: dict[str, int], groups: int
) -> list[list[Scheduled]]:
    """The events for each DGU simulator, and then for the network."""
    schedules: list[list[Scheduled]] = [[] for _ in range(groups + 1)]
    schedules[-1].append((clock.ticks(scenario.simulation.duration), "", STOP, 0.0))
    setpoints = {dgu.name: dgu.setpoint for dgu in scenario.dgus}
    for event in scenario.timeline:
        tick, name = clock.ticks(event.time), event.target
        if scenario.secondary and name == SECONDARY:
            schedules[-1].append((tick, "", STOP, 0.0))
            continue
        if name in group_of:
            schedules[-1].append((tick, name, DGU_EVENT, 0.0))
        for key, value in event.changes.items():
            if key == "setpoint" and scenario.secondary:  # Keep the controller's correction.
                key, value, setpoints[name] = "shift", value - setpoints[name], value
            schedules[group_of.get(name, -1)].append((tick, name, key, value))
    return schedules


def start(world: mosaik.World, name: str, **settings: object) -> Any:
    """Start one of this package's simulators, as the world's `sim_config` says if it does."""
    if name in (world.sim_config or {}):
        return world.start(name, **settings)
    starter = PythonStarter.from_string(SIM_CONFIG[name]["python"])
    return world.start(starter, f"{name}-{len(world.entity_graph)}", **settings)
