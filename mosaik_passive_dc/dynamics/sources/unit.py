"""One DGU's settings, which inputs and events change."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.design import Design
from mosaik_passive_dc.dynamics.exchange.messages import Note, Terminal, warning
from mosaik_passive_dc.dynamics.sources.closed_loop import ClosedLoop, shared_loop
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


def equilibria(units: Sequence[Unit], currents: Sequence[float]) -> Floats:
    """The states at constant output currents, with a row for each unit."""
    given = np.zeros((len(units), 3, 1))
    given[:, 0, 0], given[:, 2, 0] = [unit.setpoint for unit in units], currents
    states: Floats = (np.array([unit.loop.free.settled for unit in units]) @ given)[..., 0]
    for k, unit in enumerate(units):
        if unit.source_voltage < math.inf:
            command = float(unit.loop.free.gains @ states[k])
            if (limit := min(max(command, 0.0), unit.source_voltage)) != command:
                states[k] = unit.loop.limited.settled @ [unit.setpoint, limit, currents[k]]
    return states


def initial_states(
    units: Sequence[Unit], steady: Sequence[float] | None, voltages: Sequence[float]
) -> Floats:
    """The states at time 0, after the `initial_*` values and at the buses' voltages.

    `steady` holds the output currents at the operating point, or is None for a start from zero.
    """
    seen = np.array([unit.loop.design.node.C for unit in units])[:, 0]
    states = np.zeros_like(seen) if steady is None else equilibria(units, steady)
    for k, unit in enumerate(units):
        for position, value in (unit.initial_states or {}).items():
            states[k, position] = value
    misses = (np.array(voltages) - np.vecdot(seen, states)) / np.vecdot(seen, seen)
    moved: Floats = states + seen * misses[:, None]
    return moved
