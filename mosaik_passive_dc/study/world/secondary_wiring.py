"""Wires a scenario's secondary control: the controller or agents, and their links."""

from __future__ import annotations

import math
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
from mosaik_passive_dc.model.timeline import LinearSeries
from mosaik_passive_dc.simulators.attributes import ISLANDS, READINGS, SETPOINTS
from mosaik_passive_dc.simulators.schedule import Profile, Scheduled
from mosaik_passive_dc.simulators.secondary.controller import COMMAND, INBOX, MESSAGE
from mosaik_passive_dc.simulators.secondary.interception import Intercept, Interception
from mosaik_passive_dc.simulators.secondary.link import AGE, ALL, DELIVERED, SENT


def wire_secondary(
    world: mosaik.World,
    scenario: Scenario,
    entities: Mapping[str, Entity],
    start: Callable[..., Any],
    carriers: Sequence[tuple[Entity, Sequence[str]]],
    grid: Entity,
    intercept: Intercept | None,
) -> dict[str, Entity]:
    """Add secondary control to a wired grid. `start` starts a simulator by name.

    `carriers` are the entities that stand for one DGU or for a group, with the DGUs' names. Returns
    an entity of the controller's simulator and one of the links', for a live run's commands.
    """
    wiring = _SecondaryWiring(world, scenario, entities, start)
    for carrier, names in carriers:
        if carrier.type == "Group":
            wiring.add_group(carrier, names)
        else:
            wiring.add_dgu(carrier, names[0])
    wiring.add_team(grid, [name for _, names in carriers for name in names], intercept)
    wiring.prepare()
    return wiring.receivers


class _SecondaryWiring:
    """The simulator of the controller or the agents, and that of their links."""

    def __init__(
        self,
        world: mosaik.World,
        scenario: Scenario,
        entities: Mapping[str, Entity],
        start: Callable[..., Any],
    ) -> None:
        secondary = scenario.secondary
        assert secondary is not None
        self._world = world
        self._scenario = scenario
        self._clock = Clock(world.time_resolution)
        self._period = self._clock.ticks(secondary.period)
        self.receivers: dict[str, Entity] = {}
        self._central = secondary.kind == "central"
        self._dgus = {dgu.name: dgu for dgu in scenario.dgus}
        designs = {name: entities[name].extra_info["design"] for name in self._dgus}
        tuning = tune(scenario, designs_from_dicts(designs))
        self._graph = tuning.graph
        self._parameters = _member_parameters(scenario, tuning)
        period = self._period
        timing = {"step_size": period, "timeout": tuning.timeout}
        if self._central and secondary.voltage_gain is None:
            timing["gap"] = tuning.timeout - tuning.delay
        self._controller = start(world, "Central" if self._central else "Consensus", **timing)
        self._links = start(world, "Link", step_size=period)
        self._delay = self._clock.seconds(tuning.delay * period)
        self._link_settings = {"delay": self._delay, "loss": secondary.loss, "seed": secondary.seed}

    def add_dgu(self, entity: Entity, name: str) -> None:
        """Give one DGU its agent, or its place in the central controller."""
        dgu = self._dgus[name]
        model = self._controller.Member if self._central else self._controller.Agent
        member = model(**self._parameters[name])
        shared = "I_filter[A]" if dgu.kind.inductor_feeds_bus else "I_out[A]"
        self._world.connect(entity, member, "V[V]", (shared, "I_filter[A]"), "I_out[A]", "limited")
        if self._central:
            settings = self._link_settings
            link = self._links.Link(name=_link(name, name), initial=dgu.setpoint, **settings)
            self._command_by_link(member, link, entity, COMMAND, dgu.setpoint, 0.0)
        else:
            self._feed_back(member, COMMAND, entity, COMMAND, dgu.setpoint)

    def add_group(self, carrier: Entity, names: Sequence[str]) -> None:
        """The same for a group of DGUs, whose values travel as arrays."""
        dgus = [self._dgus[name] for name in names]
        member = self._controller.Group(
            members=[self._parameters[name] for name in names],
            shares_output=[not dgu.kind.inductor_feeds_bus for dgu in dgus],
        )
        self._world.connect(carrier, member, READINGS)
        setpoints = pack([dgu.setpoint for dgu in dgus])
        if self._central:
            links = [_link(name, name) for name in names]
            bundle = self._links.Bundle(
                name=links[0],
                initial=setpoints,
                links=links,
                columns=list(range(len(names))),
                **self._link_settings,
            )
            ages = pack(np.zeros(len(names)))
            self._command_by_link(member, bundle, carrier, SETPOINTS, setpoints, ages)
        else:
            self._feed_back(member, SETPOINTS, carrier, SETPOINTS, setpoints)

    def add_team(self, grid: Entity, members: Sequence[str], intercept: Intercept | None) -> None:
        """Tell the controller of the islands, and link the agents. `members` are in their order."""
        position = {name: k for k, name in enumerate(members)}
        pairs = [*self._graph.links, *(pair[::-1] for pair in self._graph.links)]
        team = self._controller.Team(
            buses=dict(zip(self._dgus, self._graph.bus.tolist(), strict=True)),
            links=[position[to] for _, to in pairs],
        )
        self._world.connect(grid, team, ISLANDS)
        self.receivers["controller"] = team
        if pairs:
            nothing = pack(no_messages(len(pairs)))
            bundle = self._links.Bundle(
                name="messages",
                initial=nothing,
                links=[_link(*pair) for pair in pairs],
                columns=[position[source] for source, _ in pairs],
                **self._link_settings,
                **({"intercept": Interception(intercept, pairs)} if intercept else {}),
            )
            self.receivers["links"] = bundle
            self._world.connect(team, bundle, (MESSAGE, SENT))
            self._feed_back(bundle, DELIVERED, team, INBOX, nothing)

    def prepare(self) -> None:
        """Hand the scenario's changes to both simulators."""
        command_delay = self._delay if self._central else 0.0  # An agent sits at its DGU.
        period = self._clock.seconds(self._period)
        self._controller.prepare([], _setpoints(self._scenario, period, command_delay))
        self._links.prepare(_outages(self._scenario, self._clock))

    def _command_by_link(
        self, member: Entity, link: Entity, dgu: Entity, command: str, first: object, age: object
    ) -> None:
        """The central controller's commands pass a link, which reports their age back to it."""
        self.receivers["links"] = link
        self._world.connect(member, link, (command, SENT))
        self._feed_back(link, DELIVERED, dgu, command, first)
        self._feed_back(link, AGE, member, AGE, age)

    def _feed_back(self, source: Entity, output: str, to: Entity, into: str, first: object) -> None:
        """A connection that closes a loop takes one tick, and so needs a value for time 0."""
        self._world.connect(
            source, to, (output, into), time_shifted=1, initial_data={output: first}
        )


def _link(source: str, to: str) -> str:
    return f"{source!r} to {to!r}"


def _member_parameters(scenario: Scenario, tuning: Tuning) -> dict[str, dict[str, object]]:
    """By DGU: the parameters of its agent, or of its place in the central controller."""
    graph = tuning.graph
    columns = {
        "name": [dgu.name for dgu in scenario.dgus],
        "setpoint": [dgu.setpoint for dgu in scenario.dgus],
        "virtual_resistance": graph.droop.tolist(),
        "rating": graph.rating.tolist(),
        "grid_resistance": graph.grid_resistance.tolist(),
    }
    for key in ("voltage_gain", "sharing_gain") if graph.central else tuning.gains._fields:
        columns[key] = getattr(tuning.gains, key).tolist()
    rows = zip(*columns.values(), strict=True)
    return {row[0]: dict(zip(columns, row, strict=True)) for row in rows}


def _setpoints(scenario: Scenario, period: float, delay: float) -> list[Profile]:
    """The goals that move.

    A DGU takes a new setpoint at once, and only its correction is delayed. So a command is based
    on the setpoint that holds when it arrives.
    """
    profiles: list[Profile] = []
    for history in timeline_of(scenario).histories("setpoint"):
        for key, early in (("setpoint", 0.0), ("base", delay)):
            times, values = history.times - early, history.values
            if isinstance(history, LinearSeries):  # The controller samples it in each period.
                end = min(history.times[-1], scenario.simulation.duration)
                times = np.arange(math.ceil(end / period) + 1) * period
                values = history.at(times + early)
            profiles.append((history.target, key, pack(times), pack(values), False))
    return profiles


def _outages(scenario: Scenario, clock: Clock) -> list[Scheduled]:
    """When links go down and up."""
    changes: list[Scheduled] = []
    for change in timeline_of(scenario).changes("up"):
        names = [_link(*change.link), _link(*change.link[::-1])] if change.link else [ALL]
        changes += [(clock.ticks(change.time), name, "up", change.value, 0) for name in names]
    return changes
