"""All devices of a network that act by themselves, and what each of them has to offer."""

from __future__ import annotations

import math
from typing import Protocol

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.devices.protection.ranges import Ranges
from mosaik_passive_dc.devices.protection.relays import NEVER
from mosaik_passive_dc.dynamics.exchange.notes import Notes
from mosaik_passive_dc.dynamics.network.network import Network
from mosaik_passive_dc.dynamics.network.protection.breakers import Breakers
from mosaik_passive_dc.dynamics.network.protection.fuses import Fuses
from mosaik_passive_dc.dynamics.network.protection.lock_outs import LockOuts
from mosaik_passive_dc.dynamics.network.protection.overcurrent import OvercurrentRelays
from mosaik_passive_dc.dynamics.network.protection.precharge import Precharge
from mosaik_passive_dc.nodal.circuit import Change


class Protection(Protocol):
    """The devices of one kind. They read the network's present state."""

    @property
    def present(self) -> bool:
        """Whether the network has any."""

    def ranges(self) -> list[Ranges]:
        """Where they stay as they are. A step ends one tick after a signal has left its range."""

    def update(self) -> list[Change]:
        """At a step boundary: note the operations that are due, and return their changes."""

    @property
    def deadline(self) -> int:
        """The tick at which one acts if no signal leaves its range, or `NEVER`."""

    def would_act(self, state: Floats) -> bool:
        """Whether one would act, sooner or later, if the network rested in this state."""


class Switchgear:
    """Asks each kind of protection that the network has."""

    def __init__(self, network: Network, notes: Notes, max_restarts: int, until: int) -> None:
        """`until` is the tick at which the run ends."""
        self._network = network
        self.breakers = breakers = Breakers(network, notes)
        self.fuses = Fuses(network, breakers)
        self._precharge = Precharge(network, breakers, notes)
        self.lock_outs = LockOuts(network, notes, max_restarts, until)
        relays = OvercurrentRelays(network, breakers)
        kinds: list[Protection] = [self._precharge, relays, self.fuses, self.lock_outs]
        self._kinds = [kind for kind in kinds if kind.present]
        #: Whether anything can act by itself.
        self.present = bool(self._kinds) or breakers.clamped

    def ranges(self) -> list[Ranges]:
        """Those of all devices."""
        return [each for kind in self._kinds for each in kind.ranges() if len(each.low)]

    def update(self) -> list[Change]:
        """At a step boundary: the changes of all operations that are due."""
        return self.breakers.cleared() + [each for kind in self._kinds for each in kind.update()]

    def command(self, wanted: dict[int, bool]) -> list[Change]:
        """The changes that close and open these lines, as events and inputs ask."""
        changes = []
        for line, closed in wanted.items():
            if closed == self.breakers.closed[line]:
                continue
            if closed:
                self.fuses.replace(line)
                changes += self.breakers.close(line) + self._precharge.begin(line)
            else:
                changes += self.breakers.open(line)
        return changes

    @property
    def deadline(self) -> int:
        """The tick at which the first timer runs out, or `NEVER`."""
        return min((kind.deadline for kind in self._kinds), default=NEVER)

    def seconds_left(self) -> float | None:
        """s: until the next trip or restart, if the present state lasts and leads to one."""
        network, deadline = self._network, self.deadline
        by_timer = network.clock.seconds(deadline - network.now) if deadline < NEVER else math.inf
        seconds = min(by_timer, self.fuses.seconds_left())
        return seconds if seconds < math.inf else None

    def would_act(self, state: Floats) -> bool:
        """Whether anything would, sooner or later, if the network rested in this state."""
        return any(kind.would_act(state) for kind in self._kinds)

    def conclude(self, equilibrium: Floats | None) -> None:
        """The run ends on its way to this state, if that is known. Name what is unfinished."""
        self.breakers.conclude()
        self._precharge.conclude(equilibrium)
