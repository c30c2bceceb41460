"""Runs a scenario: a world of its own, `build` and `record`."""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextlib
import dataclasses
import functools
import math
import os
import threading
import warnings
from collections.abc import Callable, Iterator

import mosaik
from mosaik_api_v3.connection import RemoteException

from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.errors import DesignError, GridWarning, InputError, RunError, SolverError
from mosaik_passive_dc.model.scenario import Scenario
from mosaik_passive_dc.results.recording import Listeners
from mosaik_passive_dc.simulators.config import SIM_CONFIG
from mosaik_passive_dc.study.own_code import Laws, OwnCode, Sources
from mosaik_passive_dc.study.processes import Processes
from mosaik_passive_dc.study.recording import Attachment
from mosaik_passive_dc.study.results import Results
from mosaik_passive_dc.study.world.wiring import MAX_SEPARATE_DGUS, dgu_groups, wire

_MAX_PROCESSES = 32
#: s: how often a notebook's run looks for the stop button.
_POLLING = 0.1


def run(
    scenario: Scenario,
    *,
    processes: bool = False,
    sources: Sources | None = None,
    laws: Laws | None = None,
) -> Results:
    """Run a scenario and return its results.

    `processes` gives the DGUs processes of their own. `sources` replace the equations of the DGUs
    that they name, and `laws` only their control laws. Raises InputError if it cannot start, and
    RunError if it stops early; that error's `results` holds what there is. Warnings are raised as
    GridWarning, and kept too.
    """
    results = execute(scenario, Listeners(), processes=processes, own=OwnCode.given(laws, sources))
    for text in results.warnings:
        warnings.warn(text, GridWarning, stacklevel=2)
    if not results.complete:
        error = RunError(results.summary["error"])
        error.results = results
        raise error
    return results


def execute(
    scenario: Scenario,
    listeners: Listeners,
    *,
    processes: bool = False,
    own: OwnCode | None = None,
    folder: str | os.PathLike[str] | None = None,
    report: bool = True,
) -> Results:
    """Run a scenario, into `folder` if given. One that stops early comes back incomplete."""
    work = functools.partial(_execute, scenario, processes, own or OwnCode(), folder, report)
    return _in_a_thread(work, listeners) if _loop_is_running() else work(listeners)


def _loop_is_running() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


def _in_a_thread(work: Callable[[Listeners], Results], listeners: Listeners) -> Results:
    """A notebook's event loop leaves no room for mosaik's. Its stop button is passed on."""
    stop = threading.Event()

    def progress(time: float) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        if listeners.progress:
            listeners.progress(time)

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        future = pool.submit(work, dataclasses.replace(listeners, progress=progress))
        while not future.done():
            try:  # On Windows only a wait that ends can be interrupted.
                concurrent.futures.wait([future], timeout=_POLLING)
            except KeyboardInterrupt:
                stop.set()
        return future.result()


def _execute(
    scenario: Scenario,
    separate: bool,
    own: OwnCode,
    folder: str | os.PathLike[str] | None,
    report: bool,
    listeners: Listeners,
) -> Results:
    groups, simulation = dgu_groups(scenario), scenario.simulation
    if separate:
        count = len(scenario.dgus)
        size = simulation.group_size or math.ceil(count / MAX_SEPARATE_DGUS)
        groups = dgu_groups(scenario, max(size, math.ceil(count / _MAX_PROCESSES)))
    processes = Processes(groups) if separate else None
    with (
        processes or contextlib.nullcontext(),
        _world(simulation.time_resolution, processes) as world,
    ):
        record = None
        try:
            start = functools.partial(processes.start, world) if processes else None
            wire(world, scenario, None, own, groups, start)
            record = Attachment(world, None, (), listeners, folder, report, own_world=True)
            end = Clock(simulation.time_resolution).ticks(simulation.duration)
            # The network and its DGUs wait for each other anyway, so mosaik need not check that.
            world.run(until=end + 1, print_progress=False, lazy_stepping=False)
        except (Exception, KeyboardInterrupt, SystemExit) as raised:
            error = _real_cause(raised, processes)
            if record is None or not record.begun:
                raise error from error.__cause__
            record.stop(record.explain(error))
        if not record.begun:
            raise RunError(processes.cause() if processes else "mosaik ended the run at once.")
        return record.results()


def _real_cause(error: BaseException, processes: Processes | None) -> BaseException:
    if isinstance(error, RemoteException):
        kinds = {kind.__name__: kind for kind in (InputError, DesignError, SolverError)}
        return kinds.get(error.remote_type, RunError)(error.remote_msg)
    if processes and not isinstance(error, InputError | RunError | KeyboardInterrupt):
        return RunError(processes.cause() or repr(error))
    return error


@contextlib.contextmanager
def _world(resolution: float, processes: Processes | None) -> Iterator[mosaik.World]:
    """A world that shuts down also after a failure has left tasks waiting or a process dead."""
    world = mosaik.World(
        SIM_CONFIG,
        time_resolution=resolution,
        skip_greetings=True,
        configure_logging=False,
        cache=False,
        asyncio_loop=asyncio.new_event_loop(),  # Else mosaik would replace the caller's loop.
    )
    world.__enter__()  # Keeps `run` from shutting down, which could wait for a dead process.
    loop = world.loop
    if processes:
        processes.watch(loop)
    try:
        yield world
    finally:
        loop.set_exception_handler(lambda *_: None)  # The first failure has been reported already.
        for task in asyncio.all_tasks(loop):
            if task.get_name().startswith("Runner for"):
                task.cancel()
        with contextlib.suppress(Exception, asyncio.CancelledError):
            world.shutdown()
        if not loop.is_closed():  # mosaik would warn of this when the world is collected.
            warnings.filterwarnings("ignore", "AsyncWorld was never shut down")
            loop.close()
