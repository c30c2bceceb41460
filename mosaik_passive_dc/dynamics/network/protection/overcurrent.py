"""Trips a line whose current has stayed above its trip_current for its trip_delay."""

from __future__ import annotations

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.devices.protection.ranges import Probes, Ranges
from mosaik_passive_dc.devices.protection.relays import Relays
from mosaik_passive_dc.dynamics.network.network import Network
from mosaik_passive_dc.dynamics.network.protection.breakers import Breakers
from mosaik_passive_dc.nodal.circuit import Change


class OvercurrentRelays:
    """A kind of `Protection`."""

    def __init__(self, network: Network, breakers: Breakers) -> None:
        self._network, self._breakers, layout = network, breakers, network.layout
        guarded = {k: line for k, line in enumerate(layout.lines) if line.trip_current}
        lines = np.array([*guarded], dtype=np.intp)
        amperes = np.array([line.trip_current for line in guarded.values()], dtype=float)
        delays = [network.clock.ticks(line.trip_delay) for line in guarded.values()]
        self._relays = Relays(lines, Probes.at(layout.size + lines), (-amperes, amperes), delays)
        self.present = bool(guarded)

    def ranges(self) -> list[Ranges]:
        return [self._relays.ranges(self._network.state, self._breakers.closed)]

    def update(self) -> list[Change]:
        network, breakers = self._network, self._breakers
        due = self._relays.update(network.state, breakers.closed, network.now)
        return [change for line in due for change in breakers.trip(line, "trip_current")]

    @property
    def deadline(self) -> int:
        return self._relays.deadline

    def would_act(self, state: Floats) -> bool:
        return bool(self._relays.picked_up(state, self._breakers.closed).any())
