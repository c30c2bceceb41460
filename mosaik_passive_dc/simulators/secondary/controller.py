"""What the central controller and the consensus agents share as mosaik simulators.

A script creates one entity for each DGU, and connects single values. For a large grid that is slow,
so `build` creates two other models, which exchange packed arrays. A `Group` stands for the members
whose DGUs are in one group. The one `Team` entity stands for all members together.
"""

from __future__ import annotations

import abc
import itertools
from collections.abc import Mapping
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats, Ints
from mosaik_passive_dc.control.secondary.members import Member, Members, Readings
from mosaik_passive_dc.dynamics.exchange.messages import pack, unpack
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.fields import to_flag
from mosaik_passive_dc.model.refusals import validated
from mosaik_passive_dc.simulators.attributes import (
    COMMANDS,
    ISLANDS,
    READINGS,
    SETPOINTS,
    Input,
    Inputs,
    Model,
)
from mosaik_passive_dc.simulators.base import Entity, Simulator

COMMAND = "V_set[V]"
MESSAGE = "message"
INBOX = "inbox"
#: The inputs that must be connected. Each fills the field of `Readings` that it names.
_REQUIRED = {
    "V[V]": Input("voltage"),
    "I_filter[A]": Input("current"),
    "I_out[A]": Input("output_current"),
}
MEASUREMENTS = {**_REQUIRED, "limited": Input("limited", to_flag), "island": Input("island")}
#: A group's packed readings have these rows: voltage, filter current, output current and limited.
_GROUP_ROWS = 4
#: The ids of the entities that `build` adds. They cannot clash with a name, which holds no tab.
_GROUP_ID_PREFIX = "\tgroup"
TEAM_ID = "\tteam"
M = TypeVar("M", bound=Member)


def array_models(
    group_inputs: tuple[str, ...] = (), team_inputs: tuple[str, ...] = ()
) -> dict[str, Model]:
    """The models `Group` and `Team`, with the further inputs that a law needs on each."""
    return {
        "Group": Model(
            ("members", "shares_output"),
            message_input=(READINGS, *group_inputs),
            hidden=(SETPOINTS,),
        ),
        "Team": Model(
            ("buses", "links"), message_input=(ISLANDS, COMMANDS, *team_inputs), hidden=(MESSAGE,)
        ),
    }


def packed_input(inputs: Inputs, eid: str, attribute: str) -> Floats | None:
    """The array on one of an entity's inputs, or None if that is not connected."""
    by_sender: Mapping[str, Any] = inputs.get(eid, {}).get(attribute, {})
    if not by_sender:
        return None
    (packed,) = by_sender.values()
    return unpack(packed)


class _Group(NamedTuple):
    members: slice
    #: For each member, whether it shares its output current in place of its filter current.
    shares_output: Bools


class SecondarySimulator(Simulator, Generic[M]):
    """Reads each of its DGUs every `step_size` ticks, and offers it a setpoint."""

    #: The key of the one measurement that the law reads besides `MEASUREMENTS`.
    EXTRA_KEY: ClassVar[str]

    def __init__(self, member_type: type[M]) -> None:
        super().__init__()
        self._member_type = member_type
        #: The members' parameters, and by name the position of each.
        self._parameters: list[M] = []
        self._positions: dict[str, int] = {}
        self._groups: dict[str, _Group] = {}
        #: The position of each member's bus in the network's array of islands.
        self._buses: Ints | None = None
        #: By key, each member's latest measurement, or NaN. It is filled at the first step.
        self._measured: dict[str, Floats] = {}

    def _configure(self, settings: dict[str, Any]) -> None:
        self._period = self._ticks("step_size", settings.pop("step_size", None))
        super()._configure(settings)

    def _create(self, model: str, params: dict[str, Any]) -> Entity:
        if model == "Team":
            self._buses = np.array([params["buses"][each.name] for each in self._parameters])
            return self._register(TEAM_ID, model)
        if model == "Group":
            first = len(self._parameters)
            for each in params["members"]:
                self._add_member(validated(self._member_type, each, model))
            eid = f"{_GROUP_ID_PREFIX}{first}"
            members = slice(first, len(self._parameters))
            self._groups[eid] = _Group(members, np.array(params["shares_output"], dtype=bool))
            return self._register(eid, model)
        member = validated(self._member_type, params, model)
        entity = self._register(member.name, model)
        self._add_member(member)
        return entity

    def _add_member(self, member: M) -> None:
        if member.virtual_resistance + member.grid_resistance == 0:
            raise InputError(
                f"{member.name}: virtual_resistance = 0 gives the sharing gain no scale; "
                "give grid_resistance."
            )
        self._positions[member.name] = len(self._parameters)
        self._parameters.append(member)

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        """Run one period."""
        if not self._parameters:
            return time + self._period
        if not self._measured:
            self._members = self._start(self._clock.seconds(self._period))
            for key in (*Readings._fields, self.EXTRA_KEY):
                self._measured[key] = np.full(len(self._parameters), np.nan)
        # A scenario's events and profiles move the arrays `setpoint` and `base` of `Members`.
        goals = self._commanded_settings(time, inputs, TEAM_ID) + self._schedule.samples(time)
        for name, key, volts, _ in goals + self._schedule.due(time):
            getattr(self._members, key)[self._positions[name]] = volts
        readings = self._read(time, inputs)
        # Unstable gains can overflow, and NumPy's warnings would only hide the run's own error.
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
        """Update the measurements from this step's inputs. An optional one defaults to 0."""
        self._collect(time, inputs)
        for name, key, value, _ in self._inbox.take():
            self._measured[key][self._positions[name]] = value
        readings = Readings(*(self._measured[key] for key in Readings._fields))
        for eid, (members, shares_output) in self._groups.items():
            table = packed_input(inputs, eid, READINGS)
            if table is not None:
                voltage, filter_current, output_current, limited = table.reshape(_GROUP_ROWS, -1)
                readings.voltage[members] = voltage
                readings.current[members] = np.where(shares_output, output_current, filter_current)
                readings.output_current[members] = output_current
                readings.limited[members] = limited
        islands = packed_input(inputs, TEAM_ID, ISLANDS)
        if islands is not None:
            readings.island[:] = islands[self._buses]
        self._check_connected()
        return Readings(*np.nan_to_num(readings))

    def _check_connected(self) -> None:
        """Raise InputError for the first member that lacks a required measurement."""
        absent = np.isnan([self._measured[each.key] for each in _REQUIRED.values()])
        if absent.any():
            k = int(absent.any(axis=0).argmax())
            missing = ", ".join(itertools.compress(_REQUIRED, absent[:, k]))
            raise InputError(
                f"{self._parameters[k].name}: no {missing} arrives; connect the DGU's output."
            )

    def _output(self, eid: str, attribute: str) -> object:
        if eid in self._groups:
            return pack(self._commands[self._groups[eid].members])
        return float(self._commands[self._positions[eid]])
