"""Changes how mosaik's runners serve the connections that touch our simulators.

`plan` only reads, and tries each assignment with the value that is there. So on a mosaik with
other insides it raises with the world intact.
"""

from __future__ import annotations

import asyncio
import functools
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

from mosaik_passive_dc.simulators.attributes import DRIVE, PORT
from mosaik_passive_dc.simulators.scheduler.connections import Wiring

Change = Callable[[], object]
#: mosaik's `SimRunner` for each simulator's id.
Runners = Mapping[str, Any]


def plan(world: Any, runners: Runners, wiring: Wiring, ours: Collection[str]) -> list[Change]:
    """The changes to make. `ours` are the ids of this package's simulators."""
    return [
        *_push_in_place_of_the_cache(world, runners, ours),
        *_deliver_events_once(runners, wiring, ours),
        *_share_waits(runners, ours),
        *_drop_lazy_waits(runners, wiring),
        *_wait_without_tasks(runners),
    ]


def _assignment(target: object, name: str, value: object) -> Change:
    setattr(target, name, getattr(target, name))
    return functools.partial(setattr, target, name, value)


def _push_in_place_of_the_cache(
    world: Any, runners: Runners, ours: Collection[str]
) -> Iterator[Change]:
    """The cache drops values that a shifted reader needs, and grows while a simulator idles."""
    if not world.use_cache:
        return
    still_cached: set[str] = set()
    for reader in runners.values():
        kept = {}
        for (sender, delay), pulls in reader.pulled_inputs.items():
            if reader.sid in ours or sender.sid in ours:
                yield from (_pushed(sender, reader, delay, pull) for pull in pulls)
            else:
                kept[sender, delay] = pulls
                still_cached.add(sender.sid)
        yield _assignment(reader, "pulled_inputs", kept)
    for sid in runners.keys() - still_cached:
        yield _assignment(runners[sid], "outputs", None)
    yield _assignment(world, "use_cache", bool(still_cached))


def _pushed(sender: Any, reader: Any, delay: Any, pull: Any) -> Change:
    """Makes the sender push what the reader would have pulled, as with `cache=False`."""
    from mosaik.simmanager import PushDescription

    push = PushDescription(
        dest_sim=reader, delay=delay, dest_port=pull.dest_port, transform=pull.transform
    )
    _assignment(push, "transform", None)  # A tap is to replace it.
    (entity, attribute), (to_entity, to_attribute) = pull.src_port, pull.dest_port
    # The initial data of a time-shifted connection lie at a negative time.
    initial = sender.outputs.get(-delay.tiers[0], {}).get(entity, {}).get(attribute)
    first = None if initial is None else pull.transform(initial)
    pushes, held = sender.output_to_push, reader.persistent_inputs

    def change() -> None:
        pushes.setdefault((entity, attribute), []).append(push)
        by_sender = held.setdefault(to_entity, {}).setdefault(to_attribute, {})
        by_sender[f"{sender.sid}.{entity}"] = first

    return change


class _HeldInputs(dict[str, dict[str, dict[str, object]]]):
    """A reader's latest values, by entity, attribute and sender.

    mosaik hands the dicts of `items` to the reader, and puts the events into them too. It would so
    repeat each event at every later step. Therefore the `protected` entities get copies.
    """

    protected: Collection[str] = ()

    def items(self) -> Any:
        return [
            (
                entity,
                {attribute: dict(values) for attribute, values in attributes.items()}
                if entity in self.protected
                else attributes,
            )
            for entity, attributes in super().items()
        ]


def _deliver_events_once(
    runners: Runners, wiring: Wiring, ours: Collection[str]
) -> Iterator[Change]:
    """To each entity of ours, and to each that one of ours sends to."""
    # In a world with nothing else, no entity gets events or changes what it is handed.
    if runners.keys() <= set(ours):
        return
    entities: dict[str, set[str]] = {}
    for source, target, _ in wiring.connections:
        if source.sid in ours or target.sid in ours:
            entities.setdefault(target.sid, set()).add(target.entity)
    for sid, protected in entities.items():
        _assignment(runners[sid], "persistent_inputs", None)
        yield functools.partial(_protect, runners[sid], protected)


def _protect(runner: Any, entities: Collection[str]) -> None:
    runner.persistent_inputs = _HeldInputs(runner.persistent_inputs)
    runner.persistent_inputs.protected = entities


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


def _share_waits(runners: Runners, ours: Collection[str]) -> Iterator[Change]:
    """In 3.6 a simulator that we trigger leaves a wait behind at each step, which slows all."""
    import mosaik

    if not mosaik.__version__.startswith("3.6."):
        return
    for runner in runners.values():
        if any(ancestor.sid in ours for ancestor in runner.triggering_ancestors):
            shared = _SharedWaits(runner.progress.has_reached)
            yield _assignment(runner.progress, "has_reached", shared)


def _drop_lazy_waits(runners: Runners, wiring: Wiring) -> Iterator[Change]:
    """With lazy stepping each simulator waits for its readers, so that none runs far ahead.

    A network and its DGUs need each other's messages anyway, which keeps them in step.
    """
    for source, target, _ in wiring.connections:
        if source.attribute in (PORT, DRIVE):
            readers = runners[source.sid].successors
            yield functools.partial(readers.pop, runners[target.sid], None)


class _PlainWaits:
    """Stands in for `Progress.has_passed` and `set`, for a simulator whose times have no tiers.

    mosaik makes a task of each wait for an input. After each step of any simulator it goes through
    the waits for all of them, with slow arithmetic on tiers. That is a quarter of a small exchange.
    """

    def __init__(self, progress: Any) -> None:
        self._progress, self._set = progress, progress.set
        #: Each wait, with the tick that is to be passed.
        self._waits: list[tuple[int, asyncio.Future[object]]] = []

    def has_passed(self, target: Any, shift: Any = None) -> asyncio.Future[object]:
        future = asyncio.get_running_loop().create_future()
        tick = target.tiers[0] - (shift.tiers[0] if shift else 0)
        if self._progress.time.tiers[0] > tick:
            future.set_result(self._progress.time)
        else:
            self._waits.append((tick, future))
        return future

    def set(self, time: Any) -> None:
        if time.tiers == self._progress.time.tiers:
            return
        self._set(time)
        for tick, future in self._waits:
            if time.tiers[0] > tick and not future.done():
                future.set_result(time)
        self._waits = [wait for wait in self._waits if not wait[1].done()]


def _wait_without_tasks(runners: Runners) -> Iterator[Change]:
    """Only in a world without groups, as those add tiers."""
    if all(len(runner.progress.time.tiers) == 1 for runner in runners.values()):
        for runner in runners.values():
            waits = _PlainWaits(runner.progress)
            methods = {"has_passed": waits.has_passed, "set": waits.set}
            yield functools.partial(vars(runner.progress).update, methods)
