"""What a scenario has planned for one simulator."""

from __future__ import annotations

import heapq
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.messages import Packed, unpack

#: (tick, entity, key, value, the ticks of its ramp).
Scheduled = tuple[int, str, str, float, int]
#: (entity, key, the times in s, the values, whether straight lines join them).
Profile = tuple[str, str, Packed, Packed, bool]
#: Keys in the network's schedule: a step boundary, and an event at a DGU.
STOP, DGU_EVENT = "stop", "dgu_event"


class Setting(NamedTuple):
    """One key of an entity gets a value, at once or over so many ticks."""

    name: str
    key: str
    value: float
    ramp: int = 0


class Schedule:
    """Events, and the samples of profiles."""

    def __init__(
        self, clock: Clock, events: Iterable[Sequence[Any]] = (), profiles: Sequence[Profile] = ()
    ) -> None:
        self._clock = clock
        self._events: deque[Sequence[Any]] = deque(sorted(events, key=lambda event: event[0]))
        self._profiles = [
            (n, key, unpack(t), unpack(v), linear) for n, key, t, v, linear in profiles
        ]
        #: Whether it changes anything other than by a jump at an event.
        self.has_inputs = bool(profiles) or any(event[-1] for event in self._events)
        #: For each profile that has not ended: its next tick, its number and that sample's.
        self._next: list[tuple[int, int, int]] = []
        for number in range(len(profiles)):
            self._queue(number, 0)

    def _queue(self, number: int, sample: int) -> None:
        if sample < len(times := self._profiles[number][2]):
            heapq.heappush(self._next, (self._clock.ticks(float(times[sample])), number, sample))

    def due(self, tick: int) -> list[Setting]:
        """Remove and return the events up to `tick`."""
        due = []
        while self._events and self._events[0][0] <= tick:
            due.append(Setting(*self._events.popleft()[1:]))
        return due

    def samples(self, tick: int) -> list[Setting]:
        """Remove and return the profiles' samples up to `tick`."""
        due = []
        while self._next and self._next[0][0] <= tick:
            _, number, sample = heapq.heappop(self._next)
            name, key, times, values, linear = self._profiles[number]
            due.append(Setting(name, key, float(values[sample])))
            if linear and sample + 1 < len(values):
                ticks = max(self._clock.ticks(float(times[sample + 1])) - tick, 0)
                due.append(Setting(name, key, float(values[sample + 1]), ticks))
            self._queue(number, sample + 1)
        return due

    @property
    def next_tick(self) -> int | None:
        """When the next event or sample is due."""
        return min((queue[0][0] for queue in (self._events, self._next) if queue), default=None)
