"""What the central controller and the consensus agents share as mosaik simulators."""

from __future__ import annotations

import abc
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from mosaik_passive_dc.arrays import Floats, Ints
from mosaik_passive_dc.control.secondary.members import Members, Readings, Share
from mosaik_passive_dc.dynamics.exchange.messages import pack, unpack
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.fields import to_flag
from mosaik_passive_dc.model.refusals import validated
from mosaik_passive_dc.simulators.attributes import (
    ISLANDS,
    READINGS,
    SETPOINTS,
    Input,
    Inputs,
    Model,
)
from mosaik_passive_dc.simulators.base import Entity, Simulator

COMMAND, MESSAGE, INBOX = "V_set[V]", "message", "inbox"
MEASUREMENTS = {
    "V[V]": Input("voltage"),
    "I_filter[A]": Input("current"),
    "I_out[A]": Input("output_current"),
    "limited": Input("limited", to_flag),
    "island": Input("island"),
}
#: The measurements that must be connected.
_NEEDED = 3
#: The ids of the entities that `build` adds. No name holds a tab.
_GROUP, TEAM = "\tgroup", "\tteam"
S = TypeVar("S", bound=Share)


def bulk_models(group: tuple[str, ...] = (), team: tuple[str, ...] = ()) -> dict[str, Model]:
    """The models through which `build` sends arrays, with some more inputs for each.

    A `Group` stands for the members whose DGUs form a group. The `Team` stands for all members.
    """
    return {
        "Group": Model(
            ("members", "shares_output"), message_input=(READINGS, *group), hidden=(SETPOINTS,)
        ),
        "Team": Model(("buses", "links"), message_input=(ISLANDS, *team), hidden=(MESSAGE,)),
    }


class _Group(NamedTuple):
    members: slice
    #: The row of the readings that holds each one's shared current.
    shared: Ints


class SecondarySimulator(Simulator, Generic[S]):
    """Reads each of its DGUs every `step_size` ticks, and offers it a setpoint."""

    #: What each member reads besides `MEASUREMENTS`.
    EXTRA: ClassVar[str]

    def __init__(self, kind: type[S]) -> None:
        super().__init__()
        self._kind = kind
        self._given: list[S] = []
        self._positions: dict[str, int] = {}
        self._groups: dict[str, _Group] = {}
        self._buses: Ints | None = None
        #: By key, each member's latest measurement, or NaN. It is made at the first step.
        self._measured: dict[str, Floats] = {}

    def _configure(self, settings: dict[str, Any]) -> None:
        self._period = self._ticks("step_size", settings.pop("step_size", None))
        super()._configure(settings)

    def _create(self, model: str, params: dict[str, Any]) -> Entity:
        if model == "Team":
            self._buses = np.array([params["buses"][each.name] for each in self._given])
            return self._register(TEAM, model)
        if model == "Group":
            first = len(self._given)
            for each in params["members"]:
                self._enrol(validated(self._kind, each, model))
            eid, shared = f"{_GROUP}{first}", 1 + np.array(params["shares_output"], dtype=np.intp)
            self._groups[eid] = _Group(slice(first, len(self._given)), shared)
            return self._register(eid, model)
        given = validated(self._kind, params, model)
        entity = self._register(given.name, model)
        self._enrol(given)
        return entity

    def _enrol(self, given: S) -> None:
        if given.virtual_resistance + given.grid_resistance == 0:
            raise InputError(
                f"{given.name}: virtual_resistance = 0 gives the sharing gain no scale; "
                "give grid_resistance."
            )
        self._positions[given.name] = len(self._given)
        self._given.append(given)

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        """Run one period."""
        if not self._given:
            return time + self._period
        if not self._measured:
            self._members = self._start(self._clock.seconds(self._period))
            table = np.full((len(Readings._fields) + 1, len(self._given)), np.nan)
            self._measured = dict(zip((*Readings._fields, self.EXTRA), table, strict=True))
        for name, key, volts in self._schedule.samples(time) + self._schedule.due(time):
            getattr(self._members, key)[self._positions[name]] = volts
        readings = self._read(time, inputs)
        with np.errstate(over="ignore", invalid="ignore"):
            self._control(time, inputs, readings)
        self._commands = self._members.command
        return time + self._period

    @abc.abstractmethod
    def _start(self, period: float) -> Members:
        """Set the law up, with the period in seconds."""

    @abc.abstractmethod
    def _control(self, time: int, inputs: Inputs, readings: Readings) -> None:
        """Let the law act on one period's inputs."""

    def _read(self, time: int, inputs: Inputs) -> Readings:
        self._collect(time, inputs)
        for name, key, value in self._inbox.take():
            self._measured[key][self._positions[name]] = value
        readings = Readings(*(self._measured[key] for key in Readings._fields))
        for eid, (members, shared) in self._groups.items():
            for packed in arrays(inputs[eid], READINGS):
                table = packed.reshape(4, -1)
                for row, values in zip(readings, table, strict=False):
                    row[members] = values
                readings.current[members] = np.choose(shared, table)
        for labels in arrays(inputs.get(TEAM, {}), ISLANDS):
            readings.island[:] = labels[self._buses]
        for k in np.flatnonzero(np.isnan(readings[:_NEEDED]).any(axis=0)):
            needed = zip(MEASUREMENTS, readings[:_NEEDED], strict=False)
            missing = [key for key, row in needed if np.isnan(row[k])]
            raise InputError(
                f"{self._given[k].name}: no {', '.join(missing)} arrives; connect the DGU's output."
            )
        return Readings(*np.nan_to_num(readings))

    def _output(self, eid: str, attribute: str) -> object:
        if eid in self._groups:
            return pack(self._commands[self._groups[eid].members])
        return float(self._commands[self._positions[eid]])


def arrays(inputs: Mapping[str, Mapping[str, Any]], attribute: str) -> Iterator[Floats]:
    """The packed array on one of an entity's inputs, if there is one."""
    return map(unpack, inputs.get(attribute, {}).values())
