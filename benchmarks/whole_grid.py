"""The whole grid as one sparse system for SciPy. It shares no code with the package."""

from __future__ import annotations

import copy
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import integrate, sparse
from scipy.sparse.linalg import spsolve

from benchmarks.grids import Tables, watched_bus


class System:
    """x' = A x + b − power/x, for grids with one DGU or one load on each bus.

    x holds each DGU's (i, v, ζ), then the load voltages, then the line currents.
    """

    def __init__(self, tables: Tables) -> None:
        dgus, loads, lines = tables["dgu"], tables["load"], tables["line"]
        self.split = 3 * len(dgus)
        size = self.split + len(loads) + len(lines)
        self.b, self.power = np.zeros(size), np.zeros(size)
        entries, voltage, outflow = [], {}, {}
        for k, dgu in enumerate(dgus):
            i, v, zeta = 3 * k, 3 * k + 1, 3 * k + 2
            (k_i, k_v, k_zeta), l, c = dgu["gains"], dgu["inductance"], dgu["capacitance"]
            entries += [
                (i, i, (k_i - dgu["resistance"]) / l),
                (i, v, (k_v - 1) / l),
                (i, zeta, k_zeta / l),
            ]
            entries += [(v, i, 1 / c), (v, v, -dgu["conductance"] / c), (zeta, v, 1.0)]
            self.b[zeta] = -dgu["setpoint"]
            voltage[dgu["bus"]] = v
            outflow[dgu["bus"]] = [(v, -1 / c), (zeta, dgu["virtual_resistance"])]
        for v, load in enumerate(loads, self.split):
            entries.append((v, v, -load["conductance"] / load["capacitance"]))
            self.power[v] = load.get("power", 0.0) / load["capacitance"]
            voltage[load["bus"]], outflow[load["bus"]] = v, [(v, -1 / load["capacitance"])]
        for j, line in enumerate(lines, self.split + len(loads)):
            entries.append((j, j, -line["resistance"] / line["inductance"]))
            for bus, sign in ((line["from_bus"], 1), (line["to_bus"], -1)):
                if line.get("closed", True):
                    entries.append((j, voltage[bus], sign / line["inductance"]))
                    entries += [(row, j, sign * factor) for row, factor in outflow[bus]]
        rows, columns, values = zip(*entries, strict=True)
        self.A = sparse.csc_array((values, (rows, columns)), shape=(size, size))
        self.watched = voltage[watched_bus(tables)]
        self.nonlinear = np.flatnonzero(self.power)
        self._fast = self.A.toarray() if size < 100 else self.A.tocsr()

    def slope(self, _: float, x: np.ndarray) -> np.ndarray:
        slope = self._fast @ x + self.b
        if len(self.nonlinear):
            slope[self.nonlinear] -= self.power[self.nonlinear] / x[self.nonlinear]
        return slope

    def jacobian(self, _: float, x: np.ndarray) -> Any:
        return self.A + sparse.diags_array(
            self.power / np.where(self.power, x, 1.0) ** 2, format="csc"
        )

    def equilibrium(self) -> np.ndarray:
        x = spsolve(self.A, -self.b)
        for _ in range(8 if len(self.nonlinear) else 0):
            x -= spsolve(self.jacobian(0, x), self.slope(0, x))
        return x


def segments(tables: Tables) -> Iterator[tuple[float, float, System]]:
    """The system between each two events."""
    tables, start = copy.deepcopy(tables), 0.0
    for event in tables["event"]:
        yield start, event["time"], System(tables)
        target = next(e for e in tables["load"] + tables["line"] if e["name"] == event["target"])
        target.update(event)
        start = event["time"]
    yield start, tables["simulation"]["duration"], System(tables)


def solve(
    parts: list[tuple[float, float, System]], method: str, tolerance: float, limit: float = np.inf
) -> list[np.ndarray]:
    """Integrate from the operating point. Return each segment's times and watched voltages.

    Raises TimeoutError after `limit` seconds.
    """
    deadline = time.perf_counter() + limit
    x, traces = parts[0][2].equilibrium(), []
    for start, end, system in parts:
        jacobian: Any = system.jacobian if len(system.nonlinear) else system.A
        if method == "LSODA":

            def jacobian(t: float, y: np.ndarray, system: System = system) -> np.ndarray:
                return system.jacobian(t, y).toarray()

        solver = getattr(integrate, method)(
            system.slope, start, x, end, jac=jacobian, rtol=tolerance / 48, atol=tolerance
        )
        trace = [(start, x[system.watched])]
        while solver.status == "running":
            if time.perf_counter() > deadline:
                raise TimeoutError
            solver.step()
            trace.append((solver.t, solver.y[system.watched]))
        x = solver.y
        traces.append(np.array(trace).T)
    return traces
