"""How our simulators reach the world that runs them."""

from __future__ import annotations

import contextlib
import time
import uuid
import warnings
import weakref
from collections.abc import Callable, Collection, Iterator
from typing import Any

from mosaik_api_v3 import RemoteMosaikProxy

from mosaik_passive_dc.errors import GridWarning
from mosaik_passive_dc.simulators.scheduler import workarounds
from mosaik_passive_dc.simulators.scheduler.connections import Wiring
from mosaik_passive_dc.simulators.scheduler.taps import Tap

_TOO_SLOW = "Simulation too slow for real-time factor"
#: What this package's code raises on a version of mosaik with other insides.
UNKNOWN_INSIDES = (AttributeError, ImportError, LookupError, TypeError, ValueError)

#: The key in a simulator's META that marks it as ours, also in another process.
OURS = "mosaik_passive_dc"
#: The attribute of a world under which its `Scheduler` is kept, so that both go together.
_SHARED = "_passive_dc_scheduler"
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
    try:
        proxy.world = None
    except UNKNOWN_INSIDES as error:
        _warn_of_unknown_scheduler(error)
        return {}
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
        except UNKNOWN_INSIDES as error:
            _warn_of_unknown_scheduler(error)


def _warn_of_unknown_scheduler(error: Exception) -> None:
    warnings.warn(
        f"This version of mosaik has a scheduler that is unknown here ({error!r}). So its faults "
        "are not worked round, and lost inputs and loops through the grid go unnoticed. Install "
        "mosaik 3.6 or 3.7. Pass cache=False to mosaik.World only if an input arrives as None, as "
        "mosaik may then repeat events.",
        GridWarning,
        stacklevel=1,
    )


class Scheduler:
    """That of one world. All of our simulators in its process share it."""

    def __init__(self, world: Any) -> None:
        """Raises one of UNKNOWN_INSIDES before it has changed anything."""
        self._runners = runners = world.compile(use_cache=True)
        self.wiring = Wiring.of(world)
        ours = {sid for sid, runner in runners.items() if OURS in runner._proxy.meta}
        changes = workarounds.plan(world, runners, self.wiring, ours)
        self._events = {
            (each.source, each.target) for each in self.wiring.connections if each.is_event
        }
        self._try_insides(ours)
        self._seconds_per_tick = world.rt_factor
        #: s: the wall clock at the first step of a real-time run.
        self._started_at: float | None = None
        self._warning_filter: Any = None

        for change in changes:
            change()
        if self._seconds_per_tick:  # mosaik would warn at every step, as each is a little late.
            warnings.filterwarnings("ignore", _TOO_SLOW)
            self._warning_filter = warnings.filters[0]

    @classmethod
    def of(cls, proxy: Any) -> Scheduler | None:
        """The scheduler behind a simulator's `mosaik`, or None if that cannot be reached."""
        if (world := getattr(proxy, "world", None)) is None:
            return None
        if not hasattr(world, _SHARED):
            scheduler = None
            try:
                scheduler = cls(world)
            except UNKNOWN_INSIDES as error:
                _warn_of_unknown_scheduler(error)
            with contextlib.suppress(AttributeError):
                setattr(world, _SHARED, scheduler)
            return scheduler
        shared: Scheduler | None = getattr(world, _SHARED)
        return shared

    def _try_insides(self, ours: Collection[str]) -> None:
        """Use once what the run will use, so that a mosaik which lacks it fails now."""
        for runner in self._runners.values():
            _ = runner.task, runner.last_step.time
        for _, _, push in self._pushes():
            push.transform = push.transform
        self._taps(ours, lambda entity, attribute: True)

    def _pushes(self) -> Iterator[tuple[Any, tuple[str, str], Any]]:
        """Each connection that pushes: its sender, that one's entity and attribute, and itself."""
        for sender in self._runners.values():
            for port, pushes in sender.output_to_push.items():
                yield from ((sender, port, push) for push in pushes)

    def _taps(self, sids: Collection[str], wanted: Callable[[str, str], bool]) -> list[Tap]:
        return [
            Tap(sender, port[0], push, is_event=((sender.sid, *port), target) in self._events)
            for sender, port, push in self._pushes()
            if (target := (push.dest_sim.sid, *push.dest_port))[0] in sids and wanted(*target[1:])
        ]

    def tap(self, sid: str, is_input: Callable[[str, str], bool]) -> list[Tap]:
        """Listen to the connections into a simulator whose entity and attribute are an input."""
        taps = self._taps([sid], is_input)
        for each in taps:
            each.install()
        return taps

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
