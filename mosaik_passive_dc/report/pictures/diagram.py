"""Draws a grid from the tables that describe it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.report.pictures.drawing import WIDTH, legend, plain
from mosaik_passive_dc.report.pictures.layout import positions
from mosaik_passive_dc.report.words import shorten

_MAX_LABELLED = 24
MAX_BUSES = 5000
_KINDS = (
    ("bus with a DGU", "s", "C0"),
    ("bus with loads only", "v", "C1"),
    ("junction", "o", "0.4"),
)


class Tint(NamedTuple):
    """Lines and DGUs that get a colour of their own, and what it means."""

    label: str
    colour: str
    names: Sequence[str]


def diagram(tables: Mapping[str, Any], tints: Sequence[Tint] = ()) -> Figure | None:
    """The buses and lines, or None if there are too many. Earlier `tints` lie on top."""
    dgus, loads, lines = (tables.get(kind, ()) for kind in ("dgu", "load", "line"))
    held: dict[str, list[str]] = {}
    for element in (*dgus, *loads):
        held.setdefault(element["bus"], []).append(element["name"])
    for line in lines:
        held.setdefault(line["from_bus"], [])
        held.setdefault(line["to_bus"], [])
    if not 0 < len(held) <= MAX_BUSES:
        return None
    number = {bus: k for k, bus in enumerate(held)}
    ends = {line["name"]: (number[line["from_bus"]], number[line["to_bus"]]) for line in lines}
    place, labelled = positions(len(held), list(ends.values())), len(held) <= _MAX_LABELLED
    width, height = np.ptp(place, axis=0)
    # Inches: the buses take `inner`, and labels and the legend the rest.
    inner = min(6 * height / (width or 1), 3.8 if labelled else 4.5)
    tall = inner + 1.25
    figure = Figure(figsize=(WIDTH, tall))
    ax = figure.add_axes((0.0, 0.35 / tall, 1.0, 1 - 0.35 / tall))
    ax.set_axis_off()
    size = 11 if labelled else max(1.5, 55 / math.sqrt(len(held)))
    keys: dict[str, Artist] = {}

    def join(names: Sequence[str], colour: str, style: str, thickness: float) -> None:
        strokes = [[*place[list(ends[name])], [np.nan] * 2] for name in names if name in ends]
        if strokes:
            ax.plot(*np.concatenate(strokes).T, style, color=colour, linewidth=thickness, zorder=1)

    def dot(buses: Sequence[str], marker: str, colour: str) -> None:
        ax.plot(*place[[number[bus] for bus in buses]].T, marker, color=colour, markersize=size)

    switched = {event["target"] for event in tables.get("event", ()) if not tints}
    dashed = switched | {line["name"] for line in lines if not line.get("closed", True)}
    fed = {dgu["name"]: dgu["bus"] for dgu in dgus}
    sources = set(fed.values())
    for kind, (label, marker, colour) in enumerate(_KINDS):
        if buses := [b for b in held if kind == (0 if b in sources else 1 if held[b] else 2)]:
            dot(buses, marker, "0.6" if tints else colour)
            keys[label] = Line2D([], [], color="0.6" if tints else colour, marker=marker, ls="")
    plain_lines = [] if tints else [Tint("", "0.45", list(ends))]
    for _, colour, names in (*plain_lines, *reversed(tints)):
        thickness = min(3.0, size / 2 + 0.5) if tints else 1.2
        join([name for name in names if name not in dashed], colour, "-", thickness)
        join([name for name in names if name in dashed], colour, "--", thickness)
        if buses := [fed[name] for name in names if name in fed]:
            dot(buses, "s", colour)
    if dashed & set(ends):
        label = "open line" if tints else "open or switched line"
        keys[label] = Line2D([], [], color="0.45", linestyle="--")
    keys |= {t.label: Line2D([], [], color=t.colour, linewidth=3) for t in tints if t.names}
    legend(figure, list(keys.values()), list(keys), loc="lower center", ncols=5 if tints else 4)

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

    parallel: dict[frozenset[int], list[str]] = {}
    for name in ends if labelled else ():
        parallel.setdefault(frozenset(ends[name]), []).append(name)
    for pair, together in parallel.items():
        write(together, place[list(pair)].mean(axis=0), 0, fontsize="x-small", color="0.3")
    for bus in held if labelled else ():
        write([bus], place[number[bus]], 15, fontweight="bold", fontsize="small")
        write(held[bus], place[number[bus]], -15, fontsize="small")
    reach = (inner + 0.9) / 2 * (height / inner if inner > 0.1 else (width or 1) / 6)
    middle = place[:, 1].min() + height / 2
    ax.set_ylim(middle - reach, middle + reach)
    ax.margins(x=0.12 if labelled else max(0.05, (WIDTH * 2 * reach / tall / width - 1) / 2))
    return figure
