"""Sources as users write them, a grid for them, and its integration by SciPy alone."""

import itertools

import numpy as np
from grids import dgu, event, grid, line, load
from scipy.integrate import solve_ivp

import mosaik_passive_dc as mpdc

R, L, C, Z = 0.2, 1.8e-3, 2.2e-3, 0.5


class Droop(mpdc.Source):
    """Droop with cascaded loops. The methods below `guess` are for subclasses to bend."""

    states = ("i", "v", "integral")

    def derivative(self, x, i_out, setpoint):
        i, v, integral = x
        error = self.error(setpoint - Z * i_out - v)
        wanted = 1.0 * error + 150 * integral
        allowed = self.clip(wanted)
        u = v + R * i + 8.0 * (allowed - i)
        return [(u - R * i - v) / self.inductance(i), (i - i_out) / C, error + allowed - wanted]

    def voltage(self, x):
        return x[1]

    def guess(self, setpoint):
        return [0.0, setpoint, 0.0]

    def error(self, volts):
        return volts

    def clip(self, amperes):
        return amperes

    def inductance(self, i):
        return L


class Saturating(Droop):
    def inductance(self, i):
        return L * (0.2 + 0.8 / (1 + (i / 8) ** 4))


class Clipped(Droop):
    """After the plug-in, it rests on its limit."""

    def clip(self, amperes):
        return min(max(amperes, -2.0), 6.0)


class OneWay(Droop):
    """Unloaded, it rests on its kink."""

    def clip(self, amperes):
        return max(amperes, 0.0)


class DeadBand(Droop):
    def error(self, volts):
        return volts - 0.98 * np.clip(volts, -0.3, 0.3)


class Stiff(Droop):
    """It measures its current through a filter of 20 ns."""

    states = (*Droop.states, "sensed")

    def derivative(self, x, i_out, setpoint):
        di, _, integral = super().derivative(x[:3], x[3], setpoint)
        return [di, (x[0] - i_out) / C, integral, (i_out - x[3]) / 2e-8]

    def guess(self, setpoint):
        return [0.0, setpoint, 0.0, 0.0]


class Ceramic(Droop):
    """Its state is the charge of a capacitor that shrinks with the voltage."""

    states = ("i", "charge", "integral")

    def derivative(self, x, i_out, setpoint):
        di, dv, integral = super().derivative([x[0], self.voltage(x), x[2]], i_out, setpoint)
        return [di, C * dv, integral]

    def voltage(self, x):
        return 30 * np.sinh(x[1] / (60 * C))

    def guess(self, setpoint):
        return [0.0, C * setpoint, 0.0]


class WithJacobian(Droop):
    calls = 0

    def jacobian(self, x, i_out, setpoint):
        self.calls += 1
        return [[-8 / L, -8 / L, 1200 / L], [1 / C, 0, 0], [0, -1, 0]]


def two_buses(**simulation):
    """dgu2 is plugged into a loaded bus, gets a new setpoint, and is unplugged."""
    return grid(
        [dgu("dgu1", "a"), dgu("dgu2", "b", setpoint=49.0)],
        [load("load1", "a", conductance=0.3)],
        [line("tie", "a", "b", 0.1, 50e-6, closed=False)],
        [
            event(0.1, "tie", closed=True),
            event(0.3, "dgu2", setpoint=47.0),
            event(0.5, "tie", closed=False),
        ],
        **{"duration": 0.7, "step": 0.1, **simulation},
    )


def two_buses_exactly(first, second, results):
    """The two voltages at the results' times, from the states in their first row."""
    size, times = len(first.states), results.time

    def slope(_, y, closed, setpoint):
        a, b, tie = y[:size], y[size:-1], y[-1]
        va, vb = first.voltage(a), second.voltage(b)
        return [
            *first.derivative(a, 0.3 * va + tie, 48.0),
            *second.derivative(b, -tie, setpoint),
            closed * (va - vb - 0.1 * tie) / 50e-6,
        ]

    pairs = (("dgu1", first), ("dgu2", second))
    rows = [[*(results[f"{name}.{x}"][0] for name, each in pairs for x in each.states), 0.0]]
    settings = [(False, 49.0), (True, 49.0), (True, 47.0), (False, 47.0)]
    for span, setting in zip(itertools.pairwise([0, 0.1, 0.3, 0.5, 0.7]), settings, strict=True):
        inside = times[(times > span[0]) & (times <= span[1])]
        start = [*rows[-1][:-1], rows[-1][-1] * setting[0]]
        found = solve_ivp(slope, span, start, "LSODA", inside, args=setting, rtol=1e-10, atol=1e-11)
        assert found.success
        rows += list(found.y.T)
    return np.array([[first.voltage(y[:size]), second.voltage(y[size:-1])] for y in rows]).T
