"""The paper's central controller as a mosaik simulator."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from mosaik_passive_dc.control.secondary.laws import Share, central_update
from mosaik_passive_dc.model.refusals import validated
from mosaik_passive_dc.simulators.attributes import Inputs, Model
from mosaik_passive_dc.simulators.base import Entity
from mosaik_passive_dc.simulators.secondary import COMMAND, MEASUREMENTS, SecondarySimulator


class CentralSimulator(SecondarySimulator):
    """Broadcasts setpoints to all of its `Member` entities, one for each DGU.

    Settings for `world.start`: `step_size` (ticks, the period) and `latency`, the number of
    periods that a setpoint takes to arrive, which lowers the default gains.
    """

    MODELS: ClassVar[Mapping[str, Model]] = {
        "Member": Model(
            [key for key in Share.model_fields if key != "consensus_gain"], (COMMAND,), MEASUREMENTS
        )
    }

    def _configure(self, settings: dict[str, Any]) -> None:
        self._latency = self._number("latency", settings.pop("latency", 0.0))
        super()._configure(settings)

    def _create(self, model: str, params: dict[str, Any]) -> Entity:
        return self._enrol(validated(Share, params, model), model, self._latency)

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        """Run one period."""
        central_update(list(self._members.values()), self._read(time, inputs))
        self._outputs = {name: {COMMAND: member.command} for name, member in self._members.items()}
        return time + self._period
