"""An independent model of the whole grid, written straight from the circuit laws.

It imports nothing from the package. It takes a scenario's tables and the gains, and integrates
by the matrix exponential or by SciPy's LSODA at tight tolerances. A bus without capacitance must
have a resistive path and only resistive loads.
"""

import copy
import itertools

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import fsolve


class WholeGrid:
    """The state is: each bus's voltage, each line's current, each DGU's i, each DGU's ζ."""

    def __init__(self, tables, gains):
        self.tables = copy.deepcopy(tables)
        self.dgus, self.loads, self.lines = (
            self.tables.get(k, []) for k in ("dgu", "load", "line")
        )
        ends = [line[key] for line in self.lines for key in ("from_bus", "to_bus")]
        self.buses = sorted({*ends, *(each["bus"] for each in self.dgus + self.loads)})
        self.gains = np.array([gains[dgu["name"]] for dgu in self.dgus], dtype=float)
        self.cuts = np.cumsum([len(self.buses), len(self.lines), len(self.dgus)])
        self.size = self.cuts[-1] + len(self.dgus)
        self.half = max(dgu["setpoint"] for dgu in self.dgus) / 2
        self.refresh()

    def refresh(self):
        def column(tables, key, default=0.0):
            return np.array([table.get(key, default) for table in tables], dtype=float)

        def placed(tables, key):
            return np.array([[t[key] == bus for t in tables] for bus in self.buses], dtype=float)

        keys = ("resistance", "inductance", "capacitance", "conductance", "virtual_resistance")
        self.r, self.l, self.c, self.g, self.z = (column(self.dgus, key) for key in keys)
        self.setpoint = column(self.dgus, "setpoint")
        self.top = column(self.dgus, "source_voltage", np.inf)
        self.bottom = np.where(np.isfinite(self.top), 0.0, -np.inf)
        self.at_dgu, self.at_load = placed(self.dgus, "bus"), placed(self.loads, "bus")
        self.N = placed(self.lines, "from_bus") - placed(self.lines, "to_bus")
        self.R, self.L = column(self.lines, "resistance"), column(self.lines, "inductance")
        self.on = column(self.lines, "closed", True)
        self.G = self.at_load @ column(self.loads, "conductance")
        self.I, self.P = column(self.loads, "current"), column(self.loads, "power")
        self.knee = column(self.loads, "min_voltage", self.half)
        self.C = self.at_load @ column(self.loads, "capacitance") + self.at_dgu @ self.c
        self.plain = np.divide(self.on, self.R, out=0 * self.R, where=self.L == 0)

    def complete(self, x):
        """Fill in the voltages and currents that have no storage."""
        v, j, i, zeta = np.split(np.array(x, dtype=float), self.cuts)
        j = j * self.on * (self.L > 0)
        if (free := self.C == 0).any():
            Y = self.N * self.plain @ self.N.T + np.diag(self.G)
            v[free] = 0.0
            v[free] = np.linalg.solve(Y[np.ix_(free, free)], -(self.N @ j + Y @ v)[free])
        return v, j + self.plain * (v @ self.N), i, zeta

    def slope(self, x):
        v, j, i, zeta = self.complete(x)
        at = v @ self.at_load
        above = self.I + self.P / np.maximum(at, self.knee)
        drawn = np.where(at > self.knee, above, above * at / self.knee)
        own = v @ self.at_dgu
        net = self.at_dgu @ (i - self.g * own) - self.N @ j - self.G * v - self.at_load @ drawn
        dv = np.divide(net, self.C, out=0 * v, where=self.C > 0)
        dj = np.divide(self.on * (v @ self.N - self.R * j), self.L, out=0 * j, where=self.L > 0)
        output = i - self.g * own - self.c * (dv @ self.at_dgu)
        wanted = (self.gains * np.column_stack([i, own, zeta])).sum(axis=1)
        u = np.clip(wanted, self.bottom, self.top)
        unwinding = (u - wanted) / (self.gains[:, 2] * np.sqrt(self.l * self.c))
        dzeta = own - self.setpoint + self.z * output + unwinding
        return np.concatenate([dv, dj, (u - self.r * i - own) / self.l, dzeta])

    def affine(self):
        offset = self.slope(np.zeros(self.size))
        return np.column_stack([self.slope(e) - offset for e in np.eye(self.size)]), offset

    def moving(self):
        return np.concatenate([self.C > 0, self.on * self.L > 0, np.ones(2 * len(self.dgus), bool)])

    def equilibrium(self):
        moving, x = self.moving(), np.zeros(self.size)
        kept = self.I, self.P, self.bottom, self.top
        self.I, self.P, self.bottom, self.top = 0 * self.I, 0 * self.P, -np.inf, np.inf
        A, b = self.affine()
        self.I, self.P, self.bottom, self.top = kept
        x[moving] = np.linalg.solve(A[np.ix_(moving, moving)], -b[moving])

        def residual(part):
            x[moving] = part
            return self.slope(x)[moving]

        if self.I.any() or self.P.any() or np.isfinite(self.top).any():
            x[moving] = fsolve(residual, x[moving], xtol=1e-13, full_output=True)[0]
        return x

    def start(self):
        zero = self.tables["simulation"].get("start") == "zero"
        x = np.zeros(self.size) if zero else self.equilibrium()
        v, j, i, zeta = np.split(x, self.cuts)
        for each in self.dgus + self.loads:
            bus = self.buses.index(each["bus"])
            v[bus] = each.get("initial_voltage", v[bus])
        for k, line in enumerate(self.lines):
            j[k] = line.get("initial_current", j[k])
        for k, dgu in enumerate(self.dgus):
            i[k], zeta[k] = dgu.get("initial_current", i[k]), dgu.get("initial_integrator", zeta[k])
        return x

    def apply(self, event, x, costs):
        target = next(
            e for e in self.dgus + self.loads + self.lines if e["name"] == event["target"]
        )
        target.update({key: value for key, value in event.items() if key not in ("time", "target")})
        if "control_cost" in event:  # The integrator moves so that u stays.
            k, (v, _, i, zeta) = self.dgus.index(target), np.split(x, self.cuts)
            measured = np.array([i[k], (v @ self.at_dgu)[k]])
            u = self.gains[k] @ [*measured, zeta[k]]
            self.gains[k] *= costs[target["name"]] / event["control_cost"]
            costs[target["name"]] = event["control_cost"]
            zeta[k] = (u - self.gains[k, :2] @ measured) / self.gains[k, 2]
        self.refresh()
        x[self.cuts[0] : self.cuts[1]] *= self.on

    def advance(self, x, offsets):
        """The states at these times after `x`."""
        if self.I.any() or self.P.any() or np.isfinite(self.top).any():
            found = solve_ivp(
                lambda _, y: self.slope(y),
                (0, offsets[-1]),
                x,
                "LSODA",
                offsets,
                rtol=1e-10,
                atol=1e-9,
            )
            assert found.success
            return found.y.T
        A, b = self.affine()
        augmented = np.block([[A, b[:, None]], [np.zeros(self.size + 1)]])
        return [(expm(augmented * t) @ [*x, 1.0])[:-1] for t in offsets]


def trajectory(tables, designs, times):
    """Each bus's voltage and each line's current at `times`, by column name."""
    grid = WholeGrid(tables, {name: design["gains"] for name, design in designs.items()})
    costs = {name: design.get("control_cost") for name, design in designs.items()}
    events = tables.get("event", [])
    x = grid.start()
    rows = [np.concatenate(grid.complete(x))]
    for begin, end in itertools.pairwise(sorted({0.0, times[-1], *(e["time"] for e in events)})):
        for event in events:
            if event["time"] == begin:
                grid.apply(event, x, costs)
        inside = times[(times > begin) & (times <= end)]
        assert inside[-1] == end, "every event's time must be recorded"
        states = grid.advance(x, inside - begin)
        rows += [np.concatenate(grid.complete(state)) for state in states]
        x = rows[-1].copy()
    names = [f"{bus}.V[V]" for bus in grid.buses] + [f"{line['name']}.I[A]" for line in grid.lines]
    return dict(zip(names, np.array(rows).T, strict=False))


def worst_error(tables, results, unit="V[V]"):
    """The largest difference between a run and the reference."""
    exact = trajectory(tables, results.summary["dgus"], results.time)
    return max(np.abs(results[k] - values).max() for k, values in exact.items() if k.endswith(unit))


def buck_matrices(r, l, c, g, z):
    """The paper's A, Bu, B and C."""
    A = np.array([[-r / l, -1 / l, 0], [1 / c, -g / c, 0], [0, 1, 0]])
    return A, np.array([[1 / l], [0], [0]]), np.array([[0], [1 / c], [-z]]), np.array([[0, 1, 0]])


def assert_theorem_holds(A, Bu, B, C, K, P, R, decay_rate=0.0, tolerance=1e-8):
    """Check a design by generalised eigenvalues, which do not depend on the states' scales."""
    from scipy.linalg import eigh

    closed = A + Bu @ K
    fastest = np.abs(np.linalg.eigvals(closed)).max()
    scale = np.sqrt(np.diag(P))[:, None]
    Q = P @ Bu @ Bu.T @ P / (4 * R) - (A.T @ P + P @ A) / 2
    assert np.abs((P @ B - C.T) / scale).max() <= tolerance * np.abs(B * scale).max()
    np.testing.assert_allclose(K, -Bu.T @ P / (2 * R), rtol=1e-9, atol=1e-12 * np.abs(K).max())
    assert eigh(Q, P, eigvals_only=True)[0] >= -tolerance * fastest
    assert (
        eigh(-closed.T @ P - P @ closed, P, eigvals_only=True)[0]
        >= decay_rate - tolerance * fastest
    )
    assert np.linalg.eigvals(closed).real.max() < 0
