"""The mosaik simulator for DGUs."""

from __future__ import annotations

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.devices.device import FILTER_CURRENT, VOLTAGE
from mosaik_passive_dc.dynamics.exchange.messages import Port, pack, unpack
from mosaik_passive_dc.dynamics.exchange.traces import SourceTrace
from mosaik_passive_dc.dynamics.sources.assembly import (
    Assembly,
    assemble_dgus,
    assemble_node,
    assemble_own_law,
    assemble_own_source,
)
from mosaik_passive_dc.dynamics.sources.group import SourceGroup
from mosaik_passive_dc.errors import InputError, RunError
from mosaik_passive_dc.model.columns import RECORDED
from mosaik_passive_dc.model.elements import DGU, Converter, MatrixNode, Named
from mosaik_passive_dc.model.fields import GROUP_ID, NotNegative, Volts, to_flag
from mosaik_passive_dc.model.refusals import suggest, validated
from mosaik_passive_dc.simulators.attributes import (
    DRIVE,
    PORT,
    READINGS,
    RECORDER,
    SETPOINTS,
    TRACE,
    Input,
    Inputs,
    Model,
    not_negative,
    positive,
)
from mosaik_passive_dc.simulators.base import Entity, Simulator
from mosaik_passive_dc.simulators.schedule import Setting

_SETPOINT = {"V_set[V]": Input("setpoint", not_negative)}
_TUNING = {**_SETPOINT, "control_cost": Input("control_cost", positive)}
_COMMAND = "U_set[V]"
_TERMINALS = ("V[V]", "I_out[A]", "P_out[W]")


class _Custom(Named):
    source: Any
    setpoint: Annotated[Volts, NotNegative]


@dataclass
class _Channel:
    """The DGUs that share one port message: one, or a group."""

    bank: SourceGroup
    positions: dict[str, int]
    next: int = 0
    port: Port = field(default_factory=Port)
    #: The mosaik entities that its DGUs are connected with, by full id, with their models.
    neighbours: dict[str, str] = field(default_factory=dict)
    steered: bool = False
    at_boundary: bool = True
    trace: SourceTrace | None = None
    #: The group's setpoints as they last arrived.
    setpoints: Floats | None = None


class DGUSimulator(Simulator):
    """Holds filters, integrators and gains. Each DGU designs its own gains when it is created.

    It takes no settings: the network that it is connected to chooses the steps.
    """

    MODELS: ClassVar[Mapping[str, Model]] = {
        "DGU": Model(
            (*Converter.model_fields, "law"),
            (*RECORDED["dgu"], "T_saturated[s]", "limited", "SOC"),
            {
                **_TUNING,
                "enabled": Input("enabled", to_flag),
                "I_max[A]": Input("max_current"),
                "I_min[A]": Input("min_current"),
                _COMMAND: Input("command"),
            },
            DRIVE,
            (PORT, TRACE),
        ),
        "Node": Model(
            MatrixNode.model_fields, (*_TERMINALS, "U[V]"), _TUNING, DRIVE, (PORT, TRACE)
        ),
        "Custom": Model(
            _Custom.model_fields,
            (*_TERMINALS, "I_filter[A]", "limited"),
            _SETPOINT,
            DRIVE,
            (PORT, TRACE),
        ),
        # Many DGUs that are stepped as arrays and share one message.
        "Group": Model(("dgus",), message_input=(DRIVE, SETPOINTS), hidden=(PORT, TRACE, READINGS)),
    }

    def __init__(self) -> None:
        super().__init__()
        self._channels: dict[str, _Channel] = {}
        self._channel_of: dict[str, _Channel] = {}
        self._now = 0

    def init(self, sid: str, time_resolution: float = 1.0, **settings: Any) -> Any:
        """Start the simulator."""
        meta = super().init(sid, time_resolution, **settings)
        if hasattr(self.mosaik, "world"):  # Only in mosaik's own process can it hold an object.
            from mosaik.in_or_out_set import OutSet

            # mosaik fixes the attributes now, before any source has named its states.
            meta["models"]["Custom"]["attrs"] = OutSet()
        return meta

    def _create(self, model: str, params: dict[str, Any]) -> Entity:
        table: dict[str, Any]
        if model == "Group":
            dgus = [self._element(DGU, each, model) for each in params["dgus"]]
            bank, designs = assemble_dgus(dgus, self._clock)
            children = [
                self._register(dgu.name, "DGU", extra_info={"design": design})
                for dgu, design in zip(dgus, designs, strict=True)
            ]
            # No name holds a tab, so further groups in one simulator cannot clash with any.
            eid = GROUP_ID + "\t" * sum(name.startswith(GROUP_ID) for name in self._channels)
            group = self._channel(self._register(eid, model, children=children), bank)
            group["extra_info"][PORT]["offer"]["buses"] = [dgu.bus for dgu in dgus]
            return group
        if model == "DGU":
            law = params.pop("law", None)
            converter = self._element(Converter, params, model)
            if law is None:
                made = assemble_dgus([converter], self._clock)
            else:
                made = assemble_own_law(converter, law, self._clock)
                self._refuse_clashing_states(converter.name, law.states, model)
            table = converter.model_dump(mode="json", exclude_defaults=True)
        else:
            made, table = self._own_source(model, params)
        details = {"design": made.designs[0], "table": table}
        return self._channel(self._register(table["name"], model, extra_info=details), made.group)

    def _own_source(self, model: str, params: dict[str, Any]) -> tuple[Assembly, dict[str, Any]]:
        given: MatrixNode | _Custom
        if model == "Node":
            made = assemble_node(given := validated(MatrixNode, params, model), self._clock)
        else:
            given = validated(_Custom, params, model)
            made = assemble_own_source(given.name, given.source, given.setpoint, self._clock)
            self._refuse_clashing_states(given.name, given.source.states, model)
        return made, {"name": given.name, "setpoint": given.setpoint}

    def _refuse_clashing_states(self, name: str, states: Sequence[str], model: str) -> None:
        if clashes := [each for each in states if each in self.MODELS[model].attributes]:
            raise InputError(f"{name}: the state {clashes[0]!r} is an attribute; rename it.")

    def _channel(self, entity: Entity, bank: SourceGroup) -> Entity:
        channel = _Channel(bank, {name: k for k, name in enumerate(bank.names)})
        self._channels[entity["eid"]] = channel
        self._channel_of.update(dict.fromkeys(channel.positions, channel))
        entity.setdefault("extra_info", {})[PORT] = {"offer": bank.offer()}
        return entity

    def setup_done(self) -> Generator[Any, Any, None]:
        """Check the wiring, and learn whether anything could send inputs."""
        super().setup_done()
        self._watch_inputs()
        owners = {**self._channels, **self._channel_of}
        related = yield self.mosaik.get_related_entities([f"{self._sid}.{n}" for n in owners])
        for name, channel in owners.items():
            neighbours = {
                other: node["type"] for other, node in related[f"{self._sid}.{name}"].items()
            }
            if name in channel.positions and "Bus" not in neighbours.values():
                raise _unconnected(name)
            channel.neighbours.update(neighbours)

    @np.errstate(all="ignore")  # What is not finite is refused, or reported in our own words.
    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        """Complete the step that ends now, apply inputs and events, and make the next ports."""
        self._now = time
        self._collect(time, inputs)
        samples, events = self._schedule.samples(time), self._schedule.due(time)
        following = 2**62
        for eid, channel in self._channels.items():
            if channel.next == time:
                self._step_channel(eid, channel, inputs.get(eid, {}), samples, events)
            following = min(following, channel.next)
        return following

    def _step_channel(
        self,
        eid: str,
        channel: _Channel,
        inputs: Mapping[str, Mapping[str, Any]],
        samples: list[Setting],
        events: list[Setting],
    ) -> None:
        bank, positions, drives = channel.bank, channel.positions, inputs.get(DRIVE, {})
        if len(drives) != 1:
            raise _unconnected(eid)
        ((source, by_name),) = drives.items()
        drive = by_name[bank.names[0]]
        if self._now == 0:
            self._learn_wiring(channel, source)
        channel.at_boundary, channel.trace = bank.follow(self._now, drive), None
        if channel.at_boundary and "inputs_wait" not in drive:
            self._warn_of_lost_inputs(self._now, late=[_COMMAND])
            for packed in inputs.get(SETPOINTS, {}).values():
                self._steer(channel, unpack(packed))
            self._change(channel, samples + self._inbox.take(positions), announced=False)
            self._change(channel, events, announced=True)
        if channel.at_boundary or "again" in drive:
            try:
                channel.port = bank.port(drive)
            except RunError as error:
                channel.port = {"failure": str(error)}
            channel.port["steered"] = channel.steered
        channel.next = drive["next"]

    def _change(self, channel: _Channel, settings: list[Setting], *, announced: bool) -> None:
        if settings:
            at = channel.positions
            changes = [(at[name], key, value) for name, key, value in settings if name in at]
            channel.bank.change(changes, self._clock.seconds(self._now), announced=announced)

    def _learn_wiring(self, channel: _Channel, network_entity: str) -> None:
        # mosaik does not say which way a connection runs, so any outsider counts.
        network = network_entity.partition(".")[0] + "."
        channel.steered = self._schedule.has_profiles or any(
            kind != RECORDER and not other.startswith(network)
            for other, kind in channel.neighbours.items()
        )
        commanded = {tap.entity for tap in self._taps if tap.attribute == _COMMAND}
        for unit in channel.bank.sources:
            if unit.external and not (
                unit.name in commanded if self._scheduler else channel.steered
            ):
                raise InputError(
                    f'{unit.name}: controller = "external" needs another simulator on {_COMMAND}; '
                    "connect one in a world of your own, or choose another controller."
                )

    @staticmethod
    def _steer(channel: _Channel, setpoints: Floats) -> None:
        """Only a change acts, as on every input."""
        known = channel.bank.state.setpoints if channel.setpoints is None else channel.setpoints
        channel.bank.steer(setpoints, np.flatnonzero(setpoints != known))
        channel.setpoints = setpoints

    def get_data(self, outputs: Mapping[str, Any]) -> dict[str, dict[str, object]]:
        """Return the outputs at the present time."""
        data = super().get_data(outputs)
        for channel in self._channels.values():
            self._report(channel.bank.notes)
        return data

    def _output(self, eid: str, attribute: str) -> object:
        if attribute == PORT:
            return self._channels[eid].port
        if attribute == TRACE:
            channel = self._channels[eid]
            channel.trace = channel.trace or self._trace(channel)
            return channel.trace
        if attribute == READINGS:
            bank = self._channels[eid].bank
            measured = bank.readings[[VOLTAGE, FILTER_CURRENT], :, -1]
            return pack([*measured, bank.output_currents, bank.limits.side != 0])
        channel = self._channel_of[eid]
        return float(self._reading(channel.bank, channel.positions[eid], attribute))

    def _reading(self, bank: SourceGroup, k: int, attribute: str) -> Any:
        if attribute == "I_out[A]":
            return bank.output_currents[k]
        if attribute == "P_out[W]":
            return bank.output_currents[k] * bank.readings[VOLTAGE, k, -1]
        if attribute == "T_saturated[s]":
            return bank.log.saturated_for(k, self._clock.seconds(self._now))
        if attribute == "limited":
            return bank.limits.side[k] != 0
        if attribute == "SOC" and self._models[bank.names[k]] is self.MODELS["DGU"]:
            if not bank.limits.batteries.present[k]:
                raise InputError(f"{bank.names[k]}: has no SOC; give it an energy_capacity.")
        elif attribute not in bank.attributes:
            choices = [*_TERMINALS, *bank.attributes[2:]]
            raise InputError(f"{bank.names[k]}: has no {attribute}; {suggest(attribute, choices)}")
        return bank.readings[bank.attributes.index(attribute), k, -1]

    def _trace(self, channel: _Channel) -> SourceTrace:
        bank = channel.bank
        trace: SourceTrace = {"notes": bank.notes.take() + self._notes.take()}
        if self._now == 0:
            trace["names"], trace["attributes"] = bank.names, list(bank.attributes[1:])
        if channel.at_boundary:
            trace["values"] = pack(bank.readings[1:].transpose(2, 0, 1))
        return trace


def _unconnected(name: str) -> InputError:
    return InputError(
        f"{name}: a DGU must be connected to exactly one bus; call connect_dgu(world, dgu, bus)."
    )
