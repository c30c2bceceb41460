"""Puts a resistor into a line as it closes, and bypasses it once the two buses are close."""

from __future__ import annotations

from typing import NamedTuple

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.devices.protection.ranges import Probes, Ranges
from mosaik_passive_dc.devices.protection.relays import NEVER, Relays
from mosaik_passive_dc.dynamics.exchange.notes import Notes, Operation
from mosaik_passive_dc.dynamics.network.network import Network
from mosaik_passive_dc.dynamics.network.protection.breakers import Breakers
from mosaik_passive_dc.nodal.circuit import Change

#: The default precharge_voltage, as a part of the voltage level.
_CLOSE_ENOUGH = 0.05


class _Begin(NamedTuple):
    #: s, and the J that the resistor had taken before.
    time: float
    heat: float


class Precharge:
    """A kind of `Protection`. A resistor stays in a line that opens before its bypass."""

    deadline = NEVER

    def __init__(self, network: Network, breakers: Breakers, notes: Notes) -> None:
        self._network, self._breakers, self._notes = network, breakers, notes
        layout, lines = network.layout, network.layout.precharged
        self._relays = Relays(lines, Probes(*layout.ends[:, lines]), (0.0, 0.0), inside=True)
        self._begun: dict[int, _Begin] = {}
        self.present = bool(len(lines))

    @property
    def _charging(self) -> Bools:
        resistance = self._network.circuit.resistance
        charging: Bools = self._breakers.closed & (resistance != self._network.layout.resistance)
        return charging

    def _gap(self, line: int, state: Floats) -> float:
        """V: between a line's buses."""
        start, end = state[self._network.layout.ends[:, line]]
        return abs(float(start - end))

    def _enough(self, line: int) -> float:
        """V: the gap at which a line's resistor is bypassed."""
        layout = self._network.layout
        default = _CLOSE_ENOUGH * float(layout.nominal[layout.from_bus[line]])
        return layout.lines[line].precharge_voltage or default

    def begin(self, line: int) -> list[Change]:
        """The line closes."""
        network, keys = self._network, self._network.layout.lines[line]
        if not keys.precharge_resistance:
            return []
        self._begun[line] = _Begin(network.time, float(network.precharge_heat[line]))
        if self._gap(line, network.state) <= (enough := self._enough(line)):
            return [self._bypass(line)]
        self._relays.settings[:, self._relays.elements == line] = [[-enough], [enough]]
        return [Change("resistance", line, keys.resistance + keys.precharge_resistance)]

    def _bypass(self, line: int) -> Change:
        network, keys = self._network, self._network.layout.lines[line]
        bypass = Operation(
            time=network.time,
            element=keys.name,
            action="bypass",
            cause="precharge_voltage",
            current=float(network.currents[line]),
            energy=float(network.precharge_heat[line]) - self._begun.pop(line).heat,
        )
        self._notes.operation(network.now, bypass)
        return Change("resistance", line, keys.resistance)

    def ranges(self) -> list[Ranges]:
        return [self._relays.ranges(self._network.state, self._charging)]

    def update(self) -> list[Change]:
        for line in [k for k in self._begun if not self._breakers.closed[k]]:
            self._warn_unfinished(line, "the line opens")
        due = self._relays.update(self._network.state, self._charging, self._network.now)
        return [self._bypass(line) for line in due]

    def would_act(self, state: Floats) -> bool:
        return bool(self._relays.picked_up(state, self._charging).any())

    def conclude(self, equilibrium: Floats | None) -> None:
        """The run ends on its way to this state, if that is known."""
        for line in list(self._begun):
            stuck = equilibrium is not None and self._gap(line, equilibrium) > self._enough(line)
            self._warn_unfinished(line, "the run ends", stuck=stuck)

    def _warn_unfinished(self, line: int, because: str, *, stuck: bool = False) -> None:
        network = self._network
        remedy = (
            "lower precharge_resistance, or give the load behind it an off_voltage and an "
            "on_voltage that hold it off until the bypass"
        )
        if not stuck:
            remedy = f"allow it more time, or {remedy}"
        text = (
            f"{network.layout.lines[line].name}: its pre-charge from t = "
            f"{self._begun.pop(line).time:g} s {'never ends' if stuck else 'has not ended'}. When "
            f"{because} at t = {network.time:g} s, its buses are "
            f"{self._gap(line, network.state):.4g} V apart, and the bypass needs "
            f"{self._enough(line):.4g} V; {remedy}."
        )
        self._notes.warn("precharge", line, text)
