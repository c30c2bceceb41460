"""Mends three habits of mosaik's scheduler, for a world that holds one of our simulators.

- Its cache drops values that a time-shifted or slower reader still needs, and delivers None. It
  also grows with the run while any simulator is idle. So connections are served as with
  `cache=False`, which gives the same values.
- It hands over only the latest value, so an input that changes twice in a step is lost unseen.
- With `rt_factor` it warns at every step, as every step is late by a little.

This works on the compiled world, which a simulator in another process cannot reach.
"""

from __future__ import annotations

import functools
import time
import warnings
from collections import deque
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

_TOO_SLOW = "Simulation too slow for real-time factor"


class Tap(NamedTuple):
    """The changes that one connection has sent to an input, as (tick of arrival, value)."""

    source: str
    entity: str
    attribute: str
    changes: deque[tuple[int, object]]


class Scheduler:
    """One simulator's access to the world that runs it."""

    def __init__(self, world: Any, sid: str) -> None:
        self._world, self._runners = world, world.compile(use_cache=True)
        self._own = self._runners[sid]
        self._began: float | None = None
        self._filter: Any = None
        if world.use_cache:
            self._bypass_cache()
        if world.rt_factor:
            warnings.filterwarnings("ignore", _TOO_SLOW)
            self._filter = warnings.filters[0]

    @classmethod
    def of(cls, proxy: Any, sid: str) -> Scheduler | None:
        """The scheduler behind a simulator's `mosaik`, or None if that is in another process."""
        world = getattr(proxy, "world", None)
        return None if world is None else cls(world, sid)

    def _bypass_cache(self) -> None:
        from mosaik.simmanager import PushDescription

        for reader in self._runners.values():
            for (sender, delay), pulls in reader.pulled_inputs.items():
                initial = sender.get_output_for(-delay.tiers[0])
                for pull in pulls:
                    (entity, attribute), (to, into) = pull.src_port, pull.dest_port
                    value = initial.get(entity, {}).get(attribute)
                    held = reader.persistent_inputs.setdefault(to, {}).setdefault(into, {})
                    held[f"{sender.sid}.{entity}"] = (
                        None if value is None else pull.transform(value)
                    )
                    push = PushDescription(reader, delay, pull.dest_port, pull.transform)
                    sender.output_to_push.setdefault(pull.src_port, []).append(push)
        for runner in self._runners.values():
            runner.pulled_inputs, runner.outputs = {}, None
        self._world.use_cache = False

    def tap(self, inputs: Callable[[str], Collection[str]]) -> list[Tap]:
        """Listen on the connections into the simulator's entities. `inputs` names an entity's."""
        taps = []
        for sender in self._runners.values():
            for (entity, _), pushes in sender.output_to_push.items():
                for push in pushes:
                    to, into = push.dest_port
                    if push.dest_sim is self._own and into in inputs(to):
                        taps.append(Tap(f"{sender.sid}.{entity}", to, into, deque()))
                        push.transform = functools.partial(
                            _listen, taps[-1].changes, [None], sender, push.delay, push.transform
                        )
        return taps

    def lag(self, tick: int) -> float:
        """s: how far a real-time run is behind the wall clock."""
        if not self._world.rt_factor:
            return 0.0
        now = time.perf_counter()
        self._began = self._began or now
        return float(now - self._began - tick * self._world.rt_factor)

    def close(self) -> None:
        """Let mosaik warn again."""
        if self._filter in warnings.filters:
            warnings.filters.remove(self._filter)  # type: ignore[attr-defined]


def _listen(
    changes: deque[tuple[int, object]],
    last: list[object],
    sender: Any,
    delay: Any,
    transform: Callable[[object], object],
    raw: object,
) -> object:
    value = transform(raw)
    if isinstance(value, float | int | str) and value != last[0]:
        last[0] = value
        changes.append((sender.output_time.time + delay.tiers[0], value))
    return value
