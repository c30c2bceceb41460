"""One DGU's settings, which inputs and events change."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.design import Design
from mosaik_passive_dc.dynamics.closed_loop import ClosedLoop, shared_loop
from mosaik_passive_dc.dynamics.messages import Note, Terminal, warning
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.elements import Converter


@dataclass
class Unit:
    """One DGU of a bank."""

    name: str
    loop: ClosedLoop
    setpoint: float
    source_voltage: float = math.inf
    initial_voltage: float | None = None
    #: Starting values by their position in the state.
    initial_states: Mapping[int, float] | None = None
    #: s: the time that it has spent at a limit, without the present spell.
    saturated_for: float = 0.0
    saturated_since: float | None = None

    @classmethod
    def of_converter(cls, converter: Converter, design: Design) -> Unit:
        """A buck converter, whose state is (i, v, ζ)."""
        given = {0: converter.initial_current, 2: converter.initial_integrator}
        return cls(
            converter.name,
            shared_loop(design, (0.0, 0.0, -1.0)),
            converter.setpoint,
            converter.source_voltage or math.inf,
            converter.initial_voltage,
            {position: value for position, value in given.items() if value is not None},
        )

    def retune(self, control_cost: float, time: float) -> list[Note]:
        """Change the control cost. Return a warning if that ends the certificate."""
        previous = self.loop.design
        if previous.control_cost is None:
            raise InputError(
                f"{self.name}, at t = {time:g} s: control_cost = {control_cost:g} cannot retune "
                "gains that have no control cost; remove gains."
            )
        self.loop = shared_loop(previous.retune(control_cost), self.loop.reference)
        doubt = self.loop.design.doubt() if previous.certified else None
        text = f"{self.name}, from t = {time:g} s: {doubt}."
        return [warning(text, certified=False)] if doubt else []

    def terminal(self) -> Terminal:
        """What the network may know of it."""
        gain, _, resistance = self.loop.free.characteristic
        terminal: Terminal = {
            "voltage": gain * self.setpoint,
            "resistance": resistance,
            "impedance": self.loop.free.impedance,
            "passive": self.loop.design.certificate.passive,
        }
        if self.source_voltage < math.inf:
            _, gain, terminal["limited_resistance"] = self.loop.limited.characteristic
            terminal["ceiling"] = gain * self.source_voltage
            terminal["limited_impedance"] = self.loop.limited.impedance
        return terminal

    def start(self, steady_current: float | None, voltage: float) -> Floats:
        """The state at time 0, from an operating point or from zero, at its bus's voltage."""
        seen = self.loop.design.node.C[0]
        state = 0 * seen if steady_current is None else self.equilibrium(steady_current)
        for position, value in (self.initial_states or {}).items():
            state[position] = value
        moved: Floats = state + seen * (voltage - seen @ state) / (seen @ seen)
        return moved

    def equilibrium(self, current: float) -> Floats:
        """The state at a constant output current."""
        state = self.loop.free.equilibrium(self.setpoint, 0.0, current)
        if self.source_voltage < math.inf:
            command = float(self.loop.free.gains @ state)
            if (limit := min(max(command, 0.0), self.source_voltage)) != command:
                return self.loop.limited.equilibrium(self.setpoint, limit, current)
        return state
