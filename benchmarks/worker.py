"""Measures one thing in a process of its own, and prints the result as JSON."""

from __future__ import annotations

import contextlib
import functools
import gc
import json
import pickle
import sys
import time
import timeit
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks import grids

Result = dict[str, Any]
TARGET = 1e-3


def error(folder: Path, times: np.ndarray, voltages: np.ndarray) -> float:
    """V: the largest difference from the reference at the contender's own times."""
    from scipy.interpolate import CubicSpline

    worst = 0.0
    for reference_times, values in pickle.loads((folder / "reference").read_bytes()):
        inside = (times > reference_times[0]) & (times <= reference_times[-1])
        exact = CubicSpline(reference_times, values)(times[inside])
        worst = max(worst, np.abs(exact - voltages[inside]).max(initial=0.0))
    return float(worst)


def repeats(tables: grids.Tables) -> int:
    """Short runs are repeated, and the best time counts."""
    return 15 if len(tables["dgu"]) <= 10 else 3


def prepare(name: str, folder: Path) -> Result:
    """Write the scenario file, the netlist and the reference solution."""
    from benchmarks import whole_grid
    from mosaik_passive_dc import scenario_from_dict
    from mosaik_passive_dc.formats.spice import netlist
    from mosaik_passive_dc.formats.toml_text import toml_text

    tables = grids.make(name)
    (folder / "grid.toml").write_text(toml_text(tables))
    saved = f".save v({grids.watched_bus(tables)})\n.end\n"
    (folder / "grid.cir").write_text(
        netlist(scenario_from_dict(tables)).removesuffix(".end\n") + saved
    )
    # SciPy's error norm is a mean over all states, so a large grid needs a tighter tolerance.
    tolerance = 1e-6 / len(tables["dgu"]) ** 0.5
    traces = whole_grid.solve(list(whole_grid.segments(tables)), "Radau", tolerance)
    (folder / "reference").write_bytes(pickle.dumps(traces))
    return {}


def timed_run(tables: grids.Tables) -> tuple[float, Any]:
    """Run the package. Return the time that `world.run` took, and the results."""
    import mosaik

    import mosaik_passive_dc

    spent, original = [], mosaik.World.run

    def timed(*args: Any, **kwargs: Any) -> None:
        gc.collect()  # An earlier run's matrices must not be reused.
        began = time.perf_counter()
        original(*args, **kwargs)
        spent.append(time.perf_counter() - began)

    with mock.patch.object(mosaik.World, "run", timed):
        try:
            results = mosaik_passive_dc.run(mosaik_passive_dc.scenario_from_dict(tables))
        except mosaik_passive_dc.RunError as stopped:  # Idle simulators record nothing.
            results = stopped.results
    return spent[0], results


@contextlib.contextmanager
def idle_simulators(following: dict[int, int]) -> Iterator[None]:
    """The same simulators, connections and steps, with no work in them."""
    from mosaik_passive_dc import DGUSimulator, NetworkSimulator
    from mosaik_passive_dc.simulators.recorder import Recorder

    idle: dict[str, Callable[..., Any]] = {
        "setup_done": lambda self: None,
        "step": lambda self, time, inputs, max_advance: following[time],
        "get_data": lambda self, outputs: {e: dict.fromkeys(a, 0.0) for e, a in outputs.items()},
    }
    with contextlib.ExitStack() as stack:
        for simulator in (DGUSimulator, NetworkSimulator, Recorder):
            stack.enter_context(mock.patch.multiple(simulator, **idle))
        yield


def product(name: str, folder: Path) -> Result:
    """`world.run`, alternating with mosaik's floor."""
    from mosaik_passive_dc import NetworkSimulator

    tables, following, step = grids.make(name), {}, NetworkSimulator.step

    def noting(self: Any, time: int, inputs: Any, max_advance: int) -> int:
        return following.setdefault(time, step(self, time, inputs, max_advance))

    with mock.patch.object(NetworkSimulator, "step", noting):
        results = timed_run(tables)[1]
    assert results.complete
    ours, floor = [], []
    for _ in range(repeats(tables)):
        ours.append(timed_run(tables)[0])
        with idle_simulators(following):
            floor.append(timed_run(tables)[0])
    return {
        "seconds": min(ours),
        "floor": min(floor),
        "steps": results.summary["steps"],
        "error": error(folder, *results.values()),
    }


def scipy_best(name: str, folder: Path) -> Result:
    """Each stiff solver at the loosest tolerance that meets the target. The fastest counts."""
    from benchmarks import whole_grid

    tables, best = grids.make(name), {"seconds": np.inf}
    parts = list(whole_grid.segments(tables))
    # LSODA takes no sparse Jacobian.
    for method in ["Radau", "BDF", *["LSODA"] * (len(tables["dgu"]) <= 10)]:
        # BDF is not stable for the lines' ringing at long steps, and can crawl for hours.
        with contextlib.suppress(TimeoutError):
            for tolerance in np.logspace(-1, -9, 17):
                traces = whole_grid.solve(parts, method, tolerance, 2 * best["seconds"])
                if (miss := error(folder, *np.hstack(traces))) <= TARGET:
                    solve = functools.partial(whole_grid.solve, parts, method, tolerance)
                    seconds = min(timeit.repeat(solve, number=1, repeat=repeats(tables)))
                    if seconds < best["seconds"]:
                        best = {"seconds": seconds, "error": miss, "method": method}
                    break
    return best


def held_signals(name: str, folder: Path) -> Result:
    """A slice after the last event, from the equilibrium before it, scaled to the whole run."""
    from benchmarks import held, whole_grid

    tables, steps = grids.make(name), 2000
    *_, (_, _, before), (start, end, after) = whole_grid.segments(tables)
    seconds, voltages = held.run_slice(after, before.equilibrium(), steps)
    miss = error(folder, start + held.TICK * np.arange(steps), voltages)
    return {"seconds": seconds / steps * end / held.TICK, "error": miss}


def spice_error(name: str, folder: Path) -> Result:
    """The error of the raw file that ngspice has left."""
    times, voltages = (
        np.frombuffer((folder / "raw").read_bytes().partition(b"Binary:\n")[2]).reshape(-1, 2).T
    )
    assert times[-1] > 0.999 * grids.make(name)["simulation"]["duration"], "ngspice aborted"
    return {"error": error(folder, times, voltages)}


def designs(name: str, folder: Path) -> Result:
    """Design a ring of different converters, then run it."""
    import clarabel  # noqa: F401  Loading it is not part of designing.

    from mosaik_passive_dc import scenario_from_dict
    from mosaik_passive_dc.control import design_grid

    tables, generator = grids.make(name), np.random.default_rng(0)
    for dgu in tables["dgu"]:
        del dgu["gains"]
        dgu.update(
            {key: value * generator.uniform(0.7, 1.3) for key, value in grids.FILTER.items()}
        )
    scenario = scenario_from_dict(tables)
    began = time.perf_counter()
    design_grid(scenario)
    return {"seconds": time.perf_counter() - began, "run": timed_run(tables)[0]}


def long_scenario(name: str, folder: Path) -> Result:
    """Write two files that record everything at 1 ms, one ten times as long as the other."""
    from mosaik_passive_dc.formats.toml_text import toml_text

    tables = grids.make(name)
    for duration in (2.0, 20.0):
        tables["simulation"] = {"duration": duration, "step": 1e-3}
        (folder / f"{duration:g}.toml").write_text(toml_text(tables))
    return {}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(globals()[sys.argv[1]](sys.argv[2], Path(sys.argv[3]))))
