"""From raw tables to a scenario, or to one error that lists every mistake."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.elements import DGU, Line, Load
from mosaik_passive_dc.model.fields import Table
from mosaik_passive_dc.model.references import Places, References, event_label, placed
from mosaik_passive_dc.model.refusals import explain, label_of, refuse, show
from mosaik_passive_dc.model.scenario import Event, Profile, Scenario, Secondary, Simulation, Tables
from mosaik_passive_dc.model.slips import bus_typos, key_advice, value_warnings
from mosaik_passive_dc.model.timeline import course_problems, tick_problems

MAX_ELEMENTS = 500_000
_MAX_SLIPS = 20
#: The tables that a scenario holds many of.
LISTS: dict[str, type[Table]] = {
    "dgu": DGU,
    "load": Load,
    "line": Line,
    "event": Event,
    "profile": Profile,
}
_TABLES: dict[str, type[Table]] = {
    "simulation": Simulation,
    "secondary": Secondary,
    "tables": Tables,
}


def check_count(count: int, *, at_least: bool = False) -> None:
    """Refuse a scenario with too many elements, before any of them is looked at."""
    if count > MAX_ELEMENTS:
        said = f"over {MAX_ELEMENTS:,}" if at_least else f"{count:,}"
        raise InputError(
            f"The scenario has {said} elements and events; split it, as the limit is "
            f"{MAX_ELEMENTS:,}."
        )


def check_format(tables: Mapping[str, Any]) -> None:
    """Refuse the files of later versions, whose keys would all look like mistakes."""
    if isinstance(version := tables.get("format"), int) and version > 1:
        raise InputError(
            f"format = {show(version)} is unknown to this version, which reads format 1; "
            "upgrade mosaik-passive-dc."
        )


def checked_scenario(
    tables: Mapping[str, Any], places: Places, read_profiles: Callable[[Scenario], Scenario]
) -> Scenario:
    """Check a scenario that is laid out like its file. `read_profiles` adds its series."""
    check_count(sum(len(value) for value in tables.values() if isinstance(value, list | tuple)))
    problems = []
    try:
        scenario = Scenario.model_validate(tables)
    except ValidationError as failure:
        # pydantic calls a list too short when all of its entries are wrong.
        problems = [
            _describe(error, tables, places)
            for error in failure.errors()
            if not (error["type"] == "too_short" and error["input"])
        ]
    refuse([*problems, *References(tables, places).problems()])
    if scenario.profiles:
        scenario = read_profiles(scenario)
    tick = scenario.simulation.time_resolution
    refuse([*tick_problems(scenario, lambda time: round(time / tick)), *course_problems(scenario)])
    scenario.warnings.extend(itertools.islice(_slips(tables, scenario), _MAX_SLIPS))
    scenario.warnings.extend(bus_typos(scenario))
    if scenario.secondary:
        from mosaik_passive_dc.model.neighbours import link_findings  # networkx loads slowly.

        problems, warnings = link_findings(scenario)
        refuse(problems)
        scenario.warnings.extend(warnings)
    return scenario


def _describe(error: ErrorDetails, tables: Mapping[str, Any], places: Places) -> str:
    section, path = str(error["loc"][0]), error["loc"][1:]
    if not path and error["type"] in ("missing", "too_short", "tuple_type", "model_type"):
        header = f"[[{section}]]" if section in LISTS else f"[{section}]"
        if error["type"] in ("missing", "too_short"):
            return f"{section}: the scenario has none; add a table headed {header}"
        return f"{section}: must be written as a table headed {header}"
    if section in _TABLES:
        return f"{section}: {_explain(error, path, _TABLES[section])}"
    if section not in LISTS:
        return f"scenario: {explain(error, error['loc'], Scenario)}"
    index = int(path[0])
    label = placed(_label(section, tables[section][index], index), places, section, index)
    return f"{label}: {_explain(error, path[1:], LISTS[section])}"


def _explain(error: ErrorDetails, path: Sequence[str | int], model: type[Table]) -> str:
    """Of another table's key, say so: the nearest spelling here would mean something else."""
    if error["type"] == "extra_forbidden" and not key_advice(str(path[0]), model.model_fields):
        homes = {f"[[{kind}]]": LISTS[kind] for kind in ("dgu", "load", "line", "profile")}
        homes |= {"[simulation]": Simulation, "[secondary]": Secondary}
        if found := [header for header, home in homes.items() if path[0] in home.model_fields]:
            remedy = (
                ", and an event cannot change it" if model is Event else ", so move it or remove it"
            )
            return f"unknown key {path[0]!r}; it belongs to {' or '.join(found)}{remedy}"
    return explain(error, path, model)


def _label(kind: str, table: object, index: int) -> str:
    if kind in ("event", "profile"):
        return event_label(table, index + 1, kind)
    return label_of(table, f"{kind} number {index + 1}")


def _slips(tables: Mapping[str, Any], scenario: Scenario) -> Iterator[str]:
    least = min(dgu.setpoint for dgu in scenario.dgus)
    for load in scenario.loads:
        if load.max_voltage and load.max_voltage <= least / 2:
            yield (
                f"{load.name}: max_voltage = {load.max_voltage:g} is far below every setpoint, so "
                f"it generates nothing on a live bus; give it in V, such as {1.05 * least:g}."
            )
    if isinstance(simulation := tables["simulation"], Mapping):
        yield from (f"simulation: {text}" for text in value_warnings(Simulation, simulation))
    for kind, model in LISTS.items():
        for index, table in enumerate(tables.get(kind, ())):
            for text in value_warnings(model, table) if isinstance(table, dict) else ():
                yield f"{_label(kind, table, index)}: {text}"
