"""Works around four problems of mosaik's scheduler, in a world that holds one of our simulators.

- Its cache drops values that a time-shifted or slower reader still needs, and delivers None. It
  also grows with the run while any simulator is idle. So the values are pushed to their readers,
  as with `cache=False`.
- It hands over only the latest value, so a second change within a step is lost unnoticed.
- In 3.6 a triggered simulator leaves a wait behind at each step, so run time grows quadratically.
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
#: What this module's code raises on a version of mosaik with other internals.
_UNKNOWN_INTERNALS = (AttributeError, ImportError, LookupError, TypeError, ValueError)
#: The attributes of mosaik's runners that are used once the run goes on.
_RUNNER_ATTRIBUTES = ("sid", "task", "last_step", "outputs", "persistent_inputs", "output_to_push")
#: The key in an entity's `extra_info` with which its simulator asks for its world.
REQUEST = "simulator"
#: By the value under that key, the `mosaik` proxies that still wait for their world.
_WAITING_PROXIES: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()


def ask_for_world(proxy: Any) -> dict[str, str]:
    """`extra_info` for a simulator's entities, given its `mosaik`.

    mosaik 3.6 tells a simulator in its own process of its world, and 3.7 does not. The functions
    that wire it know both, and make up for that through `grant_world`.
    """
    if proxy is None or isinstance(proxy, RemoteMosaikProxy) or hasattr(proxy, "world"):
        return {}
    proxy.world = None
    key = uuid.uuid4().hex
    _WAITING_PROXIES[key] = proxy
    return {REQUEST: key}


def grant_world(extra_info: Any, world: Callable[[], object]) -> None:
    """Answer `ask_for_world`, if this entity's simulator has asked."""
    key = extra_info.get(REQUEST, "") if extra_info else ""
    proxy = _WAITING_PROXIES.pop(key, None)
    if proxy is not None:
        try:
            proxy.world = world()
        except _UNKNOWN_INTERNALS as error:
            _warn_of_unknown_scheduler(error)


def _warn_of_unknown_scheduler(error: Exception) -> None:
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
        #: The full id of the entity that sends, and the entity and attribute that receive.
        self.source = f"{sender.sid}.{entity}"
        self.entity, self.attribute = push.dest_port
        #: The tick at which each change arrives.
        self.arrivals: deque[int] = deque()
        self._sender = sender
        self._time_shift = push.delay.tiers[0]
        self._transform = push.transform
        initial = push.dest_sim.persistent_inputs.get(self.entity, {}).get(self.attribute, {})
        self._last = initial.get(self.source)

    def __call__(self, raw: object) -> object:
        value = self._transform(raw)
        if isinstance(value, float | str | numbers.Real | np.generic) and value != self._last:
            self._last = value
            sent = getattr(self._sender, "output_time", self._sender.last_step)
            self.arrivals.append(sent.time + self._time_shift)
        return value


class _PersistentInputs(dict[str, dict[str, dict[str, object]]]):
    """A reader's latest values, by entity, attribute and sender. `items` returns copies.

    mosaik would hand the dicts themselves to the reader. It would then put the events into them
    too, and so repeat each event at every later step.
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
        for name in _RUNNER_ATTRIBUTES:  # A missing one must raise now, and not during the run.
            getattr(self._runners[sid], name)
        self._seconds_per_tick = world.rt_factor
        #: s: the wall clock at the first step of a real-time run.
        self._started_at: float | None = None
        self._warning_filter: Any = None
        if world.use_cache:
            self._bypass_cache(world)
        if mosaik.__version__.startswith("3.6."):
            self._share_waits()
        #: The connections into this simulator.
        self._incoming = [
            (push, Tap(sender, entity, push))
            for sender in self._runners.values()
            for (entity, _), pushes in sender.output_to_push.items()
            for push in pushes
            if push.dest_sim.sid == sid
        ]
        #: By simulator, those that it sends to.
        self._receivers = {
            sender.sid: {
                push.dest_sim.sid for pushes in sender.output_to_push.values() for push in pushes
            }
            for sender in self._runners.values()
        }
        if self._seconds_per_tick:
            warnings.filterwarnings("ignore", _TOO_SLOW)
            self._warning_filter = warnings.filters[0]

    @classmethod
    def of(cls, proxy: Any, sid: str) -> Scheduler | None:
        """The scheduler behind a simulator's `mosaik`, or None if that cannot be reached."""
        if (world := getattr(proxy, "world", None)) is None:
            return None
        try:
            return cls(world, sid)
        except _UNKNOWN_INTERNALS as error:
            _warn_of_unknown_scheduler(error)
            return None

    def _share_waits(self) -> None:
        for runner in self._runners.values():
            has_reached = runner.progress.has_reached
            if runner.triggering_ancestors and not isinstance(has_reached, _SharedWaits):
                runner.progress.has_reached = _SharedWaits(has_reached)

    def _bypass_cache(self, world: Any) -> None:
        """Turn every input that is pulled from the cache into one that its sender pushes."""
        from mosaik.simmanager import PushDescription

        # All are read before any is changed, so an unknown mosaik fails with its world intact.
        planned = []
        for reader in self._runners.values():
            for (sender, delay), pulls in reader.pulled_inputs.items():
                for pull in pulls:
                    entity, attribute = pull.src_port
                    push = PushDescription(
                        dest_sim=reader,
                        delay=delay,
                        dest_port=pull.dest_port,
                        transform=pull.transform,
                    )
                    # The initial data of a time-shifted connection lie at a negative time.
                    initial = sender.outputs.get(-delay.tiers[0], {}).get(entity, {}).get(attribute)
                    pushes = sender.output_to_push.setdefault(pull.src_port, [])
                    planned.append((pushes, push, f"{sender.sid}.{entity}", initial))
        for pushes, push, source, initial in planned:
            entity, attribute = push.dest_port
            held = push.dest_sim.persistent_inputs.setdefault(entity, {}).setdefault(attribute, {})
            held[source] = None if initial is None else push.transform(initial)
            pushes.append(push)
        for runner in self._runners.values():
            runner.persistent_inputs = _PersistentInputs(runner.persistent_inputs)
            runner.pulled_inputs = {}
            runner.outputs = None
        world.use_cache = False

    def tap(self, inputs: Callable[[str], Collection[str]]) -> list[Tap]:
        """Record the changes on the connections into the simulator. `inputs` names an entity's."""
        chosen = [
            (push, tap) for push, tap in self._incoming if tap.attribute in inputs(tap.entity)
        ]
        for push, tap in chosen:
            push.transform = tap
        return [tap for _, tap in chosen]

    def in_a_loop_with(self, sid: str) -> set[str]:
        """The simulators that both receive from this one and send to it, perhaps through others."""
        import networkx

        flow = networkx.DiGraph(self._receivers)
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
        if not self._seconds_per_tick:
            return 0.0
        now = time.perf_counter()
        if self._started_at is None:
            self._started_at = now
        return float(now - self._started_at - tick * self._seconds_per_tick)

    def close(self) -> None:
        """Let mosaik warn again."""
        if self._warning_filter in warnings.filters:
            warnings.filters.remove(self._warning_filter)  # type: ignore[attr-defined]
