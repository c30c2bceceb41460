"""Runs a scenario in a world of its own, and makes sure that it reached its end."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import importlib.metadata
import math
import platform
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import mosaik
from mosaik.starters import PythonStarter
from mosaik_api_v3.connection import RemoteException

from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.errors import DesignError, GridWarning, InputError, RunError
from mosaik_passive_dc.model.columns import all_columns, select
from mosaik_passive_dc.model.scenario import Scenario
from mosaik_passive_dc.results.metrics import event_metrics
from mosaik_passive_dc.results.outcome import FORMAT, PRODUCT
from mosaik_passive_dc.results.recording import Listeners, Recording
from mosaik_passive_dc.results.traces import Traces
from mosaik_passive_dc.simulators.attributes import RECORDER, TRACE
from mosaik_passive_dc.simulators.config import SIM_CONFIG
from mosaik_passive_dc.simulators.recorder import Recorder
from mosaik_passive_dc.study.processes import Processes
from mosaik_passive_dc.study.results import Results
from mosaik_passive_dc.study.wiring import MAX_SEPARATE_DGUS, dgu_groups, timing_warnings, wire

_MAX_PROCESSES = 32


def run(scenario: Scenario, *, processes: bool = False) -> Results:
    """Run a scenario and return its results. `processes` gives the DGUs processes of their own.

    Raises InputError if it cannot start, and RunError if it stops early; that error's `results`
    holds what there is. Warnings are raised as GridWarning and kept in the results.
    """
    results = execute(scenario, Listeners(), processes=processes)
    for text in results.warnings:
        warnings.warn(text, GridWarning, stacklevel=2)
    if not results.complete:
        error = RunError(results.summary["error"])
        error.results = results
        raise error
    return results


def recorded_columns(scenario: Scenario) -> list[str]:
    """The columns that the scenario asks for."""
    names = {
        "bus": scenario.buses,
        "dgu": [dgu.name for dgu in scenario.dgus],
        "load": [load.name for load in scenario.loads],
        "line": [line.name for line in scenario.lines],
    }
    return select(scenario.simulation.record, all_columns(names))


def execute(scenario: Scenario, listeners: Listeners, *, processes: bool = False) -> Results:
    """Run a scenario. A run that stops early is returned as incomplete."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"{scenario!r:.60} is no scenario; pass what load_scenario returns.")
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return Run(scenario, listeners, processes).complete()
    with ThreadPoolExecutor(1) as pool:  # A notebook's event loop leaves no room for mosaik's.
        return pool.submit(execute, scenario, listeners, processes=processes).result()


class Run:
    """One run, from starting the simulators to the summary."""

    def __init__(self, scenario: Scenario, listeners: Listeners, processes: bool = False) -> None:
        self._scenario = scenario
        self._clock = Clock(scenario.simulation.time_resolution)
        self._end = self._clock.ticks(scenario.simulation.duration)
        self._columns = recorded_columns(scenario)
        self._recording = Recording(self._columns, listeners)
        self._designs: dict[str, Any] = {}
        count, size = len(scenario.dgus), scenario.simulation.group_size
        if processes:
            size = max(
                size or math.ceil(count / MAX_SEPARATE_DGUS), math.ceil(count / _MAX_PROCESSES)
            )
        self._groups = dgu_groups(scenario, size)
        self._processes = Processes(self._groups) if processes else None

    def complete(self) -> Results:
        """Do it all."""
        for text in self._scenario.warnings + timing_warnings(self._scenario, self._clock):
            self._recording.warn(text)
        with self._processes or contextlib.nullcontext(), self._world() as world:
            try:
                self._wire(world)
                world.run(until=self._end + 1, print_progress=False)
                cause = None
            except (Exception, KeyboardInterrupt, SystemExit) as error:
                cause = self._explain(error)
        self._recording.finish()
        if cause is None and self._recording.time < self._clock.seconds(self._end):
            cause = "mosaik ended the run early."
        return self._results(cause)

    @contextlib.contextmanager
    def _world(self) -> Iterator[mosaik.World]:
        world = mosaik.World(
            SIM_CONFIG,
            time_resolution=self._clock.resolution,
            skip_greetings=True,
            configure_logging=False,
            cache=False,  # The cache would keep every message of a controller's period.
        )
        world.__enter__()  # Keeps `run` from shutting down, which could wait for a dead process.
        if self._processes:
            self._processes.watch(world.loop)
        try:
            yield world
        finally:
            _close(world)

    def _wire(self, world: mosaik.World) -> None:
        start = functools.partial(self._processes.start, world) if self._processes else None
        wiring = wire(world, self._scenario, self._groups, self._columns, start)
        self._recording.expect(wiring.columns)
        sources = [entity.full_id for entity in wiring.traces]
        starter = PythonStarter(Recorder, args=(self._recording, sources))
        recorder = getattr(world.start(starter, "Recorder"), RECORDER)()
        for entity in wiring.traces:
            world.connect(entity, recorder, TRACE)
        for dgu in self._scenario.dgus:
            self._designs[dgu.name] = wiring.entities[dgu.name].extra_info["design"]

    def _explain(self, error: BaseException) -> str:
        """The cause of an early end. Raises what is wrong with the input before any step."""
        if isinstance(error, RemoteException):
            kinds = {kind.__name__: kind for kind in (InputError, DesignError)}
            error = kinds.get(error.remote_type, RunError)(error.remote_msg)
        if isinstance(error, InputError) and not self._recording.steps:
            raise error from None
        if isinstance(error, InputError | RunError):
            return str(error)
        when = f"after t = {max(self._recording.time, 0):g} s"
        if isinstance(error, KeyboardInterrupt):
            return f"The run was interrupted {when}."
        cause = self._processes.cause() if self._processes else None
        return f"The run stopped {when}. {cause or repr(error)}"

    def _results(self, error: str | None) -> Results:
        recording = self._recording
        designs = self._designs.values()
        summary = {
            "product": PRODUCT,
            "format": FORMAT,
            "complete": error is None,
            "error": error,
            "steps": recording.steps,
            "certified": recording.certified
            and bool(designs)
            and all(d["certified"] for d in designs),
            "warnings": recording.warnings,
            "events": [],
            "breakers": recording.breakers,
            "saturation": recording.saturation,
            "dgus": self._designs,
            "versions": _versions(),
            "scenario": self._scenario.to_dict(),
        }
        results = Results(self._columns, recording.table, summary)
        # The prediction holds for fixed setpoints, and a secondary controller moves them.
        costs = {} if self._scenario.secondary else recording.costs
        summary["events"] = event_metrics(Traces(results), self._scenario, self._clock, costs)
        return results


def _close(world: mosaik.World) -> None:
    """Shut a world down, also after a failure has left tasks waiting or a process dead."""
    loop = world.loop
    loop.set_exception_handler(lambda *_: None)  # The first failure has been reported already.
    for task in asyncio.all_tasks(loop):
        if task.get_name().startswith("Runner for"):
            task.cancel()
    with contextlib.suppress(Exception, asyncio.CancelledError):
        world.shutdown()
    if not loop.is_closed():
        world._async_world._shutdown_performed = True  # Or mosaik warns when it is collected.
        loop.close()
    asyncio.set_event_loop(None)


@functools.cache
def _versions() -> dict[str, str]:
    packages = (PRODUCT, "mosaik", "numpy", "scipy", "cvxpy", "clarabel")
    found = {name: importlib.metadata.version(name) for name in packages}
    return {**found, "python": platform.python_version()}
