"""Runs a scenario: a world of its own, `build` and `record`."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import os
import threading
import warnings

from mosaik_api_v3.connection import RemoteException

from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.errors import DesignError, GridWarning, InputError, RunError, SolverError
from mosaik_passive_dc.model.scenario import Scenario
from mosaik_passive_dc.results.recording import Listeners
from mosaik_passive_dc.simulators.secondary.interception import Intercept
from mosaik_passive_dc.study.own_code import Laws, OwnCode, Sources
from mosaik_passive_dc.study.processes import Processes
from mosaik_passive_dc.study.recording import Attachment
from mosaik_passive_dc.study.results import Results
from mosaik_passive_dc.study.world.own_world import outside_the_callers_loop, own_world
from mosaik_passive_dc.study.world.wiring import MAX_SEPARATE_DGUS, dgu_groups, wire

_MAX_PROCESSES = 32


def run(
    scenario: Scenario,
    *,
    processes: bool = False,
    sources: Sources | None = None,
    laws: Laws | None = None,
    intercept: Intercept | None = None,
) -> Results:
    """Run a scenario and return its results.

    `processes` gives the DGUs processes of their own. `sources` replace the equations of the DGUs
    that they name, and `laws` only their control laws. `intercept(time, sender, receiver, message)`
    gets each message of consensus agents, and returns it, another one, or None to drop it.

    Raises InputError if it cannot start, and RunError if it stops early; that error's `results`
    holds what there is. Warnings are raised as GridWarning, and kept too.
    """
    own = OwnCode.given(laws, sources)
    results = execute(scenario, Listeners(), processes=processes, own=own, intercept=intercept)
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
    intercept: Intercept | None = None,
    folder: str | os.PathLike[str] | None = None,
    report: bool = True,
) -> Results:
    """Run a scenario, into `folder` if given. One that stops early comes back incomplete."""
    stop = threading.Event()

    def progress(time: float) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        if listeners.progress:
            listeners.progress(time)

    told = dataclasses.replace(listeners, progress=progress)
    arguments = scenario, processes, own or OwnCode(), intercept, folder, report, told
    return outside_the_callers_loop(functools.partial(_execute, *arguments), stop.set)


def _execute(
    scenario: Scenario,
    separate: bool,
    own: OwnCode,
    intercept: Intercept | None,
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
        own_world(simulation.time_resolution) as world,
    ):
        if processes:
            processes.watch(world.loop)
        record = None
        try:
            start = functools.partial(processes.start, world) if processes else None
            wire(world, scenario, None, own, groups, start, intercept=intercept)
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
