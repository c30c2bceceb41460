"""Which DGUs are next to each other along the lines, open or closed."""

from __future__ import annotations

import itertools

import networkx as nx

from mosaik_passive_dc.model.scenario import Scenario

#: Up to this many DGUs around one stretch of grid all talk to each other.
_MAX_CLIQUE = 6


def nearest_dgus(scenario: Scenario) -> list[tuple[str, str]]:
    """The pairs of DGUs that a path joins without passing a third DGU's bus."""
    on_bus: dict[str, list[str]] = {}
    for dgu in scenario.dgus:
        on_bus.setdefault(dgu.bus, []).append(dgu.name)
    grid = nx.Graph((line.from_bus, line.to_bus) for line in scenario.lines)
    meetings = [[bus] for bus in on_bus] + [
        [a, b] for a, b in grid.edges if {a, b} <= on_bus.keys()
    ]
    order = {bus: k for k, bus in enumerate(scenario.buses)}
    for stretch in nx.connected_components(grid.subgraph(grid.nodes - on_bus.keys())):
        meetings.append(sorted(nx.node_boundary(grid, stretch), key=order.__getitem__))
    pairs: set[tuple[str, str]] = set()
    for buses in meetings:
        names = [name for bus in buses for name in on_bus[bus]]
        if len(names) <= _MAX_CLIQUE:
            pairs.update(itertools.combinations(names, 2))
        else:  # A ring with chords stays connected when one DGU leaves.
            for skip in (1, 2):
                pairs.update(zip(names, names[skip:] + names[:skip], strict=True))
    return sorted({(min(pair), max(pair)) for pair in pairs})


def sharing_links(scenario: Scenario) -> list[tuple[str, str]]:
    """The consensus agents' links: those given, or else the nearest DGUs."""
    given = scenario.secondary.links if scenario.secondary else None
    if given is None:
        return nearest_dgus(scenario)
    return sorted({(min(pair), max(pair)) for pair in given})


def link_findings(scenario: Scenario) -> tuple[list[str], list[str]]:
    """Return the mistakes in the events on links, and warnings about the links."""
    if scenario.secondary is None:
        return [], []
    consensus = scenario.secondary.kind == "consensus"
    needed = scenario.secondary.links is not None or any(event.link for event in scenario.events)
    links = sharing_links(scenario) if consensus and needed else []
    problems = [
        f"event {number} (secondary): link = {list(event.link)} is not one of the links; "
        + ("add it to links" if consensus else 'leave it out, or set kind = "consensus"')
        for number, event in enumerate(scenario.events, 1)
        if event.link and (min(event.link), max(event.link)) not in links
    ]
    warnings = []
    if consensus and scenario.secondary.links is not None:
        talking = nx.Graph(links)
        talking.add_nodes_from(dgu.name for dgu in scenario.dgus)
        part = {
            name: k for k, names in enumerate(nx.connected_components(talking)) for name in names
        }
        for first, second in nearest_dgus(scenario):
            if part[first] != part[second]:
                warnings = [
                    f"secondary: no chain of links joins {first} and {second}, so secondary "
                    "control holds while they are in one island; add a link."
                ]
    return problems, warnings
