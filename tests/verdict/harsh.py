"""Random grids with harsh loads, and their exact modes from a model that shares no code with ours.

The model is nonlinear, and is differentiated by complex steps. Its sampled controllers measure,
integrate and hold as real ones do, so it has neither a delay nor a Padé form.
"""

import numpy as np
from grids import grid, line, load
from scipy.linalg import expm

#: Hz: the sample rates are this over 1, 2, 4 and 8.
CLOCK = 40e3
VOLTS = 380.0


def harsh_grid(seed, controllers=("passive", "passive", "passive", "pi"), boosts=0.25, limits=0.3):
    rng = np.random.default_rng(seed)

    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    buses = [f"b{k}" for k in range(rng.integers(2, 6))]
    dgus = []
    for k in range(rng.integers(1, 4)):
        each = {
            "name": f"dgu{k}",
            "bus": str(rng.choice(buses)),
            "resistance": spread(0.02, 0.2),
            "inductance": spread(5e-4, 3e-3),
            "capacitance": spread(1e-3, 8e-3),
            "conductance": float(rng.choice([0.0, spread(1e-4, 0.02)])),
            "virtual_resistance": spread(0.05, 1.5),
            "setpoint": VOLTS + rng.uniform(-1, 1),
            "controller": str(rng.choice(controllers)),
        }
        if each["controller"] == "passive" and rng.random() < 0.4:
            each["control_cost"] = spread(0.03, 0.5)
        elif each["controller"] == "passive" and rng.random() < 0.1:
            each["damping"] = 0.3
        elif each["controller"] == "pi" and rng.random() < 0.5:
            each["voltage_bandwidth"] = spread(20, 1000)
        if rng.random() < boosts:
            each.update(converter="boost", source_voltage=rng.uniform(200, 320))
        elif k and rng.random() < limits:
            each.update(
                {"enabled": False} if rng.random() < 0.3 else {"max_current": spread(3, 60)}
            )
        if rng.random() < 0.4:
            each["sample_rate"] = CLOCK / 2 ** int(rng.integers(4))
        dgus.append(each)
    loads = [
        load(
            f"load{k}",
            bus,
            capacitance=spread(2e-6, 5e-3),
            conductance=float(rng.choice([0.0, spread(1e-3, 0.03)])),
            power=spread(1e3, 3e4) * (1 if rng.random() < 0.85 else -0.5),
        )
        for k, bus in enumerate(buses)
    ]
    pairs = [(rng.integers(k), k) for k in range(1, len(buses))]
    pairs += [rng.choice(len(buses), 2, replace=False) for _ in range(rng.integers(3))]
    lines = []
    for k, (first, second) in enumerate(pairs):
        ohms = spread(0.01, 0.3)
        lines.append(line(f"line{k}", buses[first], buses[second], ohms, ohms * spread(2e-5, 5e-3)))
    return grid(dgus, loads, lines)


class Reference:
    """The state is the bus voltages, the line currents, and for each DGU five more:

    i, ζ, and a sampled controller's held command, next command and last error. A DGU at a current
    limit has only i, which the limiter holds without delay.
    """

    def __init__(self, tables, gains):
        self.dgus, self.gains = tables["dgu"], gains
        self.buses = list(dict.fromkeys(each["bus"] for each in tables["load"]))
        self.lines = [each for each in tables["line"] if each.get("closed", True)]
        self.C, self.G, self.P = np.zeros((3, len(self.buses)))
        for each in tables["load"]:
            for total, key in ((self.C, "capacitance"), (self.G, "conductance"), (self.P, "power")):
                total[self.buses.index(each["bus"])] += each.get(key, 0.0)
        self.ends = np.zeros((len(self.buses), len(self.lines)))
        for k, each in enumerate(self.lines):
            self.ends[[self.buses.index(each[end]) for end in ("from_bus", "to_bus")], k] = 1, -1
        self.R, self.L = (
            np.array([each[key] for each in self.lines]) for key in ("resistance", "inductance")
        )
        self.at = [self.buses.index(each["bus"]) for each in self.dgus]
        self.first = len(self.buses) + len(self.lines)
        #: A by position: the currents of the DGUs that are at a limit.
        self.limited = {}

    def law(self, dgu, i, v, integral, i_out):
        m0 = _ratio(dgu)
        if dgu["controller"] == "passive":
            return np.dot(self.gains[dgu["name"]], [m0 * i, v, integral])
        r, l, c = dgu["resistance"] / m0**2, dgu["inductance"] / m0**2, dgu["capacitance"]
        outer = dgu.get("voltage_bandwidth", 1 / np.sqrt(l * c))
        wanted = -c * outer * _error(dgu, v, i_out) - c * outer**2 * integral / 4
        return v + r * m0 * i + 10 * np.sqrt(l / c) * (wanted - m0 * i)

    def solve(self, x):
        """The state's slope, and the DGUs' output currents."""
        v, flows, own = x[: len(self.buses)], x[len(self.buses) : self.first], x[self.first :]
        own = own.reshape(-1, 5)

        def command(k, i_out):
            dgu, (i, integral, held, _, _) = self.dgus[k], own[k]
            return (
                held if "sample_rate" in dgu else self.law(dgu, i, v[self.at[k]], integral, i_out)
            )

        def charging(k, i_out):
            dgu, volts, m = self.dgus[k], v[self.at[k]], 1.0
            if "source_voltage" in dgu:
                m = (dgu["source_voltage"] - _ratio(dgu) * (command(k, i_out) - volts)) / volts
            return (m * own[k, 0] - dgu["conductance"] * volts - i_out) / dgu["capacitance"]

        # Each DGU's v' is affine in its output current, and is its bus's v'.
        count = range(len(self.dgus))
        free = np.array([charging(k, 0.0) for k in count])
        per_ampere = np.array([charging(k, 1.0) for k in count]) - free
        on = np.eye(len(v))[:, self.at]
        drawn = self.G * v + self.P / v + self.ends @ flows
        rise = (-on @ (free / per_ampere) - drawn) / (self.C - on @ (1 / per_ampere))
        currents = (rise[self.at] - free) / per_ampere
        slopes = np.zeros_like(own)
        for k, dgu in enumerate(self.dgus):
            across = _ratio(dgu) * (command(k, currents[k]) - v[self.at[k]])
            slopes[k, 0] = (across - dgu["resistance"] * own[k, 0]) / dgu["inductance"]
            slopes[k, 1] = _error(dgu, v[self.at[k]], currents[k]) * ("sample_rate" not in dgu)
            if k in self.limited:
                pace = 10 / np.sqrt(dgu["inductance"] * dgu["capacitance"])
                slopes[k, :2] = pace * (self.limited[k] - own[k, 0]), 0.0
        lines = (self.ends.T @ v - self.R * flows) / self.L
        return np.concatenate([rise, lines, slopes.ravel()]), currents

    def sample(self, x, k):
        """What the k-th controller does at one of its instants."""
        x, dgu, own = x.copy(), self.dgus[k], self.first + 5 * k
        x[own + 2] = x[own + 3]
        v, i_out = x[self.at[k]], self.solve(x)[1][k]
        error = _error(dgu, v, i_out)
        x[own + 1] += (x[own + 4] + error) / (2 * dgu["sample_rate"])
        x[own + 3], x[own + 4] = self.law(dgu, x[own], v, x[own + 1], i_out), error
        return x

    def voltages(self):
        """The high-voltage load flow with the limits in `limited`, or None."""
        nodal, fed = self.ends / self.R @ self.ends.T + np.diag(self.G), np.zeros(len(self.buses))
        for k, (bus, dgu) in enumerate(zip(self.at, self.dgus, strict=True)):
            droop = 1 / dgu["virtual_resistance"]
            nodal[bus, bus] += dgu["conductance"] if k in self.limited else droop
            fed[bus] += self.limited.get(k, dgu["setpoint"] * droop)
        v, inverse = np.full(len(fed), VOLTS), np.linalg.inv(nodal)
        for _ in range(400):
            v, before = inverse @ (fed - self.P / v), v
            if v.min() < 0.51 * VOLTS:
                return None
            if abs(v - before).max() < 1e-9:
                return v
        return None

    def equilibrium(self):
        """The high-voltage one, or None if there is none well within the voltage limits."""
        for _ in range(6):
            if (v := self.voltages()) is None:
                return None
            before, self.limited = self.limited, {}
            for k, (bus, dgu) in enumerate(zip(self.at, self.dgus, strict=True)):
                most = dgu.get("max_current", np.inf) if dgu.get("enabled", True) else 0.0
                i = (dgu["setpoint"] - v[bus]) / dgu["virtual_resistance"]
                if abs(i := i + dgu["conductance"] * v[bus]) >= most:
                    self.limited[k] = np.sign(i) * most + 0.0
            if before == self.limited:
                break
        else:
            return None
        own = []
        for k, (bus, dgu) in enumerate(zip(self.at, self.dgus, strict=True)):
            i_out, r = (dgu["setpoint"] - v[bus]) / dgu["virtual_resistance"], dgu["resistance"]
            i = self.limited.get(k, i_out + dgu["conductance"] * v[bus])
            if E := dgu.get("source_voltage"):
                if (square := E**2 - 4 * r * i * v[bus]) < 0.1 * E**2:
                    return None
                i = (E - np.sqrt(square)) / (2 * r)
                if E - r * i > 0.98 * v[bus]:
                    return None
            u, rest = v[bus] + r * i / _ratio(dgu), self.law(dgu, i, v[bus], 0.0, i_out)
            own += [i, (u - rest) / (self.law(dgu, i, v[bus], 1.0, i_out) - rest), u, u, 0.0]
        return np.concatenate([v, self.ends.T @ v / self.R, own])

    def modes(self):
        """1/s, or None without an equilibrium."""
        if (x := self.equilibrium()) is None:
            return None
        assert abs(self.solve(x)[0]).max() < 1.0

        def derivative(function, *more):
            return np.array([function(x + 1e-30j * d, *more).imag for d in np.eye(len(x))]).T * 1e30

        sampled = [k for k, dgu in enumerate(self.dgus) if "sample_rate" in dgu]
        sampled = [k for k in sampled if k not in self.limited]
        used = np.ones(len(x), dtype=bool)
        for k in set(range(len(self.dgus))) - set(sampled):
            used[self.first + 5 * k + 2 - (k in self.limited) : self.first + 5 * k + 5] = False
        flow = derivative(lambda y: self.solve(y)[0])
        if not sampled:
            return np.linalg.eigvals(flow[np.ix_(used, used)])
        between, whole = expm(flow / CLOCK), np.eye(len(x))
        jumps = {k: derivative(self.sample, k) for k in sampled}
        for tick in range(8):
            whole = between @ whole
            for k in sampled:
                if tick % round(CLOCK / self.dgus[k]["sample_rate"]) == 0:
                    whole = jumps[k] @ whole
        return np.log(np.linalg.eigvals(whole[np.ix_(used, used)]) + 1e-300j) * CLOCK / 8


def _ratio(dgu):
    return dgu.get("source_voltage", dgu["setpoint"]) / dgu["setpoint"]


def _error(dgu, v, i_out):
    return v - dgu["setpoint"] + dgu["virtual_resistance"] * i_out
