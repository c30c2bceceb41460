"""Laws as users write them, and a grid that takes a DGU through an overload and a trip."""

import math
from dataclasses import dataclass

from grids import dgu, event, grid, line, load

import mosaik_passive_dc as mpdc
from mosaik_passive_dc.control import design_grid


@dataclass(frozen=True)
class Feedback(mpdc.Law):
    """The paper's law on a buck, with anti-windup by back-calculation."""

    gains: tuple[float, float, float] = (-0.5, -0.2, -90.0)
    droop: float = 1.0
    windup_time: float = 2e-3
    states = ("zeta",)

    def command(self, x, m):
        k_i, k_v, k_zeta = self.gains
        return k_i * m.i + k_v * m.v + k_zeta * x[0]

    def derivative(self, x, m, excess):
        error = m.v - m.setpoint + self.droop * m.i_out
        return [error + excess / (self.gains[2] * self.windup_time)]


@dataclass(frozen=True)
class OnBoost(mpdc.Law):
    """A buck's law on a boost, as the manual says."""

    law: mpdc.Law
    supply: float
    ratio: float
    states = ("zeta",)

    def command(self, x, m):
        u = self.law.command(x, m._replace(i=self.ratio * m.i))
        return self.supply - self.ratio * (u - m.v)

    def derivative(self, x, m, excess):
        return self.law.derivative(x, m._replace(i=self.ratio * m.i), -excess / self.ratio)


def papers_law(tables, name):
    """The built-in law of this DGU, written as a `Law`."""
    scenario = mpdc.scenario_from_dict(tables)
    (keys,) = (each for each in scenario.dgus if each.name == name)
    ratio = keys.source_voltage / keys.setpoint if keys.converter == "boost" else 1.0
    law = Feedback(
        tuple(design_grid(scenario)[name].gains[0]),
        keys.virtual_resistance,
        math.sqrt(keys.inductance * keys.capacitance) / ratio,
    )
    return OnBoost(law, keys.source_voltage, ratio) if keys.converter == "boost" else law


def overload_and_trip(**keys):
    """dgu2 meets its max_current from 0.1 to 0.2 s, and is disabled from 0.3 to 0.4 s."""
    return grid(
        [dgu("dgu1", "a"), dgu("dgu2", "b", **{"max_current": 8.0, **keys})],
        [load("load1", "b", capacitance=1e-4, conductance=0.1)],
        [line("tie", "a", "b", 0.1, 50e-6)],
        [
            event(0.1, "load1", conductance=0.5),
            event(0.2, "load1", conductance=0.1),
            event(0.3, "dgu2", enabled=False),
            event(0.4, "dgu2", enabled=True),
        ],
        duration=0.5,
        step=0.002,
    )
