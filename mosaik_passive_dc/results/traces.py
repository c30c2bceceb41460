"""Finds groups of columns in a result, for metrics and plots."""

from __future__ import annotations

from typing import NamedTuple

from mosaik_passive_dc.model.columns import split_column
from mosaik_passive_dc.results.outcome import Outcome


class Columns(NamedTuple):
    """Some columns: what to call them, and their positions in a row."""

    names: list[str]
    positions: list[int]


class Traces:
    """A result's table, with its columns sorted by attribute."""

    def __init__(self, results: Outcome) -> None:
        self.table = results._table
        self._groups: dict[str, Columns] = {}
        dgus = results.summary["dgus"]
        for position, column in enumerate(results):
            name, attribute = split_column(column)
            key = "DGU voltage" if attribute == "V[V]" and name in dgus else attribute
            group = self._groups.setdefault(key, Columns([], []))
            group.names.append(name)
            group.positions.append(position)

    def of(self, attribute: str) -> Columns:
        """The recorded columns of one attribute."""
        return self._groups.get(attribute, Columns([], []))

    @property
    def voltages(self) -> Columns:
        """The bus voltages, or else the DGUs'."""
        return self._groups.get("V[V]") or self.of("DGU voltage")
