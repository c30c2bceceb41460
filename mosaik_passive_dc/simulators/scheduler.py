"""Mends four habits of mosaik's scheduler, for a world that holds one of our simulators.

- Its cache drops values that a time-shifted or slower reader still needs, and delivers None. It
  also grows with the run while any simulator is idle. So the values are pushed to their readers,
  as with `cache=False`.
- It hands over only the latest value, so an input that changes twice in a step is lost unseen.
- In 3.6 a triggered simulator leaves a dead wait behind at each step, so time grows quadratically.
- With `rt_factor` it warns at every step, as every step is late by a little.

This works on what `world.compile` returns, which a simulator in another process cannot reach.
mosaik does not promise that its shape stays. If it differs, a warning says so.
"""

from __future__ import annotations

import asyncio
import numbers
import time
import uuid
import warnings
import weakref
from collections import deque
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from mosaik_api_v3 import RemoteMosaikProxy

from mosaik_passive_dc.errors import GridWarning

_TOO_SLOW = "Simulation too slow for real-time factor"
#: What a mosaik with other insides raises.
_FOREIGN = (AttributeError, ImportError, LookupError, TypeError, ValueError)
#: The attributes of mosaik's runners that are used once the run goes on.
_RUNNER = ("sid", "task", "last_step", "outputs", "persistent_inputs", "output_to_push")
#: The key in an entity's `extra_info` with which its simulator asks for its world.
REQUEST = "simulator"
_ASKING: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()


def ask_for_world(proxy: Any) -> dict[str, str]:
    """`extra_info` for a simulator's entities, given its `mosaik`.

    mosaik 3.6 tells a simulator in its own process of its world, and 3.7 does not. The functions
    that wire it know both, and make up for that through `grant_world`.
    """
    if proxy is None or isinstance(proxy, RemoteMosaikProxy) or hasattr(proxy, "world"):
        return {}
    key, proxy.world = uuid.uuid4().hex, None
    _ASKING[key] = proxy
    return {REQUEST: key}


def grant_world(extra_info: Any, world: Callable[[], object]) -> None:
    """Answer `ask_for_world`, if this entity's simulator has asked."""
    if (proxy := _ASKING.pop((extra_info or {}).get(REQUEST, ""), None)) is not None:
        try:
            proxy.world = world()
        except _FOREIGN as error:
            _warn_of_foreign(error)


def _warn_of_foreign(error: Exception) -> None:
    warnings.warn(
        f"This version of mosaik has a scheduler that is unknown here ({error!r}), so inputs that "
        "are lost or late go unnoticed. Pass cache=False to mosaik.World, or install mosaik 3.6 "
        "or 3.7.",
        GridWarning,
        stacklevel=1,
    )


class Tap:
    """Stands in for a connection's transform, and notes the changes that pass."""

    def __init__(self, sender: Any, entity: str, push: Any) -> None:
        self.source, (self.entity, self.attribute) = f"{sender.sid}.{entity}", push.dest_port
        #: The tick at which each change arrives.
        self.arrivals: deque[int] = deque()
        self._sender, self._shift, self._transform = sender, push.delay.tiers[0], push.transform
        initial = push.dest_sim.persistent_inputs.get(self.entity, {}).get(self.attribute, {})
        self._last = initial.get(self.source)

    def __call__(self, raw: object) -> object:
        value = self._transform(raw)
        if isinstance(value, float | str | numbers.Real | np.generic) and value != self._last:
            self._last = value
            sent = getattr(self._sender, "output_time", self._sender.last_step)
            self.arrivals.append(sent.time + self._shift)
        return value


class _Held(dict[str, dict[str, dict[str, object]]]):
    """A reader's latest values. mosaik would hand these very dicts to the reader.

    It would then put the events into them too, and so repeat each event at every later step.
    """

    def items(self) -> Any:
        return [
            (entity, {attribute: dict(values) for attribute, values in attributes.items()})
            for entity, attributes in super().items()
        ]


class _SharedWaits:
    """Stands in for `Progress.has_reached`. Waits for the same time use one entry in its list."""

    def __init__(self, has_reached: Callable[..., Any]) -> None:
        self._has_reached = has_reached
        self._waits: dict[object, asyncio.Future[object]] = {}

    async def __call__(self, *target: object) -> object:
        if target not in self._waits:
            self._waits[target] = asyncio.ensure_future(self._has_reached(*target))
            self._waits[target].add_done_callback(lambda _: self._waits.pop(target))
        return await asyncio.shield(self._waits[target])


class Scheduler:
    """One simulator's access to the world that runs it."""

    def __init__(self, world: Any, sid: str) -> None:
        import mosaik  # A simulator in a process of its own starts quicker without it.

        self._runners = world.compile(use_cache=True)
        for name in _RUNNER:
            getattr(self._runners[sid], name)
        self._seconds_a_tick = world.rt_factor
        self._began: float | None = None
        self._filter: Any = None
        if world.use_cache:
            self._bypass_cache(world)
        for runner in self._runners.values() if mosaik.__version__.startswith("3.6.") else ():
            waits = runner.progress.has_reached
            if runner.triggering_ancestors and not isinstance(waits, _SharedWaits):
                runner.progress.has_reached = _SharedWaits(waits)
        #: The connections into this simulator.
        self._incoming = [
            (push, Tap(sender, entity, push))
            for sender in self._runners.values()
            for (entity, _), pushes in sender.output_to_push.items()
            for push in pushes
            if push.dest_sim.sid == sid
        ]
        self._flow = {
            sender.sid: {p.dest_sim.sid for each in sender.output_to_push.values() for p in each}
            for sender in self._runners.values()
        }
        if self._seconds_a_tick:
            warnings.filterwarnings("ignore", _TOO_SLOW)
            self._filter = warnings.filters[0]

    @classmethod
    def of(cls, proxy: Any, sid: str) -> Scheduler | None:
        """The scheduler behind a simulator's `mosaik`, or None if that cannot be reached."""
        if (world := getattr(proxy, "world", None)) is None:
            return None
        try:
            return cls(world, sid)
        except _FOREIGN as error:
            _warn_of_foreign(error)
            return None

    def _bypass_cache(self, world: Any) -> None:
        from mosaik.simmanager import PushDescription

        planned = [
            (
                sender.output_to_push.setdefault(pull.src_port, []),
                PushDescription(
                    dest_sim=reader, delay=delay, dest_port=pull.dest_port, transform=pull.transform
                ),
                f"{sender.sid}.{pull.src_port[0]}",
                sender.outputs.get(-delay.tiers[0], {})
                .get(pull.src_port[0], {})
                .get(pull.src_port[1]),
            )
            for reader in self._runners.values()
            for (sender, delay), pulls in reader.pulled_inputs.items()
            for pull in pulls
        ]
        for pushes, push, source, initial in planned:
            entity, attribute = push.dest_port
            held = push.dest_sim.persistent_inputs.setdefault(entity, {}).setdefault(attribute, {})
            held[source] = None if initial is None else push.transform(initial)
            pushes.append(push)
        for runner in self._runners.values():
            runner.persistent_inputs = _Held(runner.persistent_inputs)
            runner.pulled_inputs, runner.outputs = {}, None
        world.use_cache = False

    def tap(self, inputs: Callable[[str], Collection[str]]) -> list[Tap]:
        """Listen on the connections into the simulator's entities. `inputs` names an entity's."""
        chosen = [
            (push, tap) for push, tap in self._incoming if tap.attribute in inputs(tap.entity)
        ]
        for push, tap in chosen:
            push.transform = tap
        return [tap for _, tap in chosen]

    def in_a_loop_with(self, sid: str) -> set[str]:
        """The simulators that both hear this one and send to it, perhaps through others."""
        import networkx

        flow = networkx.DiGraph(self._flow)
        return set(networkx.ancestors(flow, sid) & networkx.descendants(flow, sid))

    def failure(self) -> tuple[str, BaseException] | None:
        """The simulator that has raised an exception, if one has, with that exception."""
        for runner in self._runners.values():
            task = runner.task
            if task and task.done() and not task.cancelled() and (error := task.exception()):
                return runner.sid, error
        return None

    def lag(self, tick: int) -> float:
        """s: how far a real-time run is behind the wall clock."""
        if not self._seconds_a_tick:
            return 0.0
        now = time.perf_counter()
        self._began = self._began or now
        return float(now - self._began - tick * self._seconds_a_tick)

    def close(self) -> None:
        """Let mosaik warn again."""
        if self._filter in warnings.filters:
            warnings.filters.remove(self._filter)  # type: ignore[attr-defined]
