"""The mosaik simulator for DGUs."""

from __future__ import annotations

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from mosaik_passive_dc.arrays import Ints
from mosaik_passive_dc.control.dgu import design_all, design_warnings
from mosaik_passive_dc.control.node import LinearNode, as_matrix
from mosaik_passive_dc.control.synthesis.general import synthesise
from mosaik_passive_dc.dynamics.exchange.messages import Note, Port, warning
from mosaik_passive_dc.dynamics.sources.bank import Bank
from mosaik_passive_dc.dynamics.sources.closed_loop import shared_loop
from mosaik_passive_dc.dynamics.sources.unit import Unit
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.columns import RECORDED
from mosaik_passive_dc.model.elements import DGU, Converter, MatrixNode
from mosaik_passive_dc.model.fields import GROUP_ID
from mosaik_passive_dc.model.refusals import validated
from mosaik_passive_dc.simulators.attributes import (
    DRIVE,
    PORT,
    RECORDER,
    TRACE,
    Input,
    Inputs,
    Model,
    not_negative,
    positive,
)
from mosaik_passive_dc.simulators.base import Entity, Simulator

_ROWS = {attribute: row for row, attribute in enumerate(RECORDED["dgu"])}
_INPUTS = {
    "V_set[V]": Input("setpoint", not_negative),
    "control_cost": Input("control_cost", positive),
}


@dataclass
class _Channel:
    """The DGUs that share one port message: one, or a group."""

    bank: Bank
    positions: dict[str, int]
    next: int = 0
    port: Port = field(default_factory=Port)
    #: The mosaik entities that its DGUs are connected with, by full id, with their models.
    neighbours: dict[str, str] = field(default_factory=dict)
    steered: bool = False
    at_boundary: bool = True
    notes: list[Note] = field(default_factory=list)
    recorded: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.intp))


class DGUSimulator(Simulator):
    """Holds filters, integrators and gains. Each DGU designs its own gains when it is created.

    It takes no settings: the network that it is connected to chooses the steps.
    """

    MODELS: ClassVar[Mapping[str, Model]] = {
        "DGU": Model(
            Converter.model_fields,
            (*_ROWS, "T_saturated[s]"),
            _INPUTS,
            DRIVE,
            (PORT, TRACE),
        ),
        "Node": Model(
            MatrixNode.model_fields,
            ("V[V]", "I_out[A]", "U[V]", "P_out[W]"),
            _INPUTS,
            DRIVE,
            (PORT,),
        ),
        # Many DGUs that are stepped as arrays and share one message.
        "Group": Model(("dgus",), message_input=DRIVE, hidden=(PORT, TRACE)),
    }

    def __init__(self) -> None:
        super().__init__()
        self._channels: dict[str, _Channel] = {}
        self._channel_of: dict[str, _Channel] = {}
        self._now = 0

    def _create(self, model: str, params: dict[str, Any]) -> Entity:
        if model == "Node":
            unit = _matrix_unit(validated(MatrixNode, params, model))
            doubt = unit.loop.design.doubt()
            doubts = [f"{unit.name}, from t = 0 s: {doubt}."] if doubt else []
            return self._channel(self._entity(unit, model), [unit], doubts)
        if model == "DGU":
            converters: Sequence[Converter] = [validated(Converter, params, model)]
        else:
            converters = [validated(DGU, each, model) for each in params["dgus"]]
        designs = design_all(converters)
        units = [Unit.of_converter(each, designs[each.name]) for each in converters]
        doubts = [text for each in converters for text in design_warnings(each, designs[each.name])]
        entities = [self._entity(unit, "DGU") for unit in units]
        if model == "DGU":
            return self._channel(entities[0], units, doubts)
        group = self._channel(self._register(GROUP_ID, model, children=entities), units, doubts)
        group["extra_info"][PORT]["offer"]["buses"] = [dgu["bus"] for dgu in params["dgus"]]
        return group

    def _entity(self, unit: Unit, model: str) -> Entity:
        return self._register(unit.name, model, extra_info={"design": unit.loop.design.to_dict()})

    def _channel(self, entity: Entity, units: list[Unit], doubts: list[str]) -> Entity:
        bank = Bank(units, self._clock)
        bank.notes.extend(map(warning, doubts))
        channel = _Channel(bank, {unit.name: k for k, unit in enumerate(units)})
        self._channels[entity["eid"]] = channel
        self._channel_of.update(dict.fromkeys(channel.positions, channel))
        entity.setdefault("extra_info", {})[PORT] = {"offer": bank.offer()}
        return entity

    def setup_done(self) -> Generator[Any, Any, None]:
        """Check the wiring, and learn whether anything could send inputs."""
        related = yield self.mosaik.get_related_entities(
            [f"{self._sid}.{name}" for name in self._channel_of]
        )
        for name, channel in self._channel_of.items():
            neighbours = related[f"{self._sid}.{name}"]
            if not any(node["type"] == "Bus" for node in neighbours.values()):
                raise _unconnected(name)
            channel.neighbours.update({other: node["type"] for other, node in neighbours.items()})
        for channel in self._channels.values():
            size = len(channel.positions)
            channel.recorded = np.array(
                [
                    _ROWS[attribute] * size + channel.positions[name]
                    for name, attribute in self._record or ()
                    if name in channel.positions
                ],
                dtype=np.intp,
            )

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        """Complete the step that ends now, apply inputs and events, and make the next ports."""
        self._now = time
        self._collect(time, inputs)
        events = self._schedule.due(time)
        following = 2**62
        for eid, channel in self._channels.items():
            if channel.next == time:
                self._step_channel(eid, channel, inputs.get(eid, {}).get(DRIVE, {}), events)
            following = min(following, channel.next)
        return following

    def _step_channel(
        self,
        eid: str,
        channel: _Channel,
        drives: Mapping[str, Any],
        events: list[tuple[str, str, float]],
    ) -> None:
        bank, positions = channel.bank, channel.positions
        if len(drives) != 1:
            raise _unconnected(eid)
        ((source, by_name),) = drives.items()
        drive = by_name[bank.units[0].name]
        if self._now == 0:
            # mosaik does not say which way a connection runs, so any outsider counts.
            network = source.partition(".")[0] + "."
            channel.steered = any(
                kind != RECORDER and not other.startswith(network)
                for other, kind in channel.neighbours.items()
            )
        channel.at_boundary = bank.follow(self._now, drive)
        if channel.at_boundary:
            for name, key, value in self._inbox.take(positions) + events:
                if name in positions:
                    bank.change(positions[name], key, value)
            channel.port = bank.port(drive)
            channel.port["steered"] = channel.steered
        channel.next, channel.notes = drive["next"], self._report(bank.notes)

    def _output(self, eid: str, attribute: str) -> object:
        if attribute == PORT:
            return self._channels[eid].port
        if attribute == TRACE:
            channel, values = self._channels[eid], []
            if channel.at_boundary and len(channel.recorded):
                table = channel.bank.outputs()
                values = [table.reshape(-1, table.shape[2])[channel.recorded].ravel().tolist()]
            return {"values": values, "notes": channel.notes}
        channel = self._channel_of[eid]
        if attribute in _ROWS:
            return float(channel.bank.outputs()[_ROWS[attribute], channel.positions[eid], -1])
        unit, now = channel.bank.units[channel.positions[eid]], self._clock.seconds(self._now)
        return unit.saturated_for + (
            0.0 if unit.saturated_since is None else now - unit.saturated_since
        )


def _unconnected(name: str) -> InputError:
    return InputError(
        f"{name}: a DGU must be connected to exactly one bus; call connect_dgu(world, dgu, bus)."
    )


def _matrix_unit(given: MatrixNode) -> Unit:
    try:
        node = LinearNode(given.A, given.Bu, given.B, given.C)
        as_matrix("B", node.B, columns=1)
        reference = as_matrix("E", given.E, len(node.A), 1)
        design = synthesise(node, decay_rate=given.decay_rate, control_cost=given.control_cost)
    except InputError as error:
        raise type(error)(f"{given.name}: {error}") from None
    return Unit(given.name, shared_loop(design, tuple(reference[:, 0])), given.setpoint)
