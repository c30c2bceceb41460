"""Which DGUs are next to each other along the lines, open or closed."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Iterator

import networkx as nx

from mosaik_passive_dc.model.scenario import Scenario

#: Up to this many DGUs that are all neighbours are linked in every pair.
_MAX_CLIQUE = 6


def nearest_dgus(scenario: Scenario) -> list[tuple[str, str]]:
    """The pairs of DGUs that a path joins without passing a third DGU's bus."""
    dgus_on: dict[str, list[str]] = {}
    for dgu in scenario.dgus:
        dgus_on.setdefault(dgu.bus, []).append(dgu.name)
    pairs: list[tuple[str, str]] = []
    for buses in _neighbourhoods(scenario, dgus_on):
        names = [name for bus in buses for name in dgus_on[bus]]
        if len(names) <= _MAX_CLIQUE:
            pairs += itertools.combinations(names, 2)
        else:  # A ring with chords stays connected when one DGU leaves.
            for distance in (1, 2):
                pairs += zip(names, names[distance:] + names[:distance], strict=True)
    return _undirected(pairs)


def _neighbourhoods(scenario: Scenario, dgu_buses: Collection[str]) -> Iterator[list[str]]:
    """Lists of buses whose DGUs are all neighbours of each other."""
    for bus in dgu_buses:
        yield [bus]
    grid = nx.Graph((line.from_bus, line.to_bus) for line in scenario.lines)
    for a, b in grid.edges:
        if a in dgu_buses and b in dgu_buses:
            yield [a, b]
    # The buses around each connected part of the grid that has no DGU.
    position = {bus: k for k, bus in enumerate(scenario.buses)}
    for part in nx.connected_components(grid.subgraph(grid.nodes - dgu_buses)):
        yield sorted(nx.node_boundary(grid, part), key=lambda bus: position[bus])


def sharing_links(scenario: Scenario) -> list[tuple[str, str]]:
    """The consensus agents' links: those given, or else the nearest DGUs."""
    given = scenario.secondary.links if scenario.secondary else None
    return nearest_dgus(scenario) if given is None else _undirected(given)


def _undirected(pairs: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
    """Each pair once, in alphabetical order."""
    return sorted({(min(pair), max(pair)) for pair in pairs})
