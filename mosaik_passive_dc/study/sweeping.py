"""Runs a scenario over lists of values."""

from __future__ import annotations

import contextlib
import copy
import itertools
import json
import math
import multiprocessing
import os
import tomllib
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import CancelledError, Executor, ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

from mosaik_passive_dc.errors import InputError, RunError
from mosaik_passive_dc.model.columns import select
from mosaik_passive_dc.model.elements import DGU, Line, Load
from mosaik_passive_dc.model.fields import Table
from mosaik_passive_dc.model.refusals import refuse, show, suggest
from mosaik_passive_dc.model.scenario import SECONDARY, Event, Scenario, Secondary, Simulation
from mosaik_passive_dc.model.validation import scenario_from_dict
from mosaik_passive_dc.results.cases import Case, metric_rows
from mosaik_passive_dc.results.curves import curves
from mosaik_passive_dc.results.recording import Listeners
from mosaik_passive_dc.results.traces import Traces
from mosaik_passive_dc.study.running import execute

MAX_CASES = 10_000
_MODELS: dict[str, type[Table]] = {
    "simulation": Simulation,
    SECONDARY: Secondary,
    "dgu": DGU,
    "load": Load,
    "line": Line,
    "event": Event,
}
Place = tuple[str, int | None, str]


@dataclass(frozen=True, eq=False)
class Sweep:
    """The outcome of `sweep`."""

    cases: list[Case]

    def table(self) -> list[dict[str, Any]]:
        """A row for each case and event, as in sweep.csv. `pandas.DataFrame` takes it."""
        return metric_rows(self.cases)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write sweep.csv, sweep.png and sweep.json."""
        from mosaik_passive_dc.report.comparison import sweep_folder, write_sweep

        with sweep_folder(folder) as opened:
            write_sweep(opened, self.cases)


def sweep(
    scenario: Scenario,
    values: Mapping[str, Iterable[Any]],
    *,
    executor: Executor | None = None,
    progress: Callable[[Case], object] | None = None,
) -> Sweep:
    """Run every combination of the values, such as `{"dgu*.control_cost": [1.55, 0.5]}`.

    A setting is `pattern.key`, where the pattern matches element names, `simulation`,
    `secondary`, or `event1`, `event2` and so on. A case that fails has an `error`; the others
    still run. The default executor is a process pool, so a script needs a `__main__` guard.
    """
    lists = {setting: _listed(setting, given) for setting, given in values.items()}
    count = math.prod(map(len, lists.values()))
    if not lists or count > MAX_CASES:
        raise InputError(f"A sweep needs a setting and at most {MAX_CASES:,} cases, not {count:,}.")
    tables = scenario.to_dict()
    places = {setting: _places(tables, setting) for setting in lists}
    combinations = [
        dict(zip(lists, each, strict=True)) for each in itertools.product(*lists.values())
    ]
    with contextlib.ExitStack() as stack:
        if executor is None:
            workers = min(count, os.cpu_count() or 1)
            executor = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
            stack.callback(executor.shutdown, cancel_futures=True)
        futures = [executor.submit(_run_case, tables, places, each) for each in combinations]
        cases = []
        for combination, future in zip(combinations, futures, strict=True):
            try:
                cases.append(future.result())
            except (Exception, CancelledError) as error:
                cases.append(Case(combination, f"Its worker failed: {error!r}."))
            if progress:
                progress(cases[-1])
    return Sweep(cases)


def parse_settings(options: Iterable[str]) -> dict[str, list[Any]]:
    """Read options such as "dgu*.inductance=1 mH,2e-3"."""
    values: dict[str, list[Any]] = {}
    for option in options:
        setting, _, listed = map(str.strip, option.rpartition("="))
        words = [word.strip() for word in listed.split(",")]
        if "." not in setting or not all(words):
            raise InputError(f"--set {show(option)} is not valid; write PATTERN.KEY=VALUE,VALUE.")
        if setting in values:
            raise InputError(f"--set names {setting} twice; put all its values in one list.")
        # Lists of gains hold commas themselves.
        whole = _toml_value(f"[{listed}]")
        values[setting] = whole if isinstance(whole, list) else [_toml_value(w) for w in words]
    return values


def _toml_value(text: str) -> Any:
    """The TOML value that a text spells, or else the text, which may be a value with a unit."""
    try:
        value = tomllib.loads(f"value = {text}")["value"]
        json.dumps(value, allow_nan=False)
    except (ValueError, TypeError):
        return text
    return value


def _listed(setting: str, given: Iterable[Any]) -> list[Any]:
    listed = [] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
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
                targets[table.get("name", f"event{k + 1}")] = section, k
        elif content:
            targets.setdefault(section, (section, None))
    matched = [targets[name] for name in select([pattern], targets)]
    if not matched:
        refuse([f"{setting}: {pattern!r} matches nothing; {suggest(pattern, targets)}"])
    places = [(section, k, key) for section, k in matched if key in _MODELS[section].model_fields]
    if not places:
        keys = _MODELS[matched[0][0]].model_fields
        refuse([f"{setting}: unknown key {key!r}; {suggest(key, keys)}"])
    return places


def _run_case(
    tables: dict[str, Any], places: Mapping[str, list[Place]], values: dict[str, Any]
) -> Case:
    tables = copy.deepcopy(tables)
    for setting, value in values.items():
        for section, k, key in places[setting]:
            (tables[section] if k is None else tables[section][k])[key] = value
    try:
        results = execute(scenario_from_dict(tables), Listeners())
    except (InputError, RunError) as error:
        return Case(values, str(error))
    traces, voltages = Traces(results), None
    if traces.voltages.names and len(traces.table):
        voltages = curves(traces.table, traces.voltages, 0, len(traces.table), most=6)
    return Case(values, results.summary["error"], results.summary, voltages)
