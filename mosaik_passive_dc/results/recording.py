"""Collects a run's rows and findings as they arrive, and sums them up."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.collocation import STAGES
from mosaik_passive_dc.dynamics.exchange.messages import unpack
from mosaik_passive_dc.dynamics.exchange.traces import NetworkTrace, SourceTrace, StepTrace
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.columns import TIME
from mosaik_passive_dc.model.scenario import Series
from mosaik_passive_dc.results import table
from mosaik_passive_dc.results.measures.journal import Journal
from mosaik_passive_dc.results.measures.meters import Meters
from mosaik_passive_dc.results.measures.signals import Signals
from mosaik_passive_dc.results.sharing import SharingMeter
from mosaik_passive_dc.results.table import Table

_MAX_STEPS_IN_A_BLOCK = 400
_INITIAL_KEYS = {"initial_current", "initial_voltage", "initial_integrator"}


@dataclass
class Listeners:
    """Who hears of a run while it goes on."""

    #: Gets the simulated time in seconds.
    progress: Callable[[float], None] | None = None
    warning: Callable[[str], None] | None = None


class Outlet(Protocol):
    """Takes the rows as they come, and keeps them out of memory."""

    def begin(self, columns: Sequence[str]) -> Table:
        """Return the table to keep the rows in."""

    def write(self, rows: Floats) -> None:
        """Take a block of rows."""


@dataclass
class Subject:
    """What is known of a grid before it runs."""

    #: As in a scenario file. What was added by hand is added here when the run starts.
    tables: dict[str, Any]
    designs: dict[str, dict[str, Any]]
    #: The scenario's events: what happens at each tick.
    moments: dict[int, list[str]]
    #: The elements to record, and the sources among them that have no filter.
    names: Collection[str]
    nodes: Collection[str]
    #: The columns of other simulators.
    extra: list[str]
    #: Whether `tables` are all that the world holds.
    repeatable: bool
    #: The profiles, which `tables` name but do not hold.
    series: Sequence[Series] = ()


class Recording:
    """The recorder's sink. It works on blocks of steps, which is quicker than on each."""

    def __init__(
        self, subject: Subject, clock: Clock, listeners: Listeners, outlet: Outlet | None = None
    ) -> None:
        self.subject, self.clock, self.journal = subject, clock, Journal(listeners.warning)
        self._progress, self._outlet = listeners.progress, outlet
        self.columns: list[str] = []
        self.table = Table(1)
        self.signals: Signals | None = None
        self.meters: Meters | None = None
        #: The exchanges so far, the end of the last step, and the network's latest ledger.
        self.steps, self.tick = 0, -1
        self.ledger: str | None = None
        self._block: list[tuple[StepTrace, list[str], Floats, list[float]]] = []
        self._extras: list[float] = []
        self._written = -1.0

    def add(
        self, network: NetworkTrace, sources: Mapping[str, SourceTrace], extras: Sequence[float]
    ) -> None:
        """Take one exchange."""
        if "grid" in network:
            self._begin(network, sources)
        self.steps += 1
        traces = [sources[key] for key in self._order]
        for notes in (network["notes"], *(trace["notes"] for trace in traces)):
            for note in notes:
                self.journal.add(note)
        if step := network.get("step"):
            if "islands" in network:
                self._islands = unpack(network["islands"])
            self.ledger, self.tick = network.get("ledger"), step["end"]
            values: list[str] = [network["values"], *(trace["values"] for trace in traces)]
            self._block.append((step, values, self._islands, [*self._extras, *extras]))
            if len(self._block) >= self._block_size:
                self.flush()
            if self._progress:
                self._progress(self.clock.seconds(self.tick))
        self._extras = list(extras)

    def _begin(self, network: NetworkTrace, sources: Mapping[str, SourceTrace]) -> None:
        grid, subject, self._order = network["grid"], self.subject, sorted(sources)
        traces, tables = [sources[key] for key in self._order], subject.tables
        signals = Signals(grid, traces)
        for name in set(grid["dgus"]) - signals.of_dgu.keys():
            raise InputError(f"{name}: was connected after record(...); call record last.")
        tables["simulation"] = tables.get("simulation") or {
            "duration": self.clock.seconds(grid["until"] - 1),
            "time_resolution": self.clock.resolution,
            **grid["tables"]["simulation"],
        }
        for kind in ("load", "line"):
            if added := grid["tables"][kind]:
                tables[kind], subject.repeatable = tables.get(kind, []) + added, False
        self.journal.moments = dict(subject.moments)
        if _starts_in_motion(tables):
            self.journal.moments.setdefault(0, ["start"])
        dgus = [dgu["name"] for dgu in tables["dgu"]]
        batteries = {dgu["name"] for dgu in tables["dgu"] if "energy_capacity" in dgu}
        patterns = tables["simulation"].get("record", ["*"])
        self.columns = signals.choose(dgus, batteries, subject.nodes, subject.names, patterns)
        self.columns += subject.extra
        self.table = (
            self._outlet.begin([TIME, *self.columns])
            if self._outlet
            else Table(1 + len(self.columns))
        )
        self._extras = [np.nan] * len(subject.extra)
        self._block_size = min(_MAX_STEPS_IN_A_BLOCK, table.PIECE // (STAGES * signals.width) + 1)
        first = [unpack(trace["values"]).reshape(STAGES, -1)[-1] for trace in (network, *traces)]
        sharing = SharingMeter(tables, subject.series) if "secondary" in tables else None
        self.meters = Meters(
            signals, tables, np.concatenate(first), sharing, self.journal, self.clock
        )
        self.signals = signals

    def flush(self) -> None:
        """Measure the steps that have been collected, and move their rows into the table."""
        if not self._block:
            return
        assert self.signals is not None and self.meters is not None
        with _uninterrupted(), np.errstate(all="ignore"):
            (steps, packed, islands, extras), self._block = zip(*self._block, strict=True), []
            parts = [
                unpack(*each).reshape(len(steps), STAGES, -1) for each in zip(*packed, strict=True)
            ]
            # For each step: the other simulators' values during it, and at its end.
            held = np.array(extras).reshape(len(steps), 2, len(self._extras))
            for rows, first in self.meters.add(steps, np.concatenate(parts, axis=2), islands):
                others = held[first + rows.steps, rows.ends.astype(np.intp)]
                block = np.column_stack([rows.times, self.signals.columns(rows.values), others])
                # Late in a very long run, two ticks can be the same float.
                block = block[np.diff(rows.times, prepend=self._written) > 0]
                self._written = rows.times[-1]
                self.table.append(block)
                if self._outlet:
                    self._outlet.write(block)

    @property
    def complete(self) -> bool:
        """Whether the world's last tick has been recorded."""
        return self.signals is not None and self.tick >= self.signals.grid["until"] - 1


def _starts_in_motion(tables: Mapping[str, Any]) -> bool:
    keys = set().union(*(each for kind in ("dgu", "load", "line") for each in tables.get(kind, ())))
    moving = tables["simulation"].get("start") == "zero" or "secondary" in tables
    return moving or not _INITIAL_KEYS.isdisjoint(keys)


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and the like, so that the table, the file and the meters stay in step."""
    caught: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM) * (
        threading.current_thread() is threading.main_thread()
    )
    handlers = {n: signal.getsignal(n) for n in numbers if callable(signal.getsignal(n))}
    for number in handlers:
        signal.signal(number, lambda number, _: caught.append(number))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    for received in caught:
        signal.raise_signal(received)
