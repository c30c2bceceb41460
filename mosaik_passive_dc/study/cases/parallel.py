"""Runs the cases of a study side by side."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ProcessPoolExecutor
from typing import Any, TypeVar

from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.scenario import Scenario
from mosaik_passive_dc.results.cases import Case

MAX_CASES = 10_000
#: A process pool on Windows refuses more.
_MAX_WINDOWS_WORKERS = 61
_LOST = ' It may have run out of memory, or the script lacks `if __name__ == "__main__":`.'
C = TypeVar("C", bound=Case)


def check_scenario(scenario: object) -> None:
    """Refuse what is no scenario, such as its path."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"{scenario!r:.60} is no scenario; pass what load_scenario returns.")


def workers(cases: int) -> int:
    """How many processes to start. A cluster's job may use fewer cores than its machine has."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cases, cores or 1, _MAX_WINDOWS_WORKERS if sys.platform == "win32" else cases)


def run_cases(
    work: Callable[[dict[str, Any]], C],
    values: Sequence[dict[str, Any]],
    kind: type[C],
    executor: Executor | None,
    progress: Callable[[C], object] | None,
) -> list[C]:
    """A case for each of the values, in their order. One whose worker fails gets an `error`."""
    with contextlib.ExitStack() as stack:
        if executor is None:
            context = multiprocessing.get_context("spawn")
            executor = stack.enter_context(ProcessPoolExecutor(workers(len(values)), context))
        futures = [executor.submit(work, each) for each in values]
        stack.callback(lambda: [future.cancel() for future in futures])  # After an interrupt.
        cases = []
        for each, future in zip(values, futures, strict=True):
            try:
                cases.append(future.result())
            except (Exception, CancelledError) as error:
                hint = _LOST if isinstance(error, BrokenExecutor) else ""
                cases.append(kind(each, f"Its worker failed: {error!r}.{hint}"))
            if progress:
                progress(cases[-1])
    return cases
