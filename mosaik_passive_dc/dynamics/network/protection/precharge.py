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

    def _gap(self, line: int) -> tuple[float, float]:
        """V: between a line's buses, and at which it is bypassed."""
        layout = self._network.layout
        start, end = self._network.voltages[layout.ends[:, line]]
        default = _CLOSE_ENOUGH * float(layout.nominal[layout.from_bus[line]])
        return abs(float(start - end)), layout.lines[line].precharge_voltage or default

    def begin(self, line: int) -> list[Change]:
        """The line closes."""
        network, keys = self._network, self._network.layout.lines[line]
        if not keys.precharge_resistance:
            return []
        self._begun[line] = _Begin(network.time, float(network.precharge_heat[line]))
        gap, enough = self._gap(line)
        if gap <= enough:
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

    def conclude(self) -> None:
        """The run ends."""
        for line in list(self._begun):
            self._warn_unfinished(line, "the run ends")

    def _warn_unfinished(self, line: int, because: str) -> None:
        network, (gap, enough) = self._network, self._gap(line)
        text = (
            f"{network.layout.lines[line].name}: its pre-charge from t = "
            f"{self._begun.pop(line).time:g} s never ends. When {because} at t = {network.time:g} "
            f"s, its buses are {gap:.4g} V apart, and the bypass needs {enough:.4g} V; allow it "
            "more time, lower precharge_resistance, or give the load behind it an off_voltage and "
            "an on_voltage that hold it off until then."
        )
        self._notes.warn("precharge", line, text)
