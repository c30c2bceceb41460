"""Writes a run's output folder, from results in memory or while the run goes on."""

from __future__ import annotations

import contextlib
import os
import tempfile
from collections.abc import Iterator, Sequence
from typing import IO

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.errors import RunError
from mosaik_passive_dc.results.column_groups import ColumnGroups
from mosaik_passive_dc.results.files.folder import Folder
from mosaik_passive_dc.results.files.stored import CSV, SUMMARY, open_csv, write_rows
from mosaik_passive_dc.results.outcome import Outcome
from mosaik_passive_dc.results.table import RowTable
from mosaik_passive_dc.study.output import pages


class Writer:
    """An output folder, which is claimed at once and changes only at `finish`."""

    def __init__(self, path: str | os.PathLike[str], report: bool) -> None:
        self._report = report
        self._stack = contextlib.ExitStack()
        planned = (CSV, *pages.ALWAYS_DRAWN) if report else (CSV,)
        self._folder = self._stack.enter_context(
            Folder(path, SUMMARY, (CSV, *pages.DRAWN), planned)
        )
        self._csv: IO[str] | None = None

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = error.strerror
            raise RunError(f"{self._folder.path}: writing the results failed ({cause}).") from None

    def begin(self, columns: Sequence[str]) -> RowTable:
        """Begin results.csv. Return a table that keeps the same rows in a temporary file."""
        with self._writing():
            self._csv = self._stack.enter_context(open_csv(self._folder, columns))
            # Not in the folder: Windows would list it there, and cannot move what is open.
            return RowTable(len(columns), tempfile.TemporaryFile())

    def write(self, rows: Floats) -> None:
        """Continue results.csv."""
        assert self._csv is not None
        with self._writing():
            write_rows(self._csv, rows)

    def finish(self, results: Outcome) -> None:
        """Add the pictures and the summary. The numbers are saved even if drawing fails."""
        assert self._csv is not None
        with self._stack, self._writing():
            self._csv.close()
            try:
                if self._report:
                    pages.draw(results, self._folder.staging)
            finally:
                rows = len(ColumnGroups(results).table)
                self._folder.commit({**results.summary, "rows": rows, "columns": list(results)})

    def abandon(self) -> None:
        """Leave the folder as it was, unless it is finished."""
        self._stack.close()


def save(results: Outcome, path: str | os.PathLike[str], report: bool) -> None:
    """Write results that are complete."""
    table = ColumnGroups(results).table
    writer = Writer(path, report)
    try:
        writer.begin(list(results))
        for _, rows in table.pieces(0, len(table), range(table.width)):
            writer.write(rows)
        writer.finish(results)
    finally:
        writer.abandon()
