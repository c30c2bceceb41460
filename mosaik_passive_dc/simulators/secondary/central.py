"""The paper's central controller as a mosaik simulator."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from mosaik_passive_dc.control.secondary.central import Central
from mosaik_passive_dc.control.secondary.members import Member, Members, Readings
from mosaik_passive_dc.simulators.attributes import Input, Inputs, Model, not_negative
from mosaik_passive_dc.simulators.secondary.controller import (
    COMMAND,
    MEASUREMENTS,
    SecondarySimulator,
    array_models,
    packed_input,
)
from mosaik_passive_dc.simulators.secondary.link import AGE

#: An age in periods is rounded to these decimals, so that it compares exactly with the timeout.
_AGE_DECIMALS = 6


class CentralSimulator(SecondarySimulator[Member]):
    """Broadcasts setpoints to all of its `Member` entities, one for each DGU.

    Settings for `world.start`: `step_size` (ticks, the period), and three in periods. `latency` is
    how long a setpoint takes to arrive, which lowers the default gains. An island waits while the
    setpoint at one of its DGUs is older than `timeout`. `gap` is the number of setpoints in a row
    that a DGU may miss; the voltage is restored slowly enough for that not to upset the sharing.
    """

    EXTRA_KEY = "age"
    MODELS: ClassVar[Mapping[str, Model]] = {
        "Member": Model(
            Member.model_fields, (COMMAND,), {**MEASUREMENTS, AGE: Input(EXTRA_KEY, not_negative)}
        ),
        **array_models(group_inputs=(AGE,)),
    }

    def __init__(self) -> None:
        super().__init__(Member)

    def _configure(self, settings: dict[str, Any]) -> None:
        self._latency = self._number("latency", settings.pop("latency", 0.0))
        default_timeout = 2 * self._latency + 1
        self._timeout = self._number("timeout", settings.pop("timeout", default_timeout))
        self._gap = self._number("gap", settings.pop("gap", 0.0))
        super()._configure(settings)

    def _start(self, period: float) -> Members:
        self._law = Central(self._parameters, period, self._latency, self._timeout, self._gap)
        return self._law.members

    def _control(self, time: int, inputs: Inputs, readings: Readings) -> None:
        age = self._measured[self.EXTRA_KEY]
        for eid, group in self._groups.items():
            age[group.members] = packed_input(inputs, eid, AGE)
        age_in_periods = age / self._clock.seconds(self._period)
        self._law.step(readings, age_in_periods.round(_AGE_DECIMALS))
