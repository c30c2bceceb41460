"""Checks the links of secondary control against the grid."""

from __future__ import annotations

import networkx as nx

from mosaik_passive_dc.model.neighbours import nearest_dgus, sharing_links
from mosaik_passive_dc.model.scenario import Scenario, Secondary


def link_problems(scenario: Scenario, secondary: Secondary) -> list[str]:
    """A message for each event on a link that does not exist."""
    named = [(number, event.link) for number, event in enumerate(scenario.events, 1) if event.link]
    if not named:
        return []
    if secondary.kind == "consensus":
        links, remedy = sharing_links(scenario), "add it to links"
    else:
        links, remedy = [], 'leave it out, or set kind = "consensus"'
    return [
        f"event {number} (secondary): link = {list(link)} is not one of the links; {remedy}"
        for number, link in named
        if (min(link), max(link)) not in links
    ]


def link_warnings(scenario: Scenario, secondary: Secondary) -> list[str]:
    """One warning, if the given links do not connect all DGUs that the lines connect."""
    if secondary.links is None:
        return []
    graph = nx.Graph(sharing_links(scenario))
    graph.add_nodes_from(dgu.name for dgu in scenario.dgus)
    component = {
        name: k for k, names in enumerate(nx.connected_components(graph)) for name in names
    }
    apart = [(a, b) for a, b in nearest_dgus(scenario) if component[a] != component[b]]
    if not apart:
        return []
    first, second = apart[-1]
    return [
        f"secondary: no chain of links joins {first} and {second}, so secondary "
        "control holds while they are in one island; add a link."
    ]
