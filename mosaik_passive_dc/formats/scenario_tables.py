"""A scenario from Python's own tables, with the CSV files and pandas tables that they bring."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.formats.sheets.elements import Entry, frame_entries, sheet_entries
from mosaik_passive_dc.formats.sheets.sheet import Sheet
from mosaik_passive_dc.model.checks.validation import (
    LISTS,
    MAX_ELEMENTS,
    check_count,
    check_format,
    checked_scenario,
)
from mosaik_passive_dc.model.refusals import refuse, show, validated
from mosaik_passive_dc.model.scenario import Scenario, Tables


def scenario_from_dict(tables: Mapping[str, Any]) -> Scenario:
    """Check a scenario that is laid out like its file: `{"simulation": {...}, "dgu": [...]}`.

    A pandas table may stand for each list. Files are relative to the working folder.
    """
    return scenario_in_folder(tables, Path())


def scenario_in_folder(tables: Mapping[str, Any], folder: Path) -> Scenario:
    """The same, with files relative to `folder`."""
    if not isinstance(tables, Mapping):
        raise InputError(
            f"{show(tables)} is no dict of tables; give one, or read a file with load_scenario."
        )
    check_format(tables)
    tables = dict(tables)
    warnings: list[str] = []
    places: dict[tuple[str, int], str] = {}

    def add(kind: str, entries: Iterable[Entry]) -> None:
        if isinstance(listed := tables.get(kind, []), list | tuple):
            tables[kind] = listed = list(listed)
            for table, place in entries:
                places[kind, len(listed)] = place
                listed.append(table)

    for kind, model in LISTS.items():
        given = tables.get(kind)
        if hasattr(given, "columns") and hasattr(given, "isna"):
            add(kind, frame_entries(tables.pop(kind), model, kind))
        elif isinstance(given, Iterable) and not isinstance(given, list | tuple | str | Mapping):
            tables[kind] = list(itertools.islice(given, MAX_ELEMENTS + 1))
            check_count(len(tables[kind]), at_least=True)
    if isinstance(tables.get("tables"), Mapping):
        files, problems = validated(Tables, tables.pop("tables"), "tables", by_name=False), []
        for kind, model in LISTS.items():
            if file := getattr(files, kind, None):
                try:
                    add(kind, sheet_entries(Sheet(str(folder / file), files, warnings), model))
                except InputError as error:
                    problems += str(error).splitlines()
        refuse(problems)
    if isinstance(profiles := tables.get("profile"), list | tuple):
        tables["profile"] = [_anchored(profile, folder) for profile in profiles]
    scenario = checked_scenario(tables, places, _read_profiles)
    scenario.warnings.extend(dict.fromkeys(warnings))
    return scenario


def _anchored(profile: object, folder: Path) -> object:
    """With an absolute path, a profile is found again from any working folder."""
    if isinstance(profile, Mapping):
        file = profile.get("file")
        if isinstance(file, str | os.PathLike) and str(file).strip():
            return {**profile, "file": str((folder / file).absolute())}
    return profile


def _read_profiles(scenario: Scenario) -> Scenario:
    from mosaik_passive_dc.formats.sheets.profiles import read_profiles  # It loads dateutil.

    return read_profiles(scenario)
