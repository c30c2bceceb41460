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

    x holds each DGU's (i, v, ζ), then the load voltages, then the line currents. A boost's i is
    that of its equivalent buck, and its v' gains i (setpoint − u)/(c v).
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
            ratio = dgu.get("source_voltage", dgu["setpoint"]) / dgu["setpoint"]
            l, r = l / ratio**2, dgu["resistance"] / ratio**2
            entries += [
                (i, i, (k_i - r) / l),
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
        #: If the DGUs are boosts, which are then all alike: the table of one.
        self.boost = dgus[0] if dgus[0].get("converter") == "boost" else None
        self.linear = not (len(self.nonlinear) or self.boost)
        self._fast = self.A.toarray() if size < 100 else self.A.tocsr()

    def slope(self, _: float, x: np.ndarray) -> np.ndarray:
        slope = self._fast @ x + self.b
        if len(self.nonlinear):
            slope[self.nonlinear] -= self.power[self.nonlinear] / x[self.nonlinear]
        if self.boost:
            states = x[: self.split].reshape(-1, 3)
            slope[1 : self.split : 3] += self._step_up(states) * states[:, 0]
        return slope

    def _step_up(self, states: np.ndarray) -> np.ndarray:
        u = states @ self.boost["gains"]
        return (self.boost["setpoint"] - u) / (self.boost["capacitance"] * states[:, 1])

    def jacobian(self, _: float, x: np.ndarray) -> Any:
        diagonal = self.power / np.where(self.power, x, 1.0) ** 2
        jacobian = self.A + sparse.diags_array(diagonal, format="csc")
        if not self.boost:
            return jacobian
        states, own = x[: self.split].reshape(-1, 3), np.arange(self.split)
        ratio, factor = states[:, 0] / states[:, 1], self._step_up(states)
        slopes = -np.outer(ratio / self.boost["capacitance"], self.boost["gains"])
        slopes[:, :2] += np.column_stack([factor, -factor * ratio])
        return jacobian + sparse.csc_array((slopes.ravel(), (own // 3 * 3 + 1, own)), self.A.shape)

    def equilibrium(self) -> np.ndarray:
        x = spsolve(self.A, -self.b)
        for _ in range(0 if self.linear else 8):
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
        jacobian: Any = system.A if system.linear else system.jacobian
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
