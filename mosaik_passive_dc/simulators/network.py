"""The mosaik simulator for buses, loads and lines."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from mosaik_passive_dc.arrays import Floats, Ints
from mosaik_passive_dc.dynamics.exchange.messages import Drive, Note, Offer
from mosaik_passive_dc.dynamics.network.circuit import Change, Circuit, Layout
from mosaik_passive_dc.dynamics.network.ports import Sources
from mosaik_passive_dc.dynamics.network.step_control import StepControl
from mosaik_passive_dc.dynamics.network.stepper import Network
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.columns import RECORDED
from mosaik_passive_dc.model.elements import Line, Load, Named
from mosaik_passive_dc.model.fields import GRID_ID, to_flag
from mosaik_passive_dc.model.refusals import refuse, suggest, validated
from mosaik_passive_dc.model.scenario import Integration
from mosaik_passive_dc.simulators.attributes import (
    DRIVE,
    PORT,
    TRACE,
    Input,
    Inputs,
    Model,
    not_negative,
)
from mosaik_passive_dc.simulators.base import Entity, Simulator

#: In the schedule: a step boundary, and an event at a DGU.
STOP, DGU_EVENT = "stop", "dgu_event"


class NetworkSimulator(Simulator):
    """Integrates lines and loads, and chooses the step lengths for itself and its DGUs.

    Settings for `world.start`: `step_size` (ticks, the longest step), `tolerance` (V), `start`,
    `max_steps`, and `feedback_period` (ticks), which puts step boundaries at its multiples and
    one tick later, where a controller's time-shifted answer arrives.
    """

    MODELS: ClassVar[Mapping[str, Model]] = {
        "Bus": Model(
            Named.model_fields,
            (*RECORDED["bus"], "island"),
            {"P_gen[W]": Input("power", summed=True), "I_gen[A]": Input("current", summed=True)},
            PORT,
            (DRIVE,),
        ),
        "Load": Model(
            Load.model_fields,
            RECORDED["load"],
            {
                "G_load[S]": Input("conductance", not_negative),
                "I_load[A]": Input("current"),
                "P_load[W]": Input("power"),
            },
        ),
        "Line": Model(
            Line.model_fields,
            (*RECORDED["line"], "E_breaker[J]"),
            {"closed": Input("closed", to_flag)},
        ),
        # Creates many elements in one call, and carries the messages of whole groups of DGUs.
        "Grid": Model(("buses", "loads", "lines"), message_input=PORT, hidden=(DRIVE, TRACE)),
    }

    def __init__(self) -> None:
        super().__init__()
        self._buses: list[str] = []
        self._loads: list[Load] = []
        self._lines: list[Line] = []
        self._positions: dict[str, int] = {}
        #: For each port message: the entity where it arrives, its source, and its first DGU.
        self._links: list[tuple[str, str, str]] = []
        self._drives: dict[str, dict[str, Drive]] = {}
        self._notes: list[Note] = []
        self._tables: dict[str, Floats] = {}
        self._recorded: list[tuple[str, Ints]] = []
        self._next = 0

    def _configure(self, settings: dict[str, Any]) -> None:
        self._step_size = self._ticks("step_size", settings.pop("step_size", None))
        period = settings.pop("feedback_period", None)
        self._period = None if period is None else self._ticks("feedback_period", period)
        self._settings = validated(Integration, settings, self._sid)

    def _create(self, model: str, params: dict[str, Any]) -> Entity:
        if model == "Grid":
            children = [
                self._create(kind, each)
                for kind, key in (("Bus", "buses"), ("Load", "loads"), ("Line", "lines"))
                for each in params[key]
            ]
            return self._register(GRID_ID, model, children=children)
        if model == "Bus":
            name = validated(Named, params, model).name
            return self._add(name, model, self._buses, name, [])
        if model == "Load":
            load = validated(Load, params, model)
            return self._add(load.name, model, self._loads, load, [load.bus])
        line = validated(Line, params, model)
        return self._add(line.name, model, self._lines, line, [line.from_bus, line.to_bus])

    def _add(self, name: str, model: str, to: list[Any], element: object, rel: list[str]) -> Entity:
        entity = self._register(name, model, rel=rel)
        self._positions[name] = len(to)
        to.append(element)
        return entity

    def setup_done(self) -> None:
        """Check that every load and line is on a bus that exists."""
        buses = dict.fromkeys(self._buses)
        uses = [(load.name, "bus", load.bus) for load in self._loads]
        uses += [(line.name, "from_bus", line.from_bus) for line in self._lines]
        uses += [(line.name, "to_bus", line.to_bus) for line in self._lines]
        refuse(
            [
                f"{name}: {key} = {bus!r} was never created with network.Bus; {suggest(bus, buses)}"
                for name, key, bus in uses
                if bus not in buses
            ]
        )
        wanted: dict[str, list[int]] = {}
        for name, attribute in self._record or ():
            wanted.setdefault(attribute, []).append(self._positions[name])
        self._recorded = [(attribute, np.array(rows)) for attribute, rows in wanted.items()]

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        """Solve the step that ends now, apply inputs and events, and plan the next step."""
        self._collect(time, inputs)
        if time == 0:
            self._network, at_boundary = self._start(inputs), True
        else:
            ports = [inputs[eid][PORT][source] for eid, source, _ in self._links]
            at_boundary = self._network.advance(time, ports)
        self._tables = {"E_breaker[J]": self._network.lost[:, None]}
        if at_boundary:
            events = [event for event in self._schedule.due(time) if event[1] != STOP]
            if settings := self._inbox.take() + events:
                self._network.change(self._changes(settings), is_event=bool(events))
        self._next, drives = self._network.plan()
        self._drives = {}
        for (eid, _, name), drive in zip(self._links, drives, strict=True):
            self._drives.setdefault(eid, {})[name] = drive
        self._notes = self._report(self._network.notes)
        return self._next

    def _start(self, inputs: Inputs) -> Network:
        offers: list[Offer] = []
        for eid, attributes in inputs.items():
            for source, port in attributes.get(PORT, {}).items():
                if not isinstance(port, dict) or "offer" not in port:
                    raise InputError(f"{eid}: {source} is wired by hand; use connect_dgu instead.")
                offers.append({"buses": [eid], **port["offer"]})  # type: ignore[typeddict-item]
                self._links.append((eid, source, port["offer"]["names"][0]))
        if not offers:
            raise InputError(f"{self._sid}: no DGU feeds it; call connect_dgu(world, dgu, bus).")
        sources = Sources(offers)
        refuse(
            [
                f"{name}: duplicate name, or a DGU connected to two buses; give each DGU a name "
                "of its own and one bus"
                for name, count in Counter(sources.names).items()
                if count > 1 or name in self._models
            ]
        )
        voltages = np.array([terminal["voltage"] for terminal in sources.terminals])
        layout = Layout(self._buses, self._loads, self._lines, sources.buses, voltages)
        # Inputs at tick 0 are part of the starting point, so a profile causes no false transient.
        circuit = Circuit.initial(layout).after(self._changes(self._inbox.take()))
        control = StepControl(self._step_size, self._period, self._schedule.ticks)
        return Network(circuit, sources, self._settings, control, self._clock)

    def _changes(self, settings: Sequence[tuple[str, str, float]]) -> list[Change]:
        """Generation at a bus is a negative load there."""
        return [
            Change(key, len(self._loads) + self._positions[name], -value)
            if self._models[name] is self.MODELS["Bus"]
            else Change(key, self._positions[name], value)
            for name, key, value in settings
            if key != DGU_EVENT
        ]

    def _output(self, eid: str, attribute: str) -> object:
        if attribute == DRIVE:
            return self._drives[eid]
        if attribute == TRACE:
            times = self._network.view.times
            values = [
                self._table(key)[rows].ravel().tolist() for key, rows in self._recorded if times
            ]
            return {"next": self._next, "times": times, "values": values, "notes": self._notes}
        return float(self._table(attribute)[self._positions[eid], -1])

    def _table(self, attribute: str) -> Floats:
        """One attribute of all elements of its kind, with a column for each recorded time."""
        if attribute not in self._tables:
            _, states, circuit = self._network.view
            size = circuit.layout.size
            if attribute == "V[V]":
                table = states[:size]
            elif attribute == "I[A]":
                table = states[size:]
            elif attribute == "P_loss[W]":
                table = circuit.layout.resistance[:, None] * states[size:] ** 2
            elif attribute == "P[W]":
                table = circuit.load_power(states[:size])
            else:
                table = circuit.islands[:, None].astype(float)
            self._tables[attribute] = table
        return self._tables[attribute]
