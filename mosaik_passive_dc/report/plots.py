"""Plots of results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.columns import split_column
from mosaik_passive_dc.report.drawing import legend, save_figure, shorten
from mosaik_passive_dc.results.curves import Curves, curves
from mosaik_passive_dc.results.outcome import Outcome
from mosaik_passive_dc.results.traces import Columns, Traces

BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0)}
_LABELS = {
    "V[V]": "bus voltage [V]",
    "I[A]": "line current [A]",
    "I_out[A]": "DGU output current [A]",
    "I_filter[A]": "filter current [A]",
    "U[V]": "converter voltage u [V]",
    "P_out[W]": "DGU power [W]",
    "P[W]": "load power [W]",
    "P_loss[W]": "line loss [W]",
}
_MAX_MARKS = 50
_TIME_UNITS = [(1.0, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")]


def draw(
    ax: Axes, drawn: Curves, origin: float = 0.0, unit: float = 1.0
) -> tuple[list[Artist], list[str]]:
    """Draw curves over (time − origin)/unit. Return the handles and labels for a legend."""
    times = (drawn.times - origin) / unit
    handles: list[Artist] = [*ax.plot(times, drawn.values, linewidth=1.2)]
    labels = [shorten(name) for name in drawn.names]
    if drawn.envelope is not None:
        handles.append(ax.fill_between(times, *drawn.envelope.T, color="0.82", linewidth=0))
        labels.append(f"all {drawn.total}")
    ax.margins(x=0)
    ax.grid(alpha=0.25)
    ax.ticklabel_format(useOffset=False)
    low, high = ax.get_ylim()
    if high - low < (least := 1e-5 * max(abs(high), 1.0)):  # Do not magnify rounding noise.
        ax.set_ylim(low - 50 * least, high + 50 * least)
    return handles, labels


def mark_events(ax: Axes, events: Sequence[Mapping[str, Any]], numbered: bool = False) -> None:
    """Draw a line at each event."""
    for number, event in enumerate(events[:_MAX_MARKS], 1):
        ax.axvline(event["time"], color="0.45", linewidth=0.7, linestyle=":")
        if numbered:
            place = ax.get_xaxis_transform()
            ax.text(
                event["time"],
                1.01,
                str(number),
                transform=place,
                ha="center",
                va="bottom",
                color="0.3",
            )


def _panels(traces: Traces, attributes: Sequence[str]) -> list[tuple[str, Columns]]:
    groups = [(key, traces.voltages if key == "V[V]" else traces.of(key)) for key in attributes]
    return [(_LABELS[key], columns) for key, columns in groups if columns.names]


def plot_columns(results: Outcome, chosen: Sequence[str], ax: Axes | None) -> Axes:
    """Draw every row of the chosen columns, or of the bus voltages, on the given or new axes."""
    traces, names = Traces(results), list(results)
    chosen = chosen or [names[position] for position in traces.voltages.positions]
    if not chosen:
        raise InputError("No voltage was recorded; name the columns to plot.")
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    attributes = list(dict.fromkeys(split_column(column)[1] for column in chosen))
    lines = ax.plot(results.time, np.column_stack([results[column] for column in chosen]))
    for line, column in zip(lines, chosen, strict=True):
        line.set_label(column.replace("$", r"\$"))
    if len(chosen) <= 20:
        legend(ax, lines, chosen)
    ax.set(xlabel="time [s]", ylabel=", ".join(attributes))
    return ax


def overview(results: Outcome, attributes: Sequence[str], *, only_first: bool = False) -> Figure:
    """The whole run, with a panel for each of the attributes that was recorded."""
    traces = Traces(results)
    panels = (_panels(traces, attributes) or _panels(traces, list(_LABELS)))[
        : 1 if only_first else None
    ]
    figure = Figure(figsize=(9.5, 1.8 + 2.2 * len(panels)), layout="constrained")
    axes = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for ax, (label, columns) in zip(axes, panels, strict=True):
        legend(ax, *draw(ax, curves(traces.table, columns, 0, len(traces.table))), **BESIDE)
        ax.set_ylabel(label)
        mark_events(ax, results.summary["events"], numbered=ax is axes[0] and not only_first)
    axes[-1].set_xlabel("time [s]")
    # A picture travels without its summary, so it carries its own caveat.
    if caveats := ["incomplete run"] * (not results.complete) + ["not certified"] * (
        not results.certified
    ):
        figure.suptitle(", ".join(caveats), color="firebrick", fontsize="medium")
    return figure


def voltage_figure(results: Outcome, path: Path) -> None:
    """Write voltages.png."""
    save_figure(overview(results, ["V[V]"], only_first=True), path)


def close_up(traces: Traces, event: Mapping[str, Any], end: float) -> Figure | None:
    """An event's fast transient and its settling, each on its own time scale."""
    panels = _panels(traces, ["V[V]", "I[A]"])
    if not panels:
        return None
    table, time = traces.table, event["time"]
    first, last = table.last_at(time), table.last_at(end)
    slow = min(1.3 * (event["settling_time"] or np.inf), end - time)
    # Error control spends its first steps on the fastest motion, so they give its time scale.
    fast = table.row(min(first + 70, last))[0] - time
    peak = (event["peak_current_time"] or end) - time
    spans = [min(max(fast, 4 * peak if peak < 3 * fast else 0.0), slow / 5), slow]
    figure = Figure(figsize=(9.5, 0.4 + 2.1 * len(panels)), layout="constrained")
    axes = figure.subplots(len(panels), 2, sharex="col", squeeze=False)
    for row, (label, columns) in zip(axes, panels, strict=True):
        for ax, span in zip(row, spans, strict=True):
            unit, symbol = next((u for u in _TIME_UNITS if span >= 2 * u[0]), _TIME_UNITS[-1])
            stop = min(table.last_at(time + span) + 1, last) + 1
            entries = draw(ax, curves(table, columns, first, stop), time, unit)
            ax.set_xlim(-0.02 * span / unit, span / unit)
            if label == panels[-1][0]:
                ax.set_xlabel(f"time after the event [{symbol}]")
            if ax is row[1] or len(entries[1]) < len(columns.names):
                legend(ax, *entries, **BESIDE)
        row[0].set_ylabel(label)
    return figure
