"""The paper's nonlinear theorem: converters with saturating inductors are plugged together."""

import numpy as np

import mosaik_passive_dc as mpdc
from mosaik_passive_dc.control import NonlinearNode

r, l, c, g, z = 0.2, 1.8e-3, 2.2e-3, 0.01, 1.0
KNEE = 10 * l  # Wb: at this flux the incremental inductance has fallen to l/4.
R, K = 0.5, 60.0  # The control cost, and the storage's weight on the integral.

# x = (flux, v, ζ). The storage is the inductor's and the capacitor's energy, plus K (ETA·x)²/2.
# Neither the output current nor v acts on ETA·x. That makes the conditions hold around every
# equilibrium and for any rising current(flux), as long as R < 1.54.
ETA = np.array([1 - z * g, z * c, 1.0])
Bu, B = np.array([1.0, 0, 0]), np.array([0, 1 / c, -z])


def current(flux):
    return flux / l * (1 + (flux / KNEE) ** 2)


def f(x):
    i, v = current(x[0]), x[1]
    return np.array([-r * i - v, (i - g * v) / c, v])


def gradient(x):
    return np.array([current(x[0]), c * x[1], 0]) + K * (ETA @ x) * ETA


node = NonlinearNode(f, Bu, B, lambda x: x[1], gradient, R)


class Saturating(mpdc.Source):
    states = ("flux", "v", "integral")

    def derivative(self, x, i_out, setpoint):
        return f(x) + Bu * node.control(x) - B * i_out - [0, 0, setpoint]

    def voltage(self, x):
        return x[1]

    def guess(self, setpoint):
        return [0.0, setpoint, 0.0]


# The sources replace the DGUs' equations, so of these keys only bus and setpoint matter.
FILTER = {"resistance": r, "inductance": l, "capacitance": c, "virtual_resistance": z}
CABLE = {"resistance": 0.05, "inductance": 20e-6}
GRID = {
    "simulation": {"duration": 0.5, "step": 0.1},
    "dgu": [
        {"name": "dgu1", "bus": "bus1", "setpoint": 48.0, **FILTER},
        {"name": "dgu2", "bus": "bus2", "setpoint": 48.5, **FILTER},
    ],
    "load": [{"name": "load", "bus": "bus1", "conductance": 0.5}],
    "line": [{"name": "tie", "from_bus": "bus1", "to_bus": "bus2", "closed": False, **CABLE}],
    "event": [{"time": 0.1, "target": "tie", "closed": True}],
}

if __name__ == "__main__":
    print(node.check([-0.05, -50, -1], [0.05, 50, 1], samples=300))
    sources = {"dgu1": Saturating(), "dgu2": Saturating()}
    results = mpdc.run(mpdc.scenario_from_dict(GRID), sources=sources)
    surge, voltage = results["tie.I[A]"].min(), results["bus1.V[V]"][-1]
    print(f"The tie carries up to {-surge:.0f} A, and bus1 ends at {voltage:.3f} V.")
    results.save("results/saturating_inductors")
