"""The network through a run: its start, and then each exchange with the DGUs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.messages import Drive, Port
from mosaik_passive_dc.dynamics.exchange.notes import Notes
from mosaik_passive_dc.dynamics.exchange.traces import START, StepTrace
from mosaik_passive_dc.dynamics.network.network import Network
from mosaik_passive_dc.dynamics.network.ports import Ports
from mosaik_passive_dc.dynamics.network.start import initial_point, start_messages
from mosaik_passive_dc.dynamics.network.stepping.error_estimate import tolerances
from mosaik_passive_dc.dynamics.network.stepping.integrator import Integrator
from mosaik_passive_dc.dynamics.network.stepping.step_controller import StepController
from mosaik_passive_dc.errors import RunError
from mosaik_passive_dc.model.scenario import Integration
from mosaik_passive_dc.nodal.circuit import Circuit, Layout
from mosaik_passive_dc.simulators.grid.inventory import Inventory
from mosaik_passive_dc.simulators.schedule import DGU_EVENT, STOP, Setting
from mosaik_passive_dc.verdict.check import StabilityCheck
from mosaik_passive_dc.verdict.monitor import StabilityMonitor


class NetworkRun:
    """It is made at time 0, and stands at the first step boundary."""

    def __init__(
        self,
        inventory: Inventory,
        ports: Ports,
        inputs: Sequence[Setting],
        controller: StepController,
        settings: Integration,
        clock: Clock,
        notes: Notes,
    ) -> None:
        """The `inputs` at time 0 are part of the starting point, so they cause no transient."""
        self.inventory, self.controller, self.notes = inventory, controller, notes
        levels = np.maximum(ports.levels, [inventory.levels.get(name, 0.0) for name in ports.names])
        layout = Layout(inventory.buses, inventory.loads, inventory.lines, ports.buses, levels)
        circuit = Circuit.initial(layout).after(inventory.changes(inputs))
        check = StabilityCheck(layout, ports, notes)
        steady = check.operating_point(circuit) if settings.start == "steady" else None
        at = initial_point(circuit, ports, steady.point if steady else None)
        self._starts = start_messages(circuit, ports, steady.point if steady else None, at)

        tolerance = float(tolerances(layout, settings).min())
        self.network = network = Network(circuit, ports, at, tolerance, clock, notes)
        self._skips = settings.transients == "events"
        skipping = clock.seconds(controller.longest) if self._skips else None
        self._monitor = StabilityMonitor(network, check, steady, skipping, notes)
        self.integrator = Integrator(network, controller, self._monitor.examine, settings, notes)
        #: The present exchange, and the step that has just ended if it is a step boundary.
        self.now = 0
        self.step: StepTrace | None = START

    def advance(self, tick: int, ports: Sequence[Port]) -> None:
        """Move to the next exchange, with the ports that the DGUs have sent."""
        for port in ports:
            if "failure" in port:
                raise RunError(port["failure"])
        self.now, self.step = tick, self.integrator.advance(tick, ports)
        if self.step:
            self._monitor.check_step(self.step)

    def change(self, inputs: Sequence[Setting], events: Sequence[Setting]) -> None:
        """At a step boundary: apply inputs, and then the events, which so have the last word."""
        inputs = [each for each in inputs if each[1] != STOP]
        events = [each for each in events if each[1] != STOP]
        if not inputs and not events:
            return
        closed, positions = self.network.circuit.closed, self.inventory.positions
        switched = [
            f"{name}: closed = {str(bool(value)).lower()}"
            for name, key, value in inputs
            if key == "closed" and closed[positions[name]] != value
        ]
        is_event = bool(events or switched or any(key == DGU_EVENT for _, key, _ in inputs))
        if is_event:
            self._monitor.before_event()
        for what in switched:
            self.notes.append({"kind": "switch", "tick": self.now, "what": what})
        own = [each for each in (*inputs, *events) if each[1] != DGU_EVENT]
        if self.network.change(self.inventory.changes(own)) or is_event:
            names = [name for name, _, _ in inputs]
            self.integrator.disturb("event" if is_event else "input", names)

    def plan(self, stop: int | None, until: int) -> tuple[int, list[Drive]]:
        """Return the next exchange, and the message for each port.

        `stop` is the next tick at which something is scheduled. The world ends before `until`.
        """
        following, drives = self.integrator.plan(stop)
        if self.now == 0:
            for drive, start in zip(drives, self._starts, strict=True):
                drive["start"] = start | {"watch_states": self._skips}
        if following >= until:
            self._monitor.conclude()
        return following, drives
