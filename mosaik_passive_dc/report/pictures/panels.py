"""Draws charts over time with matplotlib."""

from __future__ import annotations

import datetime
from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from mosaik_passive_dc.report.findings.run import Findings
from mosaik_passive_dc.report.pictures.charts import Chart, UsualRange
from mosaik_passive_dc.report.pictures.drawing import BESIDE, WIDTH, legend, plain
from mosaik_passive_dc.report.pictures.run_charts import RunCharts
from mosaik_passive_dc.report.words import Calendar, shorten, time_unit

#: More events than this get ticks, and not lines.
_MAX_LINES = 40
#: The part of the time axis that one character of an event's label takes.
_CHARACTER = 0.0105
#: A range below this part of the values is rounding noise, and gets this multiple as a margin.
_NOISE = 1e-5
_NOISE_MARGIN = 50


def draw(ax: Axes, chart: Chart, origin: float = 0.0, unit: float = 1.0) -> dict[str, Artist]:
    """Draw a chart over (x − origin)/unit. Return what its legend shows."""
    drawn = chart.curves
    x = (drawn.times - origin) / unit
    style = "steps-post" if chart.held else "default"
    lines = ax.plot(x, drawn.values, linewidth=1.2, drawstyle=style)
    keys: dict[str, Artist] = dict(zip(drawn.names, lines, strict=True))
    if drawn.envelope is not None:
        keys[f"all {drawn.total:,}"] = ax.fill_between(x, *drawn.envelope.T, color="0.85", lw=0)
    for span in chart.shaded:
        start, end = ((time - origin) / unit for time in span)
        keys[chart.shading] = ax.axvspan(start, end, color="#f6d9a8", alpha=0.6, linewidth=0)
    low, high = ax.get_ylim()
    for level, name in chart.levels:
        # A level that is far off the scale would flatten the curves.
        if abs(level - (low + high) / 2) < 1.5 * (high - low):
            keys[name] = ax.axhline(level, color="#b3261e", linewidth=0.8, linestyle="--")
    ax.margins(x=0)
    ax.grid(alpha=0.25)
    ax.ticklabel_format(axis="y", useOffset=False)
    noise = _NOISE * max(abs(high), 1.0)
    if high - low < noise:
        ax.set_ylim(low - _NOISE_MARGIN * noise, high + _NOISE_MARGIN * noise)
    plain(ax.set_ylabel(shorten(chart.label)))
    return keys


def name_curves(ax: Axes, keys: dict[str, Artist]) -> None:
    """Put a legend beside the axes."""
    legend(ax, list(keys.values()), [shorten(name) for name in keys], **BESIDE)


def label_time(ax: Axes, calendar: Calendar) -> float:
    """Make the x axis that of a whole run. Return its unit in s."""
    unit, symbol = time_unit(calendar.length)
    if symbol in ("min", "h"):
        ax.xaxis.set_major_locator(MaxNLocator(10, steps=[1, 2, 3, 6, 10]))
    ax.set_xlabel(f"time [{symbol}]")
    if start := calendar.start:
        from matplotlib import dates

        def date(x: float) -> datetime.datetime:
            return start + datetime.timedelta(seconds=round(x * unit))

        found = dates.AutoDateLocator(maxticks=10).tick_values(start, date(calendar.length / unit))  # type: ignore[no-untyped-call]
        ticks = np.rint((np.array(found) - dates.date2num(start)) * 86400) / unit  # type: ignore[no-untyped-call]
        ax.set_xticks(ticks[(ticks >= 0) & (ticks <= calendar.length / unit)])
        shown = FuncFormatter(
            lambda x, _: f"{date(x):{'%Y-%m-%d' if date(x).time() == datetime.time() else '%H:%M'}}"
        )
        ax.xaxis.set_major_formatter(shown)
        ax.set_xlabel("date" if symbol == "d" else f"time, from {start:%Y-%m-%d}")
    return unit


def _mark_events(axes: Sequence[Axes], times: Sequence[float], length: float) -> None:
    """A line at each event, or a tick if they are many. Labels that would touch are joined."""
    few = len(times) <= _MAX_LINES
    for ax in axes if few else axes[:1]:
        style = {"color": "0.45", "linewidth": 0.7, "linestyle": ":" if few else "-"}
        ax.vlines(times, 0 if few else 0.97, 1, transform=ax.get_xaxis_transform(), **style)  # type: ignore[arg-type]
    labels: list[tuple[int, str]] = []
    for k, time in enumerate(times):
        if labels and time - times[labels[-1][0]] < _CHARACTER * length * (len(labels[-1][1]) + 1):
            first = labels[-1][0]
            labels[-1] = first, f"E{first + 1}–{k + 1}"
        else:
            labels.append((k, f"E{k + 1}"))
    for k, text in labels:
        place = axes[0].get_xaxis_transform()
        axes[0].text(times[k], 1.01, text, transform=place, va="bottom", size="small", color="0.3")


def overview(findings: Findings, charts: Sequence[Chart]) -> Figure | None:
    """The whole run. Where extremes flatten a chart, a second panel shows it without them."""
    if not charts:
        return None
    panels: list[tuple[Chart, UsualRange | None]] = []
    for chart in charts:
        panels.append((chart, None))
        if usual := chart.usual_range():
            panels.append((chart, usual))
    figure = Figure(figsize=(WIDTH, 1.6 + 2.2 * len(panels)), layout="constrained")
    axes = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0].tolist()
    unit = label_time(axes[-1], findings.calendar)
    for ax, (chart, limits) in zip(axes, panels, strict=True):
        keys = draw(ax, chart, unit=unit)
        if limits:
            margin = 0.05 * (limits.high - limits.low)
            ax.set_ylim(limits.low - margin, limits.high + margin)
            ax.set_title("the same, without its extremes", loc="right", size="small", color="0.3")
        else:
            name_curves(ax, keys)
    axes[-1].set_xlim(0, (findings.end or 1e-9) / unit)
    _mark_events(axes, [time / unit for time in findings.events.times], findings.end / unit)
    # A picture is often shown without its summary, so it carries its own caveat.
    heading, tone = findings.heading
    if tone != "good":
        figure.suptitle(heading, color="firebrick" if tone == "bad" else "#8a5300", size="medium")
    return figure


def close_up(findings: Findings, charts: RunCharts) -> Figure | None:
    """The worst event's onset and its settling, each on its own time scale."""
    if not (findings.events and charts.keys):
        return None
    k = findings.events.ranked[0]
    time, keys = findings.events.times[k], charts.close_ups
    figure = Figure(figsize=(WIDTH, 0.8 + 2.1 * len(keys)), layout="constrained")
    axes = figure.subplots(len(keys), 2, sharex="col", squeeze=False)
    for column, span in zip(axes.T, charts.spans(k), strict=True):
        unit, symbol = time_unit(span)
        for ax, key in zip(column, keys, strict=True):
            chart = charts.chart(key, time, time + span)
            named = draw(ax, chart, time, unit)
            ax.set_xlim(-0.02 * span / unit, span / unit)
            if ax in axes[:, 1] or chart.curves.envelope is not None:
                name_curves(ax, named)
        column[-1].set_xlabel(f"time after the event [{symbol}]")
    plain(figure.suptitle(findings.events.title(k), size="medium"))
    return figure
