"""Wires a scenario's secondary control: the controller or agents, and their links."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import mosaik
import numpy as np
from mosaik.async_scenario import Entity

from mosaik_passive_dc.control.design_summary import designs_from_dicts
from mosaik_passive_dc.control.secondary.messages import no_messages
from mosaik_passive_dc.control.secondary.tuning import Tuning, tune
from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.messages import pack
from mosaik_passive_dc.model.scenario import Scenario, timeline_of
from mosaik_passive_dc.simulators.attributes import ISLANDS, READINGS, SETPOINTS
from mosaik_passive_dc.simulators.link import AGE, ALL, DELIVERED, SENT
from mosaik_passive_dc.simulators.schedule import Profile, Scheduled
from mosaik_passive_dc.simulators.secondary import COMMAND, INBOX, MESSAGE


def wire_secondary(
    world: mosaik.World,
    scenario: Scenario,
    entities: Mapping[str, Entity],
    start: Callable[..., Any],
    carriers: Sequence[tuple[Entity, Sequence[str]]],
    grid: Entity,
) -> None:
    """Add secondary control to a wired grid. `start` starts a simulator by name.

    `carriers` are the entities that speak for one DGU or for a group, with the DGUs' names.
    """
    secondary, clock = scenario.secondary, Clock(world.time_resolution)
    assert secondary is not None
    dgus = {dgu.name: dgu for dgu in scenario.dgus}
    designs = designs_from_dicts({name: entities[name].extra_info["design"] for name in dgus})
    tuning = tune(scenario, designs)
    period, central = clock.ticks(secondary.period), secondary.kind == "central"
    timing = {"step_size": period, "timeout": tuning.timeout}
    if central and secondary.voltage_gain is None:
        timing["gap"] = tuning.timeout - tuning.delay
    controller = start(world, "Central" if central else "Consensus", **timing)
    network = start(world, "Link", step_size=period)
    settings = secondary.model_dump(include={"loss", "seed"})
    settings["delay"] = clock.seconds(tuning.delay * period)
    told = _descriptions(scenario, tuning)

    def answer(source: Entity, output: str, to: Entity, into: str, initial: object) -> None:
        world.connect(source, to, (output, into), time_shifted=1, initial_data={output: initial})

    first: object
    new: object
    for carrier, names in carriers:
        shares_output = [not dgus[name].kind.inductor_feeds_bus for name in names]
        links = [_link(name, name) for name in names]
        if carrier.type == "Group":
            member = controller.Group(
                members=[told[name] for name in names], shares_output=shares_output
            )
            world.connect(carrier, member, READINGS)
            command, new = SETPOINTS, pack(np.zeros(len(names)))
            first = pack([dgus[name].setpoint for name in names])
            model, shape = "Bundle", {"links": links, "columns": list(range(len(names)))}
        else:
            member = (controller.Member if central else controller.Agent)(**told[names[0]])
            shared = "I_out[A]" if shares_output[0] else "I_filter[A]"
            world.connect(carrier, member, "V[V]", (shared, "I_filter[A]"), "I_out[A]", "limited")
            command, new, first, model, shape = COMMAND, 0.0, dgus[names[0]].setpoint, "Link", {}
        if central:
            link = getattr(network, model)(name=links[0], initial=first, **settings, **shape)
            world.connect(member, link, (command, SENT))
            answer(link, DELIVERED, carrier, command, first)
            answer(link, AGE, member, AGE, new)
        else:
            answer(member, command, carrier, command, first)

    position = {name: k for k, name in enumerate(n for _, names in carriers for n in names)}
    pairs = [*tuning.graph.links, *(pair[::-1] for pair in tuning.graph.links)]
    team = controller.Team(
        buses=dict(zip(dgus, tuning.graph.bus.tolist(), strict=True)),
        links=[position[to] for _, to in pairs],
    )
    world.connect(grid, team, ISLANDS)
    if pairs:
        nothing = pack(no_messages(len(pairs)))
        bundle = network.Bundle(
            name="messages",
            initial=nothing,
            links=[_link(*pair) for pair in pairs],
            columns=[position[source] for source, _ in pairs],
            **settings,
        )
        world.connect(team, bundle, (MESSAGE, SENT))
        answer(bundle, DELIVERED, team, INBOX, nothing)
    controller.prepare([], _setpoints(scenario, settings["delay"] * central))
    network.prepare(_outages(scenario, clock))


def _link(source: str, to: str) -> str:
    return f"{source!r} to {to!r}"


def _descriptions(scenario: Scenario, tuning: Tuning) -> dict[str, dict[str, object]]:
    """What the controller, or each agent, is told about each DGU."""
    graph = tuning.graph
    columns = {
        "name": [dgu.name for dgu in scenario.dgus],
        "setpoint": [dgu.setpoint for dgu in scenario.dgus],
        "virtual_resistance": graph.droop.tolist(),
        "rating": graph.rating.tolist(),
        "grid_resistance": graph.grid_resistance.tolist(),
    }
    gains = list(tuning.gains._asdict().items())
    columns.update((key, gain.tolist()) for key, gain in (gains[:2] if graph.central else gains))
    rows = zip(*columns.values(), strict=True)
    return {row[0]: dict(zip(columns, row, strict=True)) for row in rows}


def _setpoints(scenario: Scenario, delay: float) -> list[Profile]:
    """The goals that move.

    A DGU takes a new setpoint at once, and only its correction is delayed. So a command is based
    on the setpoint that holds when it arrives.
    """
    return [
        (name, key, pack(times - early), pack(values))
        for name, _, times, values in timeline_of(scenario).histories("setpoint")
        for key, early in (("setpoint", 0.0), ("base", delay))
    ]


def _outages(scenario: Scenario, clock: Clock) -> list[Scheduled]:
    """When links go down and up."""
    changes: list[Scheduled] = []
    for change in timeline_of(scenario).changes("up"):
        names = [_link(*change.link), _link(*change.link[::-1])] if change.link else [ALL]
        changes += [(clock.ticks(change.time), name, "up", change.value) for name in names]
    return changes
