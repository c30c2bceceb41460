"""What the central controller and the consensus agents share as mosaik simulators."""

from __future__ import annotations

from typing import Any

from mosaik_passive_dc.control.secondary.laws import Member, Reading, Share
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.simulators.attributes import Input, Inputs
from mosaik_passive_dc.simulators.base import Entity, Simulator

COMMAND, MESSAGE, INBOX = "V_set[V]", "message", "inbox"
MEASUREMENTS = {
    "V[V]": Input("voltage"),
    "I_filter[A]": Input("filter_current"),
    "I_out[A]": Input("output_current"),
    "island": Input("island"),
}


class SecondarySimulator(Simulator):
    """Reads each of its DGUs every `step_size` ticks, and offers it a setpoint."""

    def __init__(self) -> None:
        super().__init__()
        self._members: dict[str, Member] = {}
        self._measured: dict[str, dict[str, float]] = {}
        self._outputs: dict[str, dict[str, Any]] = {}

    def _configure(self, settings: dict[str, Any]) -> None:
        self._period = self._ticks("step_size", settings.pop("step_size", None))
        super()._configure(settings)

    def _enrol(self, given: Share, model: str, latency: float = 0.0) -> Entity:
        if given.virtual_resistance + given.grid_resistance == 0:
            raise InputError(
                f"{given.name}: virtual_resistance = 0 gives the sharing gain no scale; "
                "give grid_resistance."
            )
        entity = self._register(given.name, model)
        self._members[given.name] = Member.of(given, self._clock.seconds(self._period), latency)
        self._measured[given.name] = {"island": 0.0}
        return entity

    def _read(self, time: int, inputs: Inputs) -> list[Reading]:
        """Apply due events, and return each member's measurements."""
        for name, _, setpoint in self._schedule.due(time):
            self._members[name].setpoint = setpoint
        self._collect(time, inputs)
        for name, key, value in self._inbox.take():
            self._measured[name][key] = value
        for name, measured in self._measured.items():
            if missing := [key for key, spec in MEASUREMENTS.items() if spec.key not in measured]:
                raise InputError(
                    f"{name}: no {', '.join(missing)} arrives; connect the DGU's output."
                )
        return [Reading(**measured) for measured in self._measured.values()]

    def _output(self, eid: str, attribute: str) -> object:
        return self._outputs[eid][attribute]
