"""Runs a scenario over lists of values."""

from __future__ import annotations

import copy
import functools
import itertools
import math
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

from mosaik_passive_dc.errors import GridWarning, InputError, RunError
from mosaik_passive_dc.formats.scenario_tables import scenario_from_dict
from mosaik_passive_dc.formats.toml_text import toml_value
from mosaik_passive_dc.model.columns import select
from mosaik_passive_dc.model.elements import DGU, Line, Load
from mosaik_passive_dc.model.fields import Table
from mosaik_passive_dc.model.refusals import refuse, show, suggest, unknown_key
from mosaik_passive_dc.model.scenario import (
    SECONDARY,
    Event,
    Profile,
    Scenario,
    Secondary,
    Simulation,
)
from mosaik_passive_dc.model.units import split_quantity
from mosaik_passive_dc.results.cases import DEFAULT, Case, metric_rows
from mosaik_passive_dc.results.column_groups import ColumnGroups
from mosaik_passive_dc.results.curves import curves
from mosaik_passive_dc.results.recording import Listeners
from mosaik_passive_dc.study.parallel import MAX_CASES, check_scenario, run_cases
from mosaik_passive_dc.study.running import execute

_MODELS: dict[str, type[Table]] = {
    "simulation": Simulation,
    SECONDARY: Secondary,
    "dgu": DGU,
    "load": Load,
    "line": Line,
    "event": Event,
    "profile": Profile,
}
_FILTER = ("resistance", "inductance", "capacitance", "conductance")
Place = tuple[str, int | None, str]


@dataclass(frozen=True, eq=False)
class Sweep:
    """The outcome of `sweep`."""

    cases: list[Case]
    #: What to know about the settings.
    warnings: list[str] = field(default_factory=list)

    def table(self) -> list[dict[str, Any]]:
        """A row for each case and event, as in sweep.csv. `pandas.DataFrame` takes it."""
        return metric_rows(self.cases)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write sweep.csv, sweep.png and sweep.json."""
        from mosaik_passive_dc.report.comparison import sweep_folder, write_sweep

        with sweep_folder(folder) as opened:
            write_sweep(opened, self.cases, self.warnings)


def sweep(
    scenario: Scenario,
    values: Mapping[str, Iterable[Any]],
    *,
    executor: Executor | None = None,
    progress: Callable[[Case], object] | None = None,
) -> Sweep:
    """Run every combination of the values, such as `{"dgu*.control_cost": [1.55, 0.5]}`.

    A setting is `pattern.key`, where the pattern matches element names, `simulation`,
    `secondary`, or `event1`, `profile1` and so on. None stands for a key's default. A case that
    fails has an `error`; the others still run. The default executor is a process pool, so a script
    needs a `__main__` guard.
    """
    check_scenario(scenario)
    lists = {setting: _listed(setting, given) for setting, given in values.items()}
    count = math.prod(map(len, lists.values()))
    if not lists or count > MAX_CASES:
        raise InputError(f"A sweep needs a setting and at most {MAX_CASES:,} cases, not {count:,}.")
    tables = scenario.to_dict()
    places = {setting: _places(tables, setting) for setting in lists}
    cautions = [text for each in places.items() for text in _cautions(tables, *each)]
    for text in cautions:
        warnings.warn(text, GridWarning, stacklevel=2)
    combinations = [
        dict(zip(lists, each, strict=True)) for each in itertools.product(*lists.values())
    ]
    work = functools.partial(_run_case, tables, places)
    return Sweep(run_cases(work, combinations, Case, executor, progress), cautions)


def parse_settings(options: Iterable[str]) -> tuple[dict[str, list[Any]], list[str]]:
    """Read options such as "dgu*.inductance=1,2 mH". Return the values, and any warnings."""
    values: dict[str, list[Any]] = {}
    cautions = []
    for option in options:
        setting, _, listed = map(str.strip, option.rpartition("="))
        words = [word.strip() for word in re.split(r",(?![^\[]*\])", listed)]
        if "." not in setting or not all(words):
            raise InputError(f"--set {show(option)} is not valid; write PATTERN.KEY=VALUE,VALUE.")
        if setting in values:
            raise InputError(f"--set names {setting} twice; put all its values in one list.")
        # Lists of gains hold commas themselves.
        if isinstance(whole := toml_value(f"[{listed}]"), list):
            values[setting] = whole
            continue
        split = [split_quantity(word.strip("\"'")) or ("0", "") for word in words]
        units = [unit for _, unit in split if unit]
        bare = [k for k, (number, unit) in enumerate(split) if float(number) and not unit]
        if bare and len(units) == 1 and split[-1][1]:
            words = [f"{word} {units[0]}" if k in bare else word for k, word in enumerate(words)]
            cautions.append(f"{setting}: the last unit counts for all: {', '.join(words)}.")
        elif bare and units:
            cautions.append(
                f"{setting}: {words[bare[0]]} has no unit and is read in SI units, not in "
                f"{units[0]}; if that is not meant, give each value its unit."
            )
        values[setting] = [None if word == DEFAULT else toml_value(word) for word in words]
    return values, cautions


def _listed(setting: str, given: Iterable[Any]) -> list[Any]:
    usable = isinstance(given, Iterable) and not isinstance(given, str)
    listed = list(itertools.islice(given, MAX_CASES + 1)) if usable else []
    if len(listed) > MAX_CASES:
        raise InputError(f"{setting} has over {MAX_CASES:,} values, a sweep's limit; give fewer.")
    if not listed:
        raise InputError(f"{setting} = {show(given)} is no list of values; give at least one.")
    return [value.tolist() if hasattr(value, "tolist") else value for value in listed]


def _places(tables: Mapping[str, Any], setting: str) -> list[Place]:
    """Where a setting points in the tables."""
    pattern, _, key = setting.rpartition(".")
    targets: dict[str, tuple[str, int | None]] = {}
    for section in (*_MODELS,)[::-1]:  # An element's own name wins over an event's number.
        if isinstance(content := tables.get(section), list):
            for k, table in enumerate(content):
                targets[table.get("name", f"{section}{k + 1}")] = section, k
        elif content:
            targets.setdefault(section, (section, None))
    matched = [targets[name] for name in select([pattern], targets)]
    if not matched:
        refuse([f"{setting}: {pattern!r} matches nothing; {suggest(pattern, targets)}"])
    places = [(section, k, key) for section, k in matched if key in _MODELS[section].model_fields]
    if not places:
        refuse([f"{setting}: {unknown_key(key, _MODELS[matched[0][0]])}"])
    return places


def _cautions(tables: Mapping[str, Any], setting: str, places: list[Place]) -> Iterator[str]:
    """What a setting does that a user may not expect."""
    key = places[0][2]
    named = [(section, tables[section][k]) for section, k, _ in places if k is not None]
    if key in _FILTER and any(
        section == "dgu" and (table.get("controller") == "pi" or "gains" not in table)
        for section, table in named
        if table.get("controller") != "external"
    ):
        yield (
            f"{setting}: each case redesigns the gains for its own filter; to try one controller "
            "on a filter that is off, give the DGU fixed gains."
        )
    driven = {profile["target"] for profile in tables.get("profile", ()) if profile["key"] == key}
    for name in [table["name"] for _, table in named if table.get("name") in driven][:1]:
        yield (
            f"{setting}: has no effect on {name}, whose profile sets {key}; sweep that profile's "
            "scale, as in profile1.scale."
        )


def _run_case(
    tables: dict[str, Any], places: Mapping[str, list[Place]], values: dict[str, Any]
) -> Case:
    tables = copy.deepcopy(tables)
    for setting, value in values.items():
        for section, k, key in places[setting]:
            table = tables[section] if k is None else tables[section][k]
            table[key] = value
            if value is None:
                del table[key]
    try:
        results = execute(scenario_from_dict(tables), Listeners())
    except (InputError, RunError) as error:
        return Case(values, str(error))
    traces, voltages = ColumnGroups(results), None
    if traces.voltages.names and len(traces.table):
        voltages = curves(traces.table, traces.voltages, 0, len(traces.table), most=6, rows=3000)
    return Case(values, results.summary["error"], results.summary, voltages)
