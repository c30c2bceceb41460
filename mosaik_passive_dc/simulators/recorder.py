"""The mosaik simulator that hands the others' traces to a sink. It runs in mosaik's process."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import mosaik_api_v3

from mosaik_passive_dc.dynamics.exchange.traces import NetworkTrace, SourceTrace
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.refusals import show
from mosaik_passive_dc.simulators.attributes import RECORDER, TRACE, Inputs
from mosaik_passive_dc.simulators.scheduler.access import OURS, Scheduler, ask_for_world

#: The input for other simulators' numbers is this word and their position.
EXTRA = "extra"
_ENTITY_ID = "recorder"


class Sink(Protocol):
    """Takes what the recorder receives."""

    def watch(self, scheduler: Scheduler | None) -> None:
        """The run begins."""

    def add(
        self, network: NetworkTrace, sources: Mapping[str, SourceTrace], extras: Sequence[float]
    ) -> None:
        """Take one exchange. `sources` are by the full id of their entity."""

    def close(self) -> None:
        """The world shuts down."""


class Recorder(mosaik_api_v3.Simulator):  # type: ignore[misc]
    """Time-based, so that it steps once for each exchange and for nothing else."""

    def __init__(
        self, sink: Sink, network: str, extras: Sequence[str], outputs: Sequence[str] = ()
    ) -> None:
        """`network` is the full id of the entity with its trace, and `extras` are columns."""
        model = {"public": True, "params": [], "attrs": list(outputs), "any_inputs": True}
        super().__init__({"type": "time-based", "models": {RECORDER: model}, OURS: True})
        self._sink = sink
        self._network = network
        self._extra_columns = extras
        #: Each holds until another value arrives.
        self._extra_values = [math.nan] * len(extras)
        self._scheduler: Scheduler | None = None

    def init(self, sid: str, time_resolution: float = 1.0) -> Any:
        """Start the simulator."""
        self._resolution = time_resolution
        return self.meta

    def create(self, num: int, model: str, **params: Any) -> list[dict[str, Any]]:
        """Create the one entity."""
        return [{"eid": _ENTITY_ID, "type": model, "extra_info": ask_for_world(self.mosaik)}]

    def setup_done(self) -> None:
        """Work around the scheduler's problems, also if no other simulator runs in this process."""
        self._scheduler = Scheduler.of(self.mosaik)
        self._sink.watch(self._scheduler)

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        """Pass on one exchange, and step again when the network does."""
        received = inputs[_ENTITY_ID]
        for k, column in enumerate(self._extra_columns):
            for value in received.get(f"{EXTRA}{k}", {}).values():
                if value is not None:
                    self._extra_values[k] = self._number(value, column, time)
        sources = dict(received[TRACE])
        network = sources.pop(self._network)
        self._sink.add(network, sources, self._extra_values)
        return int(network["next"])

    def _trace(self, inputs: Inputs) -> NetworkTrace:
        trace: NetworkTrace = inputs[_ENTITY_ID][TRACE][self._network]
        return trace

    def _number(self, value: Any, column: str, time: int) -> float:
        try:
            return float(value)
        except (TypeError, ValueError):
            raise InputError(
                f"record, at t = {time * self._resolution:g} s: {column} = {show(value)} "
                "is no number; leave it out of extra."
            ) from None

    def finalize(self) -> None:
        """The world shuts down."""
        if self._scheduler:
            self._scheduler.close()
        self._sink.close()
