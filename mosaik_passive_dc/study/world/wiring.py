"""Wires a whole scenario into a mosaik world."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import mosaik
from mosaik.async_scenario import Entity
from pydantic import BaseModel

from mosaik_passive_dc.control.design_summary import DesignSummary
from mosaik_passive_dc.control.dgu import design_all
from mosaik_passive_dc.control.frequency.impedance import Impedance
from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.sources.assembly import steppable_together
from mosaik_passive_dc.errors import GridWarning, InputError
from mosaik_passive_dc.model.checks.changes import tick_problems
from mosaik_passive_dc.model.elements import DGU
from mosaik_passive_dc.model.refusals import refuse
from mosaik_passive_dc.model.scenario import Integration, Scenario, highest_setpoints
from mosaik_passive_dc.simulators.secondary.interception import Intercept
from mosaik_passive_dc.study.own_code import Laws, OwnCode, Sources
from mosaik_passive_dc.study.world.plugs import connect_dgu, grids, plug, runs_here, start
from mosaik_passive_dc.study.world.schedules import schedules_of

#: mosaik's scheduler slows down with the square of the number of simulators.
MAX_SEPARATE_DGUS = 8
#: rad/s: an impedance is a resistance if at these it agrees within this part, or so many ohms.
_VERY_SLOW, _SAME_PART, _SAME_OHMS = (1e-4, 1e-6), 0.01, 1e-6
#: s: a time that rounding to a tick moves by more gets a warning, as one of at most so many.
_NOTICEABLE_ROUNDING, _MOST_WARNINGS = 1e-9, 10


def build(
    world: mosaik.World,
    scenario: Scenario,
    *,
    feedback_period: int | None = None,
    sources: Sources | None = None,
    laws: Laws | None = None,
    intercept: Intercept | None = None,
) -> dict[str, Entity]:
    """Wire a scenario, with its events, profiles and secondary control, into your own world.

    Returns the entities of its buses, loads, lines and DGUs by name. Times are counted in the
    world's ticks. Entries of its `sim_config` named like those of `SIM_CONFIG` are used.
    `feedback_period` is the period in ticks of your own controllers, whose commands then act one
    tick after they measure. `sources` replace the equations of the DGUs that they name, and `laws`
    only their control laws. `intercept` is as in `run`.
    """
    own = OwnCode.given(laws, sources)
    groups = dgu_groups(scenario)
    entities = wire(world, scenario, feedback_period, own, groups, intercept=intercept)
    for text in grids(world)[entities[scenario.buses[0]].sid].warnings:
        warnings.warn(text, GridWarning, stacklevel=2)
    return entities


def dgu_groups(
    scenario: Scenario, size: int | None = None, *, steered: bool = False
) -> list[Sequence[DGU]]:
    """Split the DGUs among simulators. `steered` says that commands come in every period."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"{scenario!r:.60} is no scenario; pass what load_scenario returns.")
    dgus = scenario.dgus
    size = size or scenario.simulation.group_size
    # Profiles and commands make for many exchanges, and each costs by the simulator.
    apart = len(dgus) <= MAX_SEPARATE_DGUS and not (scenario.profiles or steered)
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
        if abs((rounded := clock.seconds(clock.ticks(seconds))) - seconds) > _NOTICEABLE_ROUNDING
    ][:_MOST_WARNINGS]


def wire(
    world: mosaik.World,
    scenario: Scenario,
    feedback_period: int | None,
    own: OwnCode,
    groups: Sequence[Sequence[DGU]],
    start_dgu: Callable[[int], Any] | None = None,
    *,
    intercept: Intercept | None = None,
    live: bool = False,
) -> dict[str, Entity]:
    """Start and connect the simulators. `start_dgu` starts the one for the k-th group elsewhere.

    `live` says that the `feedback_period` is that of a live run.
    """
    clock, simulation = Clock(world.time_resolution), scenario.simulation
    said = scenario.warnings + _timing_warnings(scenario, clock)
    here = runs_here(world, "DGU") and not start_dgu
    refuse([*tick_problems(scenario, clock.ticks), *own.problems(scenario, in_this_process=here)])
    if intercept is not None:
        _check_intercept(world, scenario, intercept)
    said += own.warnings(scenario)
    if here:  # This lists the failures of all simulators at once.
        design_all(dgu for dgu in scenario.dgus if dgu.name not in own)
    others = {node["sid"] for node in world.entity_graph.nodes.values()}
    periods = [] if feedback_period is None else [feedback_period]
    # A step that skips a transient is accurate only at its end, and so cannot be read before it.
    reading = {"reading_period": periods.pop()} if live and simulation.transients == "all" else {}
    if scenario.secondary:
        periods.append(clock.ticks(scenario.secondary.period))
    network = start(
        world,
        "Network",
        step_size=clock.ticks(simulation.step),
        feedback_period=periods,
        **reading,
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
    schedules = schedules_of(scenario, clock, groups)
    network.prepare(*schedules[-1])
    for k, group in enumerate(groups):
        simulator = start_dgu(k) if start_dgu else start(world, "DGU")
        _add_dgus(world, simulator, group, own, grid, entities, here)
        simulator.prepare(*schedules[k])
    built = grids(world)[grid.sid]
    if scenario.secondary:
        from mosaik_passive_dc.study.world.secondary_wiring import wire_secondary

        told = _with_true_droops(scenario, own, entities)
        built.secondary = wire_secondary(
            world, told, entities, start, built.carriers, grid, intercept
        )
    built.scenario, built.warnings, built.whole = scenario, said, grid
    built.has_own_code = bool(own.laws or own.sources or intercept)
    built.simulators = {node["sid"] for node in world.entity_graph.nodes.values()} - others
    return entities


def _check_intercept(world: mosaik.World, scenario: Scenario, intercept: object) -> None:
    if not callable(intercept):
        raise InputError(
            f"intercept = {intercept!r:.60} is no function; pass one of (time, sender, receiver, "
            "message) that returns the message."
        )
    if not scenario.secondary or scenario.secondary.kind != "consensus":
        raise InputError(
            'intercept would see no message; give the scenario a [secondary] of kind = "consensus".'
        )
    if not runs_here(world, "Link"):
        raise InputError(
            'intercept needs the links in this process; remove "Link" from sim_config.'
        )


def _as_given(elements: Sequence[BaseModel]) -> list[Any]:
    return list(elements)


def _as_tables(elements: Sequence[BaseModel]) -> list[Any]:
    return [element.model_dump(exclude_defaults=True) for element in elements]


def _with_true_droops(scenario: Scenario, own: OwnCode, entities: Mapping[str, Entity]) -> Scenario:
    """Secondary control takes a DGU that is off its droop line for one at a limit.

    So a user's own code gets the slope that it has at no load, if it has one: a dead band has none.
    """
    dgus = list(scenario.dgus)
    for k, dgu in enumerate(dgus):
        if dgu.name in own:
            model = DesignSummary.from_dict(entities[dgu.name].extra_info["design"]).impedance
            if model and (ohms := _resistance_at_rest(model)) is not None:
                dgus[k] = dgu.model_copy(update={"virtual_resistance": ohms})
    return scenario.model_copy(update={"dgus": tuple(dgus)})


def _resistance_at_rest(model: Impedance) -> float | None:
    """Ω: to a nanoohm. None if the impedance still changes at very low frequencies."""
    slow, slower = model.response(_VERY_SLOW)
    if not abs(slow - slower) < _SAME_PART * abs(slower) + _SAME_OHMS:
        return None
    return max(round(float(slower.real), 9), 0.0)


def _add_dgus(
    world: mosaik.World,
    simulator: Any,
    group: Sequence[DGU],
    own: OwnCode,
    grid: Entity,
    entities: dict[str, Entity],
    here: bool,
) -> None:
    """Create and connect one simulator's DGUs. Those of one kind step together."""

    def add_one(dgu: DGU) -> None:
        if dgu.name in own.sources:
            source = own.sources[dgu.name]
            entity = simulator.Custom(name=dgu.name, source=source, setpoint=dgu.setpoint)
        else:
            keys = dgu.model_dump(exclude={"bus"}, exclude_defaults=True)
            if dgu.name in own.laws:
                keys["law"] = own.laws[dgu.name]
            entity = simulator.DGU(**keys)
        entities[dgu.name] = entity
        connect_dgu(world, entity, entities[dgu.bus])

    for dgu in group:
        if dgu.name in own:
            add_one(dgu)
    for alike in steppable_together(dgu for dgu in group if dgu.name not in own):
        if len(alike) == 1:
            add_one(alike[0])
        else:
            carrier = simulator.Group(dgus=_as_given(alike) if here else _as_tables(alike))
            entities.update((child.eid, child) for child in carrier.children)
            plug(world, carrier, grid, [(entities[dgu.name], entities[dgu.bus]) for dgu in alike])
