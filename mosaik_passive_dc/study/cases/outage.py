"""One case of a screening: an element is switched, and switched back."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mosaik_passive_dc.errors import InputError, RunError
from mosaik_passive_dc.formats.scenario_tables import scenario_from_dict
from mosaik_passive_dc.model.scenario import element_tables
from mosaik_passive_dc.report.words import duration
from mosaik_passive_dc.results.cases import Outage
from mosaik_passive_dc.results.outcome import Outcome
from mosaik_passive_dc.results.recording import Listeners
from mosaik_passive_dc.results.run_summary import RunSummary
from mosaik_passive_dc.results.summary import EventMetrics
from mosaik_passive_dc.study.cases.load_voltages import (
    LoadBand,
    beyond_their_bands,
    deepest_dip,
    load_bands,
    loaded_buses,
)
from mosaik_passive_dc.study.own_code import OwnCode
from mosaik_passive_dc.study.running import execute

#: The key that plugs each kind of element in.
_SWITCH = {"line": "closed", "dgu": "enabled"}
#: The attribute that is its own current.
_CURRENT = {"line": "I[A]", "dgu": "I_filter[A]"}
#: s: the length of the run that finds the operating point and the modes.
_FIRST_RUN = 1e-3
#: A grid first gets this many of its slowest time constants to settle.
_TIME_CONSTANTS = 15
#: One that has not settled by then gets these multiples of that time.
_MULTIPLES = (1, 10, 100, 1000)
#: 1/s: a mode that decays more slowly counts as one that stays, such as a state of charge.
_LEAST_DECAY = 1e-3
#: 1/s: the decay that is assumed if no mode is known.
_USUAL_DECAY = 10.0
#: A summary's entries that grow with the grid. Kept for each element, they would fill the memory.
_BULK = (
    *("scenario", "dgus", "loads", "peak_currents", "versions"),
    *("energy", "curtailed", "unserved", "prevented", "battery_loss"),
)


class BaseCase(NamedTuple):
    """The grid at rest, and what is wrong with it already."""

    tables: dict[str, Any]
    own: OwnCode
    #: s: the first guess at the time that it needs to settle.
    pause: float
    unsupplied: set[str]
    limits: list[str]
    bands: dict[str, LoadBand]


def run_base_case(tables: dict[str, Any], own: OwnCode) -> tuple[BaseCase, RunSummary]:
    """Run the grid as it is. Raises RunError if even that fails."""
    results = _run(tables, own, {"duration": _FIRST_RUN, "step": _FIRST_RUN}, [])
    run = RunSummary.from_dict(results.summary)
    if not run.complete:
        raise RunError(f"The grid fails before anything is taken out. {run.error}")
    unsupplied = {load["load"] for load in run.unsupplied}
    bands = load_bands(scenario_from_dict(tables), run.loads, unsupplied)
    return BaseCase(tables, own, _pause(run), unsupplied, _limits(run), bands), run


def run_outage(base: BaseCase, values: dict[str, Any]) -> Outage:
    """`values` are the `element` and its `kind`. Its summary lacks what all cases share."""
    name, kind = values["element"], values["kind"]
    key, current = _SWITCH[kind], f"{name}.{_CURRENT[kind]}"
    starts_in = element_tables(base.tables)[name].get(key, True)
    buses = loaded_buses(base.bands)
    record = [current, *(f"{bus}.V[V]" for bus in buses)]
    for multiple in _MULTIPLES:
        # The run has a tenth of a pause before the first switching, and a whole one after each.
        pause = multiple * base.pause
        events = [
            {"time": pause / 10, "target": name, key: not starts_in},
            {"time": 11 * pause / 10, "target": name, key: starts_in},
        ]
        settings = {"duration": 21 * pause / 10, "step": pause / 10, "record": record}
        try:
            results = _run(base.tables, base.own, settings, events)
        except (InputError, RunError) as error:
            return Outage(values, str(error))
        run = RunSummary.from_dict(results.summary)
        settled = all(event["settling_time"] is not None for event in run.events)
        switchings = [event for event in run.events if event["time"] > 0]
        cut_off = _cut_off(base, switchings)
        over, under = beyond_their_bands(base.bands, run.loads, cut_off)
        # Waiting for a voltage that runs away would only give it time to rise further.
        runs_away = over and run.stability == "unknown"
        if settled or not run.complete or run.stability == "unstable" or runs_away:
            break
    else:
        results.summary["warnings"].append(f"The grid does not settle within {duration(pause)}.")
    first = switchings[0] if switchings else None
    second = switchings[1] if len(switchings) > 1 else None
    out, back = (first, second) if starts_in else (second, first)
    kept = {entry: value for entry, value in results.summary.items() if entry not in _BULK}
    kept["scenario"] = {
        "simulation": run.grid.tables["simulation"] | {"record": [current]},
        "event": events,
    }
    return Outage(
        values,
        run.error,
        kept,
        cut_off=cut_off,
        limits=[limit for limit in _limits(run) if limit not in base.limits],
        out=out,
        back=back,
        inrush=_inrush(results, current, back, out) if back else None,
        overvoltage=over,
        undervoltage=under,
        _dip=deepest_dip(results, buses, [event["time"] for event in switchings]),
    )


def _run(
    tables: Mapping[str, Any],
    own: OwnCode,
    settings: Mapping[str, object],
    events: list[dict[str, Any]],
) -> Outcome:
    changed = {**tables, "simulation": {**tables["simulation"], **settings}, "event": events}
    return execute(scenario_from_dict(changed), Listeners(), own=own)


def _pause(run: RunSummary) -> float:
    """s: a power of ten, from the poles of the DGUs and the modes of the grid."""
    rates = [-pole.real for design in run.designs.values() for pole in design.poles]
    if run.windows:
        rates += [-real for real, _ in run.windows["modes"] or ()]
    slowest = min((rate for rate in rates if rate > _LEAST_DECAY), default=_USUAL_DECAY)
    return float(10.0 ** math.ceil(math.log10(_TIME_CONSTANTS / slowest)))


def _limits(run: RunSummary) -> list[str]:
    reached = [
        f"{name} {cause}"
        for name, causes in run.limits.items()
        for cause in causes
        if cause != "disabled"
    ]
    passed = [f"{each['bus']} {each['side']}voltage" for each in run.excursions]
    return list(dict.fromkeys(reached + passed))


def _cut_off(base: BaseCase, switchings: list[EventMetrics]) -> list[str]:
    """A load counts if either switching takes its supply, also if only plugging in gave it one."""
    cut_off = []
    unsupplied = base.unsupplied
    for event in switchings:
        cut_off += [load for load in event["unsupplied"] if load not in unsupplied]
        unsupplied = set(event["unsupplied"])
    return list(dict.fromkeys(cut_off))


def _inrush(results: Outcome, column: str, back: EventMetrics, out: EventMetrics | None) -> float:
    """A: the largest size of a current from plugging in, until the element is taken out again."""
    start = back["time"]
    end = out["time"] if out and out["time"] > start else math.inf
    carried = results[column][(results.time >= start) & (results.time <= end)]
    return float(np.abs(carried).max())
