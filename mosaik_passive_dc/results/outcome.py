"""The rows and the summary of a run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.model.columns import TIME
from mosaik_passive_dc.model.refusals import suggest
from mosaik_passive_dc.results.table import RowTable

if TYPE_CHECKING:
    import pandas

PRODUCT = "mosaik-passive-dc"
#: The version of the output folder's format.
FORMAT = 1


class Outcome(Mapping[str, Floats]):
    """A read-only array for each column of results.csv, by name: `results["bus1.V[V]"]`."""

    def __init__(self, columns: Sequence[str], table: RowTable, summary: dict[str, Any]) -> None:
        self._positions = {name: k for k, name in enumerate([TIME, *columns])}
        self._table = table
        #: What summary.json holds.
        self.summary = summary

    def __getitem__(self, column: str) -> Floats:
        if column not in self._positions:
            raise KeyError(f"no column {column!r}; {suggest(str(column), self._positions)}")
        return self._table.rows(0, len(self._table))[:, self._positions[column]]

    def __contains__(self, column: object) -> bool:
        return column in self._positions

    def __iter__(self) -> Iterator[str]:
        return iter(self._positions)

    def __len__(self) -> int:
        return len(self._positions)

    def __repr__(self) -> str:
        state = "complete" if self.complete else "INCOMPLETE"
        return f"<{type(self).__name__}: {len(self._table)} rows, {len(self)} columns, {state}>"

    @property
    def time(self) -> Floats:
        """s: the times of the rows. They are not evenly spaced."""
        return self[TIME]

    @property
    def complete(self) -> bool:
        """Whether the run reached its end."""
        return bool(self.summary["complete"])

    @property
    def certified(self) -> bool:
        """Whether the certificate held throughout the run."""
        return bool(self.summary["certified"])

    @property
    def warnings(self) -> list[str]:
        """What to know before trusting the numbers."""
        return list(self.summary["warnings"])

    def to_dataframe(self) -> pandas.DataFrame:
        """Return a pandas table that is indexed by time."""
        try:
            import pandas
        except ImportError:
            raise ImportError("to_dataframe needs pandas; run `pip install pandas`.") from None
        rows = self._table.rows(0, len(self._table)).copy()
        return pandas.DataFrame(rows, columns=list(self)).set_index(TIME)
