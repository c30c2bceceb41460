"""Ordinary mosaik coupling: the simulators exchange voltages and currents, held over 1 µs."""

from __future__ import annotations

import time
from typing import Any

import mosaik
import mosaik_api_v3
import numpy as np
from mosaik.starters import PythonStarter
from scipy import sparse
from scipy.sparse.linalg import splu

from benchmarks.whole_grid import System

TICK = 1e-6


class Part(mosaik_api_v3.Simulator):
    """Some of the states, stepped by the trapezoidal rule while the others' are held."""

    def __init__(self, system: System, own: slice, start: np.ndarray) -> None:
        super().__init__({"models": {"Part": {"public": True, "params": [], "attrs": ["x", "in"]}}})
        self.system, self.own, self.x = system, own, start.copy()
        self.rows = sparse.csr_array(system.A)[own]
        inner = self.rows[:, own]
        self.solve = splu(
            sparse.csc_array(sparse.eye_array(inner.shape[0]) - TICK / 2 * inner)
        ).solve
        self.watched: list[float] = []

    def create(self, num: int, model: str) -> list[dict[str, str]]:
        return [{"eid": "part", "type": model}]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        for own, values in inputs["part"]["in"].values():
            self.x[own] = values
        self.watched.append(self.x[self.system.watched])
        self.x[self.own] += self.solve(TICK * (self.rows @ self.x + self.system.b[self.own]))
        return time + 1

    def get_data(self, outputs: Any) -> Any:
        return {"part": {"x": (self.own, self.x[self.own].copy())}}


def run_slice(system: System, start: np.ndarray, steps: int) -> tuple[float, np.ndarray]:
    """Return the time of `world.run`, and the watched voltage at each tick."""
    # As in the package: a simulator for each of a few DGUs, or one for all of many.
    width = 3 if system.split <= 24 else system.split
    owns = [
        slice(system.split, None),
        *(slice(k, k + width) for k in range(0, system.split, width)),
    ]
    parts = [Part(system, own, start) for own in owns]
    with mosaik.World(
        {}, time_resolution=TICK, skip_greetings=True, configure_logging=False, cache=False
    ) as world:
        network, *dgus = (
            world.start(PythonStarter(lambda part=part: part), f"part{k}").Part()
            for k, part in enumerate(parts)
        )
        for dgu, own in zip(dgus, owns[1:], strict=True):
            world.connect(network, dgu, ("x", "in"))
            world.connect(
                dgu, network, ("x", "in"), time_shifted=1, initial_data={"x": (own, start[own])}
            )
        began = time.perf_counter()
        world.run(until=steps, print_progress=False)
        return time.perf_counter() - began, np.array(parts[0].watched)
