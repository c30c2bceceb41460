"""Wires a scenario's secondary control: the controller or agents, and their links."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import mosaik
from mosaik.async_scenario import Entity

from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.model.neighbours import sharing_links
from mosaik_passive_dc.model.scenario import SECONDARY, Scenario, Secondary
from mosaik_passive_dc.simulators.link import DELIVERED, SENT
from mosaik_passive_dc.simulators.secondary import COMMAND, INBOX, MESSAGE

#: The chance that losses alone make an agent give up on a neighbour, in one period.
_FALSE_TIMEOUT = 1e-7


def wire_secondary(
    world: mosaik.World,
    scenario: Scenario,
    entities: Mapping[str, Entity],
    start: Callable[..., Any],
    carriers: Sequence[tuple[Entity, Sequence[str]]] = (),
    grid: Entity | None = None,
) -> None:
    """Add secondary control to a wired grid. `start` starts a simulator by name."""
    secondary, clock = scenario.secondary, Clock(world.time_resolution)
    assert secondary is not None
    period, central = clock.ticks(secondary.period), secondary.kind == "central"
    loss = min(secondary.loss, 0.99)
    if central:
        latency = math.ceil(clock.ticks(secondary.delay) / period) + loss / (1 - loss)
        controller = start(world, "Central", step_size=period, latency=latency)
    else:
        timeout = max(3.0, math.log(_FALSE_TIMEOUT) / math.log(loss)) if loss else 3.0
        controller = start(world, "Consensus", step_size=period, timeout=timeout)
    members = {}
    for dgu, params in zip(
        scenario.dgus, _descriptions(scenario, secondary, entities), strict=True
    ):
        members[dgu.name] = member = (controller.Member if central else controller.Agent)(**params)
        world.connect(entities[dgu.name], member, "V[V]", "I_filter[A]", "I_out[A]")
        world.connect(entities[dgu.bus], member, "island")
    changes = [event for event in scenario.timeline if event.setpoint is not None]
    controller.prepare([(clock.ticks(e.time), e.target, "setpoint", e.setpoint) for e in changes])

    network = start(world, "Link", step_size=period)
    links: dict[str, set[str]] = {}

    def carry(source: Entity, output: str, to: Entity, into: str, initial: object) -> None:
        name = f"{source.eid!r} to {to.eid!r}"
        settings = secondary.model_dump(include={"delay", "loss", "seed"})
        link = network.Link(name=name, initial=initial, **settings)
        links[name] = {source.eid, to.eid}
        world.connect(source, link, (output, SENT))
        world.connect(
            link, to, (DELIVERED, into), time_shifted=1, initial_data={DELIVERED: initial}
        )

    for dgu in scenario.dgus:
        member, entity = members[dgu.name], entities[dgu.name]
        if central:
            carry(member, COMMAND, entity, COMMAND, dgu.setpoint)
        else:
            world.connect(
                member, entity, COMMAND, time_shifted=1, initial_data={COMMAND: dgu.setpoint}
            )
    for first, second in () if central else sharing_links(scenario):
        carry(members[first], MESSAGE, members[second], INBOX, {})
        carry(members[second], MESSAGE, members[first], INBOX, {})
    network.prepare(
        [
            (clock.ticks(event.time), name, "up", event.up)
            for event in scenario.timeline
            if event.target == SECONDARY
            for name, ends in links.items()
            if event.link is None or ends == set(event.link)
        ]
    )


def _descriptions(
    scenario: Scenario, secondary: Secondary, entities: Mapping[str, Entity]
) -> list[dict[str, object]]:
    """What each agent is told. All of it is known at the DGU's own bus."""
    conductance: dict[str, float] = dict.fromkeys(scenario.buses, 0.0)
    for line in scenario.lines:
        for bus in (line.from_bus, line.to_bus):
            conductance[bus] += 1 / max(line.resistance, 1e-6)
    sharing_bus = Counter(dgu.bus for dgu in scenario.dgus)
    gains = {"voltage_gain", "sharing_gain", "consensus_gain"}
    descriptions = []
    for dgu in scenario.dgus:
        # A grid's conductance matrix is at most twice its diagonal.
        alone = sharing_bus[dgu.bus] == 1 and conductance[dgu.bus]
        grid_resistance = 1 / (2 * conductance[dgu.bus]) if alone else 1e-6
        design = entities[dgu.name].extra_info["design"]
        k_i, _, k_zeta = design["gains"]
        # Against a stiff grid the integrator moves the current, which can be the slower loop.
        damping = max(dgu.resistance - k_i, 1e-9)
        against_grid = abs(k_zeta) * (dgu.virtual_resistance + grid_resistance) / damping
        descriptions.append(
            {
                **dgu.model_dump(
                    include={"name", "setpoint", "virtual_resistance", "rating"}, exclude_none=True
                ),
                **secondary.model_dump(include=gains, exclude_none=True),
                "grid_resistance": grid_resistance,
                "bandwidth": min(math.hypot(*design["poles"][0]), against_grid),
            }
        )
    return descriptions
