"""The mosaik simulator that joins the others' traces into rows. It runs in mosaik's process."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import mosaik_api_v3

from mosaik_passive_dc.arrays import Floats, from_list
from mosaik_passive_dc.dynamics.exchange.messages import Note
from mosaik_passive_dc.simulators.attributes import RECORDER, TRACE, Inputs


class Sink(Protocol):
    """Takes what the recorder hears."""

    def add(self, times: list[float], values: Floats, notes: list[Note]) -> None:
        """Take one exchange: `values` has a row for each column and a column for each time."""


class Recorder(mosaik_api_v3.Simulator):  # type: ignore[misc]
    """Time-based, because an event-based sink makes mosaik 3.6 quadratic in the steps."""

    def __init__(self, sink: Sink, sources: Sequence[str]) -> None:
        """`sources` are the full ids of the traces, the network's first."""
        model = {"public": True, "params": [], "attrs": [TRACE]}
        super().__init__({"type": "time-based", "models": {RECORDER: model}})
        self._sink, self._sources = sink, sources

    def create(self, num: int, model: str, **params: Any) -> list[dict[str, str]]:
        """Create the one entity."""
        return [{"eid": "recorder", "type": model}]

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        """Pass on one exchange, and follow the network's pace."""
        traces = [inputs["recorder"][TRACE][source] for source in self._sources]
        times = traces[0]["times"]
        parts = [part for trace in traces for part in trace["values"]]
        values = from_list(*parts)
        notes = [note for trace in traces for note in trace["notes"]]
        self._sink.add(times, values.reshape(-1, len(times) or 1), notes)
        return int(traces[0]["next"])
