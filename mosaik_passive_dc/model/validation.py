"""From raw tables to a scenario, or to one error that lists every mistake."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.elements import DGU, Line, Load
from mosaik_passive_dc.model.references import References, event_label
from mosaik_passive_dc.model.refusals import explain, label_of, refuse, show
from mosaik_passive_dc.model.scenario import Event, Profile, Scenario, Secondary, Simulation, Tables
from mosaik_passive_dc.model.timeline import course_problems, tick_problems
from mosaik_passive_dc.model.typos import bus_typos

MAX_ELEMENTS = 500_000
_LISTS: dict[str | int, type[BaseModel]] = {
    "dgu": DGU,
    "load": Load,
    "line": Line,
    "event": Event,
    "profile": Profile,
}
_TABLES: dict[str | int, type[BaseModel]] = {
    "simulation": Simulation,
    "secondary": Secondary,
    "tables": Tables,
}


def scenario_from_dict(
    tables: Mapping[str, Any], read_profiles: Callable[[Scenario], Scenario] = lambda same: same
) -> Scenario:
    """Check a scenario that is laid out like its file. `read_profiles` adds its series."""
    if isinstance(version := tables.get("format"), int) and version > 1:
        raise InputError(
            f"format = {show(version)} is unknown to this version, which reads format 1; "
            "upgrade mosaik-passive-dc."
        )
    count = sum(len(value) for value in tables.values() if isinstance(value, list | tuple))
    if count > MAX_ELEMENTS:
        raise InputError(
            f"The scenario has {count:,} elements and events; split it, as the limit is "
            f"{MAX_ELEMENTS:,}."
        )
    problems = []
    try:
        scenario = Scenario.model_validate(tables)
    except ValidationError as failure:
        # pydantic calls a list too short when all of its entries are wrong.
        problems = [
            _describe(error, tables)
            for error in failure.errors()
            if not (error["type"] == "too_short" and error["input"])
        ]
    refuse([*problems, *References(tables).problems()])
    scenario = read_profiles(scenario)
    tick = scenario.simulation.time_resolution
    refuse([*tick_problems(scenario, lambda time: round(time / tick)), *course_problems(scenario)])
    scenario.warnings.extend(bus_typos(scenario))
    if scenario.secondary:
        from mosaik_passive_dc.model.neighbours import link_findings  # networkx loads slowly.

        problems, warnings = link_findings(scenario)
        refuse(problems)
        scenario.warnings.extend(warnings)
    return scenario


def _describe(error: ErrorDetails, tables: Mapping[str, Any]) -> str:
    section, *path = error["loc"]
    if not path and error["type"] in ("missing", "too_short", "tuple_type", "model_type"):
        header = f"[[{section}]]" if section in _LISTS else f"[{section}]"
        if error["type"] in ("missing", "too_short"):
            return f"{section}: the scenario has none; add a table headed {header}"
        return f"{section}: must be written as a table headed {header}"
    if section in _TABLES:
        return f"{section}: {explain(error, path, _TABLES[section])}"
    if section not in _LISTS:
        return f"scenario: {explain(error, error['loc'], Scenario)}"
    index = int(path[0])
    table = tables[str(section)][index]
    if section in ("event", "profile"):
        label = event_label(table, index + 1, str(section))
    else:
        label = label_of(table, f"{section} number {index + 1}")
    return f"{label}: {explain(error, path[1:], _LISTS[section])}"
