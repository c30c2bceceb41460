"""Collects a run's rows and findings as they arrive."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.dynamics.exchange.messages import Note
from mosaik_passive_dc.results.table import PIECE, Table

_MAX_WARNINGS = 100
_MAX_ENTRIES = 10_000


@dataclass
class Listeners:
    """Who hears of a run while it goes on."""

    #: Gets the simulated time in seconds.
    progress: Callable[[float], None] | None = None
    warning: Callable[[str], None] | None = None
    #: Gets each block of finished rows.
    rows: Callable[[Floats], None] | None = None
    #: If given, the rows are kept in this file and not in memory.
    spool: IO[bytes] | None = None


class Recording:
    """The recorder's sink."""

    def __init__(self, columns: Sequence[str], listeners: Listeners) -> None:
        self.table = Table(1 + len(columns), listeners.spool)
        self.time = -1.0
        self.steps = 0
        self.certified = True
        self.warnings: list[str] = []
        self.breakers: list[Note] = []
        self.saturation: dict[str, dict[str, Any]] = {}
        #: By tick: the optimal cost of settling, or None where the theory gives none.
        self.costs: dict[int, float | None] = {}
        self._columns, self._listeners = columns, listeners
        self._order = np.arange(len(columns))
        self._times: list[float] = []
        self._values: list[Floats] = []
        self._flushed = -1.0
        self._since: dict[str, float] = {}

    def expect(self, arriving: Sequence[str]) -> None:
        """Say in which order the columns arrive."""
        position = {column: k for k, column in enumerate(arriving)}
        self._order = np.array([position[column] for column in self._columns])

    def add(self, times: list[float], values: Floats, notes: list[Note]) -> None:
        """Take one exchange."""
        self.steps += 1
        for note in notes:
            self._note(note)
        if times:
            self._times += times
            self._values.append(values)
            self.time = times[-1]
            if len(self._times) > min(1000, PIECE // self.table.width):
                self.flush()
            if self._listeners.progress:
                self._listeners.progress(self.time)

    def flush(self) -> None:
        """Move the collected rows into the table."""
        times, self._times, values, self._values = self._times, [], self._values, []
        if not values:
            return
        block = np.concatenate(values, axis=1)[self._order].T
        rows = np.column_stack([times[: len(block)], block + 0.0])  # + 0.0 turns −0.0 into 0.0.
        # Late in a very long run, two ticks can be the same float.
        rows = rows[np.diff(rows[:, 0], prepend=self._flushed) > 0]
        self._flushed = self.time
        self.table.append(rows)
        if self._listeners.rows:
            self._listeners.rows(rows)

    def finish(self) -> None:
        """Flush, and end the spells of saturation that still last."""
        self.flush()
        for name in list(self._since):
            self._note({"kind": "saturation", "dgu": name, "time": self.time, "on": False})

    def warn(self, text: str) -> None:
        """Add a warning."""
        if len(self.warnings) > _MAX_WARNINGS:
            return
        self.warnings.append(
            text if len(self.warnings) < _MAX_WARNINGS else "Further warnings are left out."
        )
        if self._listeners.warning:
            self._listeners.warning(self.warnings[-1])

    def _note(self, note: Note) -> None:
        if note["kind"] == "warning":
            self.certified &= note["certified"]
            self.warn(note["text"])
        elif note["kind"] == "cost":
            known = self.costs.get(note["tick"], 0.0)
            self.costs[note["tick"]] = (
                None if None in (known, note["cost"]) else known + note["cost"]
            )
        elif note["kind"] == "breaker":
            self.breakers.append({key: value for key, value in note.items() if key != "kind"})
        elif note["on"]:
            self.certified = False
            self._since.setdefault(note["dgu"], note["time"])
        else:
            entry = self.saturation.setdefault(note["dgu"], {"duration": 0.0, "intervals": []})
            start = self._since.pop(note["dgu"])
            entry["duration"] += note["time"] - start
            if len(entry["intervals"]) < _MAX_ENTRIES:
                entry["intervals"].append([start, note["time"]])
