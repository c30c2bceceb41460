"""Gives any world the results, the summary and the report of a run."""

from __future__ import annotations

import functools
import os
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol

import mosaik
from mosaik.async_scenario import Entity
from mosaik.starters import PythonStarter
from mosaik_api_v3.connection import RemoteException

from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.traces import NetworkTrace, SourceTrace
from mosaik_passive_dc.errors import GridWarning, InputError, RunError
from mosaik_passive_dc.model.refusals import show
from mosaik_passive_dc.model.scenario import Event, timeline_of
from mosaik_passive_dc.results.recording import Listeners, Recording, Subject
from mosaik_passive_dc.results.summing import summarise
from mosaik_passive_dc.simulators.attributes import RECORDER, TRACE
from mosaik_passive_dc.simulators.recorder import EXTRA, Recorder
from mosaik_passive_dc.simulators.scheduler import Scheduler
from mosaik_passive_dc.study.plugs import Grid, grids, introduce
from mosaik_passive_dc.study.results import Results
from mosaik_passive_dc.study.saving import Writer

Entities = Mapping[Any, Entity] | Iterable[Entity]
Extra = Iterable[Sequence[Any]]


def record(
    world: mosaik.World,
    entities: Entities | None = None,
    extra: Extra = (),
    *,
    folder: str | os.PathLike[str] | None = None,
    report: bool = True,
) -> Record:
    """Record one network of a world. Call it after the wiring, and before `world.run`.

    `entities`, a mapping or a list, are the buses, loads, lines and DGUs that get columns, by
    default all; the verdict and the metrics cover the whole network. `extra` lists (entity,
    attribute) pairs of other simulators. With `folder`, the rows go there as they come and stay
    out of memory, and the summary and the report follow when the world shuts down.
    """
    listeners = Listeners(warning=functools.partial(warnings.warn, category=GridWarning))
    return Attachment(world, entities, extra, listeners, folder, report, own_world=False)


class Record(Protocol):
    """What `record` returns."""

    def results(self) -> Results:
        """The results, once `world.run` has ended. They are incomplete if that was early."""


class Attachment:
    """A recorder in a world, and its sink."""

    def __init__(
        self,
        world: mosaik.World,
        entities: Entities | None,
        extra: Extra,
        listeners: Listeners,
        folder: str | os.PathLike[str] | None,
        report: bool,
        *,
        own_world: bool,
    ) -> None:
        """`own_world` is that of `run`, which reports failures, and has given no warning yet."""
        chosen = None if entities is None else _listed(entities)
        grid, pairs = _grid_of(world, chosen), _pairs(extra)
        clock = Clock(world.time_resolution)
        if chosen is None:
            names = {*grid.dgus, *_names_in(world, grid.bus.sid)}
        else:
            names = {entity.eid for entity in chosen}
        subject = _subject(grid, names, pairs, clock)
        self._graph, self._grid = world.entity_graph, grid
        self._results: Results | None = None
        self._cause: str | None = None
        self._scheduler: Scheduler | None = None
        self._own_world = own_world

        sid = f"Recorder-{len(world.entity_graph)}"
        starter = PythonStarter(Recorder, args=(self, grid.bus.full_id, subject.extra))
        recorder = getattr(world.start(starter, sid), RECORDER)()
        introduce(world, recorder)
        for entity in (grid.bus, *(carrier for carrier, _ in grid.carriers)):
            world.connect(entity, recorder, TRACE)
        with warnings.catch_warnings():  # The recorder holds a value that comes only at times.
            warnings.filterwarnings("ignore", "A connection between the non-persistent")
            for k, (entity, attribute) in enumerate(pairs):
                world.connect(entity, recorder, (attribute, f"{EXTRA}{k}"))
        self._own = grid.simulators | {sid}
        self._writer = None if folder is None else Writer(folder, report)
        self._recording = Recording(subject, clock, listeners, self._writer)
        journal = self._recording.journal
        for text in grid.warnings:
            (journal.warn if own_world else journal.warnings.append)(text)

    def results(self) -> Results:
        """The results, once `world.run` has ended. They are incomplete if that was early."""
        recording = self._recording
        if self._results is None:
            if not self.begun:
                why = self._cause if self._failure() else "Call results() after world.run."
                raise RunError(f"Nothing has been recorded. {why or self.explain(None)}")
            self.stop(self.explain(sys.exception()))
            recording.subject.repeatable &= self._ran_alone()
            summary = summarise(recording, None if recording.complete else self._cause)
            summary["verdict"] += self._caveat()
            self._results = Results(recording.columns, recording.table, summary)
            if self._writer:
                self._writer.finish(self._results)
            if not (recording.complete or self._own_world):  # mosaik may have returned normally.
                warnings.warn(f"The results are incomplete. {self._cause}", GridWarning, 2)
        return self._results

    def _caveat(self) -> str:
        """A controller in another simulator can undo the stability of a grid that is certified."""
        grid = self._grid
        loop = self._scheduler.in_a_loop_with(grid.bus.sid) if self._scheduler else set()
        others = sorted(loop - self._own - {carrier.sid for carrier, _ in grid.carriers})
        names = ", ".join(others[:3]) + " and others" * (len(others) > 3)
        return f" This is about fixed inputs: it does not cover the loop through {names}." * bool(
            names
        )

    def _ran_alone(self) -> bool:
        """Whether the world held a scenario and nothing else, and was to end with it."""
        recording, scenario = self._recording, self._grid.scenario
        if scenario is None or recording.signals is None:
            return False
        end = recording.clock.ticks(scenario.simulation.duration)
        alone = {node["sid"] for node in self._graph.nodes.values()} <= self._own
        return alone and recording.signals.grid["until"] - end in (0, 1)

    @property
    def begun(self) -> bool:
        """Whether the start has been recorded."""
        return self._recording.tick >= 0

    def explain(self, error: BaseException | None) -> str:
        """Why the run has stopped, given what was raised."""
        sid, failure = self._failure() or (None, None)
        if failure and not isinstance(error, InputError | RunError | KeyboardInterrupt):
            error = failure
        if isinstance(error, InputError | RunError):
            return str(error)
        when = f"after t = {self._recording.clock.seconds(max(self._recording.tick, 0)):g} s"
        if isinstance(error, KeyboardInterrupt):
            return f"The run was interrupted {when}."
        if error is None:
            return f"The run stopped {when}. mosaik ended it early."
        what = repr(error)
        if isinstance(error, RemoteException):
            what = f"{error.remote_type}({error.remote_msg!r})"
        return f"The run stopped {when}. {f'{sid} raised ' if sid else ''}{what}"

    def _failure(self) -> tuple[str, BaseException] | None:
        return self._scheduler.failure() if self._scheduler else None

    def watch(self, scheduler: Scheduler | None) -> None:
        """The run begins."""
        self._scheduler = scheduler

    def stop(self, cause: str) -> None:
        """The first cause is the real one. Steps that come after it do not count."""
        self._cause = self._cause or cause

    def add(
        self, network: NetworkTrace, sources: Mapping[str, SourceTrace], extras: Sequence[float]
    ) -> None:
        """Take one exchange."""
        if self._cause is None:
            self._recording.add(network, sources, extras)

    def close(self) -> None:
        """The world shuts down, which it does while the error that ends it is being handled."""
        self.stop(self.explain(sys.exception()))
        if self._writer and self.begun:
            self.results()
        elif self._writer:
            self._writer.abandon()


def _listed(entities: Entities) -> list[Entity]:
    given = entities.values() if isinstance(entities, Mapping) else entities
    listed = [given] if isinstance(given, Entity) else list(given)
    for each in listed:
        if not isinstance(each, Entity):
            raise InputError(
                f"record: {show(each)} is no entity; pass what build returns, or a list of them."
            )
    return listed


def _names_in(world: mosaik.World, sid: str) -> list[str]:
    nodes = world.entity_graph.nodes.items()
    return [full_id.removeprefix(f"{sid}.") for full_id, node in nodes if node["sid"] == sid]


def _grid_of(world: mosaik.World, entities: Sequence[Entity] | None) -> Grid:
    known = grids(world)
    if not known:
        raise InputError("record: the world has no network with a DGU; call record after wiring.")
    home = {dgu.full_id: sid for sid, grid in known.items() for dgu, _ in grid.dgus.values()}
    found = dict(known) if entities is None else {}
    for entity in entities or ():
        sid = entity.sid if entity.sid in known else home.get(entity.full_id)
        if sid is None:
            raise InputError(
                f"record: {entity.full_id} is not part of a network with a DGU; call connect_dgu "
                "first, or pass another simulator's entity as extra=[(entity, attribute)]."
            )
        found[sid] = known[sid]
    if len(found) != 1:
        raise InputError(
            f"record: the entities belong to {len(found)} networks; pass those of exactly one."
        )
    return next(iter(found.values()))


def _pairs(extra: Extra) -> list[tuple[Entity, str]]:
    pairs = []
    for each in extra:
        usable = isinstance(each, tuple | list) and len(each) > 1 and isinstance(each[0], Entity)
        if not (usable and all(isinstance(attribute, str) for attribute in each[1:])):
            raise InputError(
                f'record: extra holds {show(each)}; write extra=[(entity, "attribute")].'
            )
        for attribute in each[1:]:
            if attribute not in each[0].model_mock.output_attrs:
                raise InputError(
                    f"record: {each[0].full_id} has no output {attribute!r} for extra."
                )
            pairs.append((each[0], attribute))
    return list(dict.fromkeys(pairs))


def _subject(
    grid: Grid, names: set[str], pairs: Sequence[tuple[Entity, str]], clock: Clock
) -> Subject:
    scenario = grid.scenario
    tables = scenario.to_dict() if scenario else {}
    dgus = {dgu["name"]: dgu for dgu in tables.get("dgu", ())}
    own = {
        name: {**entity.extra_info["table"], "bus": bus}
        for name, (entity, bus) in grid.dgus.items()
        if name not in dgus or entity.type != "DGU"
    }
    for name, table in own.items():
        if "rating" in dgus.get(name, ()):
            table["rating"] = dgus[name]["rating"]
    tables["dgu"] = list((dgus | own).values())
    moments: dict[int, list[str]] = {}
    for event in timeline_of(scenario).events if scenario else ():
        moments.setdefault(clock.ticks(event.time), []).append(_describe(event))
    ids = [entity.eid for entity, _ in pairs]
    unique = {
        e.eid for e, _ in pairs if len({o.sid for o, _ in pairs if o.eid == e.eid}) == 1
    } - names
    # An attribute has no dot, so that a column's last dot parts it from the name.
    columns = [
        f"{eid if eid in unique else entity.full_id}.{attribute.replace('.', '·')}"
        for eid, (entity, attribute) in zip(ids, pairs, strict=True)
    ]
    return Subject(
        tables,
        {dgu["name"]: grid.dgus[dgu["name"]][0].extra_info["design"] for dgu in tables["dgu"]},
        moments,
        names,
        {name for name, (entity, _) in grid.dgus.items() if entity.type == "Node"},
        columns,
        repeatable=not (own or grid.has_own_code),
        series=scenario.series if scenario else (),
    )


def _describe(event: Event) -> str:
    changes = (
        f"{key} = {value:g}" if isinstance(value, float) else f"{key} = {str(value).lower()}"
        for key, value in event.changes.items()
        if key != "link"
    )
    return f"{'–'.join(event.link) if event.link else event.target}: {', '.join(changes)}"
