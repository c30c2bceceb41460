"""Measures each event's transient from the recorded columns."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.model.scenario import Event, Scenario
from mosaik_passive_dc.results.traces import Traces

#: V: a transient has settled when every bus stays this close to its last value.
SETTLING_BAND = 0.01
#: The measured keys of an event, with their units.
METRICS = {
    "dip": "V",
    "overshoot": "V",
    "peak_current": "A",
    "settling_time": "s",
    "predicted_cost": "",
}


def event_metrics(
    traces: Traces, scenario: Scenario, clock: Clock, costs: Mapping[int, float | None]
) -> list[dict[str, Any]]:
    """One entry for each time at which events act, measured up to the next such time."""
    table = traces.table
    moments = [
        (tick, "; ".join(map(_describe, events)))
        for tick, events in itertools.groupby(scenario.timeline, lambda e: clock.ticks(e.time))
    ]
    if _starts_in_motion(scenario) and not (moments and moments[0][0] == 0):
        moments.insert(0, (0, "start"))
    starts = [table.last_at(clock.seconds(tick)) for tick, _ in moments]
    entries = []
    for (tick, what), first, last in zip(
        moments, starts, [*starts[1:], len(table) - 1], strict=False
    ):
        if last > first:
            entries.append(
                {
                    "time": clock.seconds(tick),
                    "what": what,
                    **_voltages(traces, first, last),
                    **_currents(traces, first, last),
                    "predicted_cost": costs.get(tick),
                }
            )
    return entries


def _starts_in_motion(scenario: Scenario) -> bool:
    given = [(d.initial_current, d.initial_voltage, d.initial_integrator) for d in scenario.dgus]
    values = [*itertools.chain(*given), *(load.initial_voltage for load in scenario.loads)]
    values += [line.initial_current for line in scenario.lines]
    moving = scenario.simulation.start == "zero" or scenario.secondary is not None
    return moving or any(value is not None for value in values)


def _describe(event: Event) -> str:
    changes = (
        f"{key} = {value:g}" if isinstance(value, float) else f"{key} = {str(value).lower()}"
        for key, value in event.changes.items()
        if key != "link"
    )
    return f"{'–'.join(event.link) if event.link else event.target}: {', '.join(changes)}"


def _voltages(traces: Traces, first: int, last: int) -> dict[str, Any]:
    names, columns = traces.voltages
    if not names:
        return dict.fromkeys(("dip", "dip_at", "overshoot", "overshoot_at", "settling_time"))
    table = traces.table
    start, before, after = table.row(first)[0], table.row(first)[columns], table.row(last)[columns]
    low, high = before, before
    outside = (start, 0.0)  # The last time outside the band, and by how much.
    settled = start
    for times, values in table.pieces(first, last + 1, columns):
        low, high = np.minimum(low, values.min(axis=0)), np.maximum(high, values.max(axis=0))
        excess = np.abs(values - after).max(axis=1) - SETTLING_BAND
        times, excess = np.append(outside[0], times), np.append(outside[1], excess)
        if len(beyond := np.flatnonzero(excess > 0)):
            k = beyond[-1]
            outside = (times[k], excess[k]) if k + 1 == len(times) else (times[k], 0.0)
            if k + 1 < len(times):
                settled = np.interp(0.0, excess[[k + 1, k]], times[[k + 1, k]])
    # Overshoot is the excursion past the new value, in the direction of the change.
    change = after - before
    overshoot = np.where(change < -SETTLING_BAND, after - low, high - after)
    # Every trace ends at its own last value, so settling counts only with a quiet tail.
    quiet = settled - start <= 0.8 * (table.row(last)[0] - start)
    return {
        "dip": float((before - low).max()),
        "dip_at": names[int((before - low).argmax())],
        "overshoot": float(overshoot.max()),
        "overshoot_at": names[int(overshoot.argmax())],
        "settling_time": float(settled - start) if quiet else None,
    }


def _currents(traces: Traces, first: int, last: int) -> dict[str, Any]:
    peaks = peak_currents(traces, first + 1, last + 1)
    name = max(peaks, key=lambda line: abs(peaks[line][0]), default=None)
    current, time = (None, None) if name is None else peaks[name]
    return {"peak_current": current, "peak_current_at": name, "peak_current_time": time}


def peak_currents(traces: Traces, start: int, stop: int) -> dict[str, tuple[float, float]]:
    """For each recorded line, its current of largest size in these rows, and the time of it."""
    names, columns = traces.of("I[A]")
    peaks, when, each = np.zeros(len(names)), np.zeros(len(names)), np.arange(len(names))
    for times, values in traces.table.pieces(start, stop, columns) if names else ():
        rows = np.abs(values).argmax(axis=0)
        larger = np.abs(values[rows, each]) >= np.abs(peaks)
        peaks, when = (
            np.where(larger, values[rows, each], peaks),
            np.where(larger, times[rows], when),
        )
    return dict(zip(names, zip(peaks.tolist(), when.tolist(), strict=True), strict=True))
