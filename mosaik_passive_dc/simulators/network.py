"""The mosaik simulator for buses, loads and lines."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.dynamics.exchange.collocation import interpolation
from mosaik_passive_dc.dynamics.exchange.messages import Drive, Offer, Start, pack
from mosaik_passive_dc.dynamics.exchange.traces import START, GridTrace, NetworkTrace, StepTrace
from mosaik_passive_dc.dynamics.network.network import Network
from mosaik_passive_dc.dynamics.network.ports import Ports
from mosaik_passive_dc.dynamics.network.start import initial_point, start_messages
from mosaik_passive_dc.dynamics.network.stepping.error_estimate import tolerances
from mosaik_passive_dc.dynamics.network.stepping.integrator import Integrator
from mosaik_passive_dc.dynamics.network.stepping.step_controller import StepController
from mosaik_passive_dc.errors import InputError, RunError
from mosaik_passive_dc.model.columns import RECORDED
from mosaik_passive_dc.model.elements import Line, Load, Named
from mosaik_passive_dc.model.fields import GRID_ID, to_flag
from mosaik_passive_dc.model.refusals import refuse, suggest, validated
from mosaik_passive_dc.model.scenario import Integration
from mosaik_passive_dc.nodal.circuit import Change, Circuit, Layout
from mosaik_passive_dc.simulators.attributes import (
    DRIVE,
    ISLANDS,
    PORT,
    TRACE,
    Input,
    Inputs,
    Model,
    not_negative,
)
from mosaik_passive_dc.simulators.base import Entity, Simulator
from mosaik_passive_dc.simulators.schedule import DGU_EVENT, STOP, Setting
from mosaik_passive_dc.verdict.check import StabilityCheck
from mosaik_passive_dc.verdict.monitor import StabilityMonitor

#: s: a real-time run that is behind by this much gets a warning.
_NOTICEABLE_LAG = 0.1


class NetworkSimulator(Simulator):
    """Integrates lines and loads, and chooses the step lengths for itself and its DGUs.

    Settings for `world.start`: `step_size` (ticks, the longest step), the keys of `Integration`,
    and `feedback_period` (ticks), which puts step boundaries at its multiples and one tick later,
    where a controller's time-shifted answer arrives.
    """

    MODELS: ClassVar[Mapping[str, Model]] = {
        "Bus": Model(
            Named.model_fields,
            (*RECORDED["bus"], "island"),
            {"P_gen[W]": Input("power", summed=True), "I_gen[A]": Input("current", summed=True)},
            PORT,
            (DRIVE, TRACE),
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
        "Grid": Model(
            ("buses", "loads", "lines", "levels"), message_input=PORT, hidden=(DRIVE, ISLANDS)
        ),
    }

    def __init__(self) -> None:
        super().__init__()
        self._buses: list[str] = []
        self._loads: list[Load] = []
        self._lines: list[Line] = []
        self._positions: dict[str, int] = {}
        self._by_hand: dict[str, list[dict[str, Any]]] = {"load": [], "line": []}
        #: V: by DGU, the highest setpoint that is scheduled.
        self._levels: Mapping[str, float] = {}
        #: For each port message: the entity where it arrives, its source, and its first DGU.
        self._links: list[tuple[str, str, str]] = []
        self._drives: dict[str, dict[str, Drive]] = {}
        self._tables: dict[str, Floats] = {}
        self._now = self._next = self._until = 0
        #: The step that has just ended, and the islands that the recorder last heard of.
        self._step: StepTrace | None = None
        self._islands: object = None
        self._traced: NetworkTrace | None = None

    def _configure(self, settings: dict[str, Any]) -> None:
        self._step_size = self._ticks("step_size", settings.pop("step_size", None))
        given = settings.pop("feedback_period", None)
        periods = given if isinstance(given, list) else [] if given is None else [given]
        ticks = [self._ticks("feedback_period", period) for period in periods]
        self._control = StepController(self._step_size, ticks)
        self._settings = validated(Integration, settings, self._sid)

    def _create(self, model: str, params: dict[str, Any]) -> Entity:
        if model == "Grid":
            self._levels = params["levels"]
            children = [self._add_bus(name) for name in params["buses"]]
            children += [self._add_load(each) for each in params["loads"]]
            children += [self._add_line(each) for each in params["lines"]]
            return self._register(GRID_ID, model, children=children)
        if model == "Bus":
            return self._add_bus(validated(Named, params, model).name)
        entity = self._add_load(params) if model == "Load" else self._add_line(params)
        element = (self._loads if model == "Load" else self._lines)[-1]
        self._by_hand[model.lower()].append(element.model_dump(exclude_defaults=True))
        return entity

    def _add_bus(self, name: str) -> Entity:
        return self._add(name, "Bus", self._buses, name, [])

    def _add_load(self, given: Any) -> Entity:
        load = self._element(Load, given, "Load")
        return self._add(load.name, "Load", self._loads, load, [load.bus])

    def _add_line(self, given: Any) -> Entity:
        line = self._element(Line, given, "Line")
        return self._add(line.name, "Line", self._lines, line, [line.from_bus, line.to_bus])

    def _add(self, name: str, model: str, to: list[Any], element: object, rel: list[str]) -> Entity:
        entity = self._register(name, model, rel=rel)
        self._positions[name] = len(to)
        to.append(element)
        return entity

    def setup_done(self) -> None:
        """Check that every load and line is on a bus that exists."""
        super().setup_done()
        self._watch_inputs()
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

    @np.errstate(all="ignore")  # What is not finite is refused, or reported in our own words.
    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        """Solve the step that ends now, apply inputs and events, and plan the next step."""
        self._collect(time, inputs)
        self._now, self._traced, starts = time, None, None
        if time == 0:
            self._until, starts = max_advance, self._start(inputs)
            self._step = START
        else:
            ports = [inputs[eid][PORT][source] for eid, source, _ in self._links]
            for port in ports:
                if "failure" in port:
                    raise RunError(port["failure"])
            self._step = self._integrator.advance(time, ports)
        self._tables = {"E_breaker[J]": self._network.lost}
        if self._step:
            self._monitor.watch(self._step)
            self._apply_changes(time)
        self._next, drives = self._integrator.plan(self._schedule.next_tick)
        self._drives = {}
        for k, ((eid, _, name), drive) in enumerate(zip(self._links, drives, strict=True)):
            self._drives.setdefault(eid, {})[name] = drive
            if starts:
                drive["start"] = starts[k]
        if self._next >= self._until:
            self._monitor.conclude()
        self._check_pace(time)
        return self._next

    def _start(self, inputs: Inputs) -> list[Start]:
        ports = self._plug_in(inputs)
        levels = np.maximum(ports.levels, [self._levels.get(name, 0.0) for name in ports.names])
        layout = Layout(self._buses, self._loads, self._lines, ports.buses, levels)
        # Inputs at tick 0 are part of the starting point, so a profile causes no false transient.
        circuit = Circuit.initial(layout).after(self._changes(self._inbox.take()))
        settings, clock, notes = self._settings, self._clock, self._notes
        check = StabilityCheck(layout, ports, notes)
        steady = check.operating_point(circuit) if settings.start == "steady" else None
        at = initial_point(circuit, ports, steady.point if steady else None)
        tolerance = float(tolerances(layout, settings).min())
        self._network = network = Network(circuit, ports, at, tolerance, clock, notes)
        skipping = clock.seconds(self._step_size) if settings.transients == "events" else None
        self._monitor = StabilityMonitor(network, check, steady, skipping, clock, notes)
        self._integrator = Integrator(
            network, self._control, self._monitor.examine, settings, notes
        )
        return start_messages(circuit, ports, steady.point if steady else None, at)

    def _plug_in(self, inputs: Inputs) -> Ports:
        offers: list[Offer] = []
        for eid, attributes in inputs.items():
            for source, port in attributes.get(PORT, {}).items():
                if not isinstance(port, dict) or "offer" not in port:
                    raise InputError(f"{eid}: {source} is wired by hand; use connect_dgu instead.")
                offers.append({"buses": [eid], **port["offer"]})  # type: ignore[typeddict-item]
                self._links.append((eid, source, port["offer"]["names"][0]))
        if not offers:
            raise InputError(f"{self._sid}: no DGU feeds it; call connect_dgu(world, dgu, bus).")
        ports = Ports(offers)
        refuse(
            [
                f"{name}: duplicate name, or a DGU connected to two buses; give each DGU a name "
                "of its own and one bus"
                for name, count in Counter(ports.names).items()
                if count > 1 or name in self._models
            ]
        )
        return ports

    def _apply_changes(self, time: int) -> None:
        """Apply inputs and samples, and then the events, which so have the last word."""
        self._warn_of_lost_inputs(time)
        inputs = [each for each in self._schedule.samples(time) if each[1] != STOP]
        inputs += self._inbox.take()
        events = [each for each in self._schedule.due(time) if each[1] != STOP]
        if not inputs and not events:
            return
        network, closed = self._network, self._network.circuit.closed
        switched = [
            f"{name}: closed = {str(bool(value)).lower()}"
            for name, key, value in inputs
            if key == "closed" and closed[self._positions[name]] != value
        ]
        if is_event := bool(events or switched or any(key == DGU_EVENT for _, key, _ in inputs)):
            self._monitor.before_event()
        for what in switched:
            self._notes.append({"kind": "switch", "tick": time, "what": what})
        if network.change(self._changes(inputs + events)) or is_event:
            self._integrator.disturb(
                "event" if is_event else "input", [name for name, _, _ in inputs]
            )

    def _changes(self, settings: Sequence[Setting]) -> list[Change]:
        """Generation at a bus is a negative load there."""
        return [
            Change(key, len(self._loads) + self._positions[name], -value)
            if self._models[name] is self.MODELS["Bus"]
            else Change(key, self._positions[name], value)
            for name, key, value in settings
            if key != DGU_EVENT
        ]

    def _check_pace(self, time: int) -> None:
        if self._scheduler and (lag := self._scheduler.lag(time)) > _NOTICEABLE_LAG:
            text = (
                f"At t = {self._clock.seconds(time):g} s the run is {lag:.2g} s behind real time; "
                "raise rt_factor or tolerance. The results are not affected."
            )
            self._notes.warn("lag", None, text)

    def _output(self, eid: str, attribute: str) -> object:
        if attribute == DRIVE:
            return self._drives[eid]
        if attribute == TRACE:  # Each recorder asks for it, and the notes can be taken only once.
            self._traced = self._traced or self._trace()
            return self._traced
        if attribute == ISLANDS:
            return pack(self._network.stage_circuit.islands)
        return float(self._table(attribute)[self._positions[eid]])

    def _table(self, attribute: str) -> Floats:
        """One attribute of all elements of its kind, at the present time."""
        if attribute not in self._tables:
            network, size = self._network, self._network.layout.size
            state, circuit = network.stages[:, -1], network.stage_circuit
            if ahead := self._integrator.ahead:
                fraction = (self._now - ahead.origin) / (ahead.end - ahead.origin)
                state = network.state + ahead.changes @ interpolation(np.array([fraction]))[:, 0]
                circuit = network.circuit
            if attribute == "V[V]":
                table = state[:size]
            elif attribute == "I[A]":
                table = state[size:]
            elif attribute == "P_loss[W]":
                table = circuit.layout.resistance * state[size:] ** 2
            elif attribute == "P[W]":
                table = circuit.load_power(state[:size, None])[:, 0]
            else:
                table = circuit.islands.astype(float)
            self._tables[attribute] = table
        return self._tables[attribute]

    def _trace(self) -> NetworkTrace:
        network, circuit = self._network, self._network.stage_circuit
        trace: NetworkTrace = {"next": self._next, "notes": self._notes.take()}
        if self._now == 0:
            trace["grid"] = self._grid_trace()
            self._control.stop_at(self._until - 1)  # The record goes on to the world's last tick.
        if self._step:
            powers = circuit.load_power(network.stages[: circuit.layout.size])[: len(self._loads)]
            rows = np.concatenate([network.stages, network.stage_currents, powers])
            trace["step"], trace["values"] = self._step, pack(rows.T)
            if network.ledger is not None:
                trace["ledger"] = pack(network.ledger)
            if circuit.islands is not self._islands:
                trace["islands"], self._islands = pack(circuit.islands), circuit.islands
        return trace

    def _grid_trace(self) -> GridTrace:
        layout = self._network.layout
        settings = self._settings.model_dump(mode="json", exclude_unset=True)
        settings.update(step=self._clock.seconds(self._step_size))
        return {
            "buses": self._buses,
            "lines": [line.name for line in self._lines],
            "dgus": self._network.ports.names,
            "loads": [load.name for load in self._loads],
            "dgu_buses": layout.dgu_bus.tolist(),
            "resistance": pack(layout.resistance),
            "storage": pack(np.append(layout.capacitance, layout.inductance)),
            "tolerance": pack(self._integrator.estimator.tolerance),
            "tables": {"simulation": settings, **self._by_hand},
            "until": self._until,
        }
