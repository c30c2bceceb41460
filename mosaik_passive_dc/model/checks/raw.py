"""Reads a scenario's tables before they are validated, when any value may be malformed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mosaik_passive_dc.model.fields import clean_name
from mosaik_passive_dc.model.units import to_si

#: A whole scenario, or one of its tables, as the user wrote it.
RawTable = Mapping[str, Any]
#: By kind and index, the file and row of each element that came from a CSV file or a DataFrame.
Places = Mapping[tuple[str, int], str]


def with_place(label: str, places: Places, kind: str, index: int) -> str:
    """Put an element's file and row before its label, if it has them."""
    return f"{places[kind, index]}: {label}" if (kind, index) in places else label


def single_table(scenario: RawTable, key: str) -> RawTable:
    """A table such as [simulation]. It is empty if it is missing or malformed."""
    table = scenario.get(key)
    return table if isinstance(table, Mapping) else {}


def numbered_tables(scenario: RawTable, key: str) -> list[tuple[int, RawTable]]:
    """The tables of a list such as [[dgu]], numbered from 1. Malformed entries are left out."""
    tables = scenario.get(key)
    if not isinstance(tables, list | tuple):
        return []
    # The test for a dict comes first because it is much quicker than that for a Mapping.
    return [(n, table) for n, table in enumerate(tables, 1) if isinstance(table, (dict, Mapping))]


def name_or_none(value: object) -> str | None:
    """A valid name in its clean form."""
    try:
        return clean_name(value)
    except ValueError:
        return None


def valid_names(values: object) -> list[str]:
    """The valid names in a list. What is no list has none."""
    if not isinstance(values, list | tuple):
        return []
    return [name for value in values if (name := name_or_none(value))]


def seconds_or_none(value: object) -> float | None:
    """A valid time in seconds."""
    try:
        seconds = to_si(value, "s")
    except ValueError:
        return None
    return seconds if seconds >= 0 else None
