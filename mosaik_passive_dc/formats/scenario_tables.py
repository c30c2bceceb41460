"""A scenario from Python's own tables, with the CSV files and pandas tables that they bring."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.checks.raw import RawTable
from mosaik_passive_dc.model.checks.validation import (
    LISTS,
    MAX_ELEMENTS,
    check_count,
    check_format,
    checked_scenario,
)
from mosaik_passive_dc.model.refusals import refuse, show, validated
from mosaik_passive_dc.model.scenario import Scenario, Tables

if TYPE_CHECKING:  # Most scenarios bring no table, so the readers are loaded on demand.
    from mosaik_passive_dc.formats.sheets.elements import Entry


def scenario_from_dict(tables: Mapping[str, Any]) -> Scenario:
    """Check a scenario that is laid out like its file: `{"simulation": {...}, "dgu": [...]}`.

    A pandas table may stand for each list. Files are relative to the working folder.
    """
    return scenario_in_folder(tables, Path())


def scenario_in_folder(tables: RawTable, folder: Path) -> Scenario:
    """The same, with files relative to `folder`."""
    if not isinstance(tables, Mapping):
        raise InputError(
            f"{show(tables)} is no dict of tables; give one, or read a file with load_scenario."
        )
    check_format(tables)
    raw = _RawScenario(tables)
    raw.expand_frames_and_iterators()
    raw.read_csv_tables(folder)
    raw.anchor_profiles(folder)
    scenario = checked_scenario(raw.tables, raw.places, _read_profiles)
    scenario.warnings.extend(dict.fromkeys(raw.warnings))
    return scenario


class _RawScenario:
    """A copy of the user's tables, in which every source of elements becomes a list of tables.

    Whatever is malformed stays as it is, for the checks to report.
    """

    def __init__(self, tables: RawTable) -> None:
        self.tables = dict(tables)
        self.places: dict[tuple[str, int], str] = {}
        self.warnings: list[str] = []

    def expand_frames_and_iterators(self) -> None:
        for kind, model in LISTS.items():
            given = self.tables.get(kind)
            # These two attributes mark a DataFrame, without an import of pandas.
            if hasattr(given, "columns") and hasattr(given, "isna"):
                from mosaik_passive_dc.formats.sheets.elements import frame_entries

                self._append(kind, frame_entries(self.tables.pop(kind), model, kind))
            elif isinstance(given, Iterable) and not isinstance(
                given, list | tuple | str | Mapping
            ):
                self.tables[kind] = list(itertools.islice(given, MAX_ELEMENTS + 1))
                check_count(len(self.tables[kind]), at_least=True)

    def read_csv_tables(self, folder: Path) -> None:
        """Replace [tables] by the elements in its files."""
        if not isinstance(self.tables.get("tables"), Mapping):
            return
        from mosaik_passive_dc.formats.sheets.elements import sheet_entries
        from mosaik_passive_dc.formats.sheets.sheet import Sheet

        files = validated(Tables, self.tables.pop("tables"), "tables", by_name=False)
        problems = []
        for kind, model in LISTS.items():
            if file := getattr(files, kind, None):
                try:
                    sheet = Sheet(str(folder / file), files, self.warnings)
                    self._append(kind, sheet_entries(sheet, model))
                except InputError as error:
                    problems += str(error).splitlines()
        refuse(problems)

    def anchor_profiles(self, folder: Path) -> None:
        profiles = self.tables.get("profile")
        if isinstance(profiles, list | tuple):
            self.tables["profile"] = [_with_absolute_path(each, folder) for each in profiles]

    def _append(self, kind: str, entries: Iterable[Entry]) -> None:
        given = self.tables.get(kind, [])
        if not isinstance(given, list | tuple):
            return
        elements = list(given)
        for table, place in entries:
            self.places[kind, len(elements)] = place
            elements.append(table)
        self.tables[kind] = elements


def _with_absolute_path(profile: object, folder: Path) -> object:
    """With an absolute path, a profile is found again from any working folder."""
    if isinstance(profile, Mapping):
        file = profile.get("file")
        if isinstance(file, str | os.PathLike) and str(file).strip():
            return {**profile, "file": str((folder / file).absolute())}
    return profile


def _read_profiles(scenario: Scenario) -> Scenario:
    from mosaik_passive_dc.formats.profiles.reader import read_profiles  # It loads dateutil.

    return read_profiles(scenario)
