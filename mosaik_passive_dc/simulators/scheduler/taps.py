"""Notes when values are sent to one of our inputs. mosaik hands over only the latest."""

from __future__ import annotations

import numbers
from collections import deque
from typing import Any, NamedTuple

import numpy as np


class Arrival(NamedTuple):
    """One value that has been sent."""

    tick: int
    #: Whether it differs from the one before.
    is_change: bool


class Tap:
    """Stands in for a connection's transform."""

    def __init__(self, sender: Any, entity: str, push: Any, *, is_event: bool) -> None:
        #: The id of the simulator and the full id of the entity that send, and the entity and the
        #: attribute that receive.
        self.sender_id: str = sender.sid
        self.source = f"{sender.sid}.{entity}"
        self.entity, self.attribute = push.dest_port
        self._is_event = is_event
        self._arrivals: deque[Arrival] = deque()
        self._sender, self._push = sender, push
        self._time_shift = push.delay.tiers[0]
        self._transform = push.transform
        initial = push.dest_sim.persistent_inputs.get(self.entity, {}).get(self.attribute, {})
        self._last = initial.get(self.source)

    def install(self) -> None:
        """Begin to listen."""
        self._push.transform = self

    def __call__(self, raw: object) -> object:
        value = self._transform(raw)
        if isinstance(value, float | str | numbers.Real | np.generic):
            is_change, self._last = bool(value != self._last), value
            if is_change or self._is_event:
                sent = getattr(self._sender, "output_time", self._sender.last_step)
                self._arrivals.append(Arrival(sent.time + self._time_shift, is_change))
        return value

    def take(self, tick: int) -> list[Arrival]:
        """What has arrived by this tick: the changes of a held value, and every event."""
        due = []
        while self._arrivals and self._arrivals[0].tick <= tick:
            due.append(self._arrivals.popleft())
        return due
