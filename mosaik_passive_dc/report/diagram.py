"""Draws a scenario's grid."""

from __future__ import annotations

import math

import networkx as nx
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.model.scenario import Scenario
from mosaik_passive_dc.report.drawing import legend, plain, shorten

_MAX_LABELLED = 24
#: The layout's time grows with the square of the number of buses.
_MAX_DRAWN = 800
_KINDS = (
    ("bus with a DGU", "s", "C0"),
    ("bus with loads only", "v", "C1"),
    ("junction", "o", "0.4"),
)


def diagram(scenario: Scenario) -> Figure | None:
    """The buses and lines, or None for a grid that is too large to draw."""
    buses = scenario.buses
    if len(buses) > _MAX_DRAWN:
        return None
    graph = nx.Graph((line.from_bus, line.to_bus) for line in scenario.lines)
    graph.add_nodes_from(buses)
    place, labelled = _layout(graph), len(buses) <= _MAX_LABELLED
    height = float(
        np.ptp([y for _, y in place.values()]) / (np.ptp([x for x, _ in place.values()]) or 1)
    )
    figure = Figure(figsize=(9.5, min(2.0 + 6 * height, 6.0)), layout="constrained")
    ax = figure.subplots()
    ax.set_axis_off()

    switched = {event.target for event in scenario.events}
    styles = ["--" if line.name in switched or not line.closed else "-" for line in scenario.lines]
    segments = [[place[line.from_bus], place[line.to_bus]] for line in scenario.lines]
    if segments:
        ax.add_collection(
            LineCollection(segments, colors="0.45", linestyles=styles, linewidths=1.2)
        )
    held: dict[str, list[str]] = {bus: [] for bus in buses}
    for dgu in scenario.dgus:
        held[dgu.bus].append(dgu.name)
    for load in scenario.loads:
        held[load.bus].append(load.name)
    fed = {dgu.bus for dgu in scenario.dgus}
    handles, labels = [], []
    for kind, (label, marker, colour) in enumerate(_KINDS):
        points = [place[b] for b in buses if kind == (0 if b in fed else 1 if held[b] else 2)]
        if points:
            size = 11 if labelled else max(2.0, 80 / math.sqrt(len(buses)) / 1.5)
            handles += ax.plot(*np.transpose(points), marker, color=colour, markersize=size)
            labels.append(label)
    if "--" in styles:
        handles.append(Line2D([], [], color="0.45", linestyle="--"))
        labels.append("open or switched line")
    legend(ax, handles, labels, loc="upper center", bbox_to_anchor=(0.5, 0.0), ncols=4)

    def write(names: list[str], at: Floats, rise: int, **style: object) -> None:
        text = shorten(", ".join(names), 40)
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.6, "alpha": 0.85}
        label = ax.annotate(
            text,
            (at[0], at[1]),
            (0, rise),
            textcoords="offset points",
            ha="center",
            va="center",
            bbox=backing,
        )
        plain(label).set(**style)

    parallel: dict[frozenset[str], list[str]] = {}
    for line in scenario.lines if labelled else ():
        parallel.setdefault(frozenset((line.from_bus, line.to_bus)), []).append(line.name)
    for ends, names in parallel.items():
        write(
            names, np.mean([place[bus] for bus in ends], axis=0), 0, fontsize="x-small", color="0.3"
        )
    for bus in buses if labelled else ():
        write([bus], place[bus], 15, fontweight="bold", fontsize="small")
        write(held[bus], place[bus], -15, fontsize="small")
    ax.margins(0.12, 0.2 if labelled else 0.05)
    return figure


def _layout(graph: nx.Graph[str]) -> dict[str, Floats]:
    """Lay out each connected part with its long side level, and put the parts in rows."""
    parts = sorted(map(sorted, nx.connected_components(graph)), key=len, reverse=True)
    across = math.ceil(math.sqrt(2 * len(parts)))
    place: dict[str, Floats] = {}
    for k, names in enumerate(parts):
        part = nx.Graph()
        part.add_nodes_from(names)
        part.add_edges_from(graph.edges(names))
        points = _positions(part)
        points -= points.mean(axis=0)
        points = points @ np.linalg.svd(points.T @ points)[0]
        points *= math.sqrt(len(names) / len(parts[0])) / (np.abs(points).max() or 1.0)
        corner = 2.6 * np.array([k % across, -(k // across)])
        place.update(zip(names, points.round(3) + corner, strict=True))
    return place


def _positions(part: nx.Graph[str]) -> Floats:
    """A row for each bus of a connected part."""
    start = None
    if len(part) > 150:  # A good start saves time. It puts symmetric buses on one spot, though.
        dice, spread = np.random.default_rng(0), 0.5 / math.sqrt(len(part))
        start = {b: at + dice.normal(0, spread, 2) for b, at in nx.spectral_layout(part).items()}
    found = nx.kamada_kawai_layout(part, pos=start)
    return np.array([found[bus] for bus in part], dtype=float)
