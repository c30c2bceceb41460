"""The results of a run, as users get them."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.columns import select
from mosaik_passive_dc.model.refusals import suggest
from mosaik_passive_dc.results.files.stored import read_folder
from mosaik_passive_dc.results.outcome import Outcome
from mosaik_passive_dc.study.output.writer import save

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Results(Outcome):
    """A read-only array for each column of results.csv, by name: `results["bus1.V[V]"]`."""

    def _repr_html_(self) -> str:
        from mosaik_passive_dc.report.notebook import results_html

        return results_html(self)

    def plot(self, *patterns: str, ax: Axes | None = None) -> Axes:
        """Draw the columns that match the patterns, by default the bus voltages."""
        from mosaik_passive_dc.report.plots import plot_columns

        columns = select(patterns, list(self)[1:])
        if patterns and not columns:
            raise InputError(f"{patterns[0]!r} matches no column; {suggest(patterns[0], self)}")
        return plot_columns(self, columns, ax)

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> None:
        """Write an output folder, which `load_results` reads."""
        save(self, folder, report)


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Read an output folder. Raises InputError if it is not whole."""
    return Results(*read_folder(folder))
