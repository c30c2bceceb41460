"""The impedance and the window of one element, for users of `control`."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from mosaik_passive_dc.arrays import Complexes
from mosaik_passive_dc.control.design import Design
from mosaik_passive_dc.control.frequency.impedance import Impedance
from mosaik_passive_dc.control.frequency.margin import Window, as_window, in_parallel
from mosaik_passive_dc.devices.lines import RLLines
from mosaik_passive_dc.devices.loads import Demand
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.elements import Line, Load


def output_impedance(design: Design, omega: ArrayLike) -> Complexes:
    """Ω: Z(jω) = −v/i_out of a controlled node, for ω in rad/s and with its exact delay."""
    frequencies = np.asarray(omega)
    if frequencies.dtype.kind not in "fiu" or not np.isfinite(frequencies).all():
        raise InputError("omega must be real and finite; give frequencies in rad/s.")
    return _model(design).response(frequencies)


def window(*elements: Design | Load | Line, voltage: float | None = None) -> Window:
    """s: [least, greatest] τ of one line, or of the designs and loads on one bus.

    The greatest is None where there is no bound, and the result where there is no window.
    A load with a power needs the lowest `voltage` of its bus.
    """
    if len(elements) == 1 and isinstance(line := elements[0], Line):
        equations = RLLines(np.array([line.resistance]), np.array([line.inductance]))
        return as_window(float(equations.time_constant()[0]), math.inf)
    designs = [each for each in elements if isinstance(each, Design)]
    loads = [each for each in elements if isinstance(each, Load)]
    if not elements or len(designs) + len(loads) < len(elements):
        raise InputError("window takes one Line, or the Designs and Loads of one bus.")
    conductance = sum(_slope(load, voltage) for load in loads)
    capacitance = sum(load.capacitance for load in loads)
    sources = in_parallel(tuple(_model(design) for design in designs))
    if sources is None:
        return None
    least, greatest = sources.margin.bounds(np.array([conductance]), np.array([capacitance]))
    return as_window(float(least[0]), float(greatest[0]))


def _model(design: Design) -> Impedance:
    if design.impedance is None:
        cause = "an external controller" if design.controller == "external" else "several ports"
        raise InputError(f"a design with {cause} has no single output impedance.")
    return design.impedance


def _slope(load: Load, voltage: float | None) -> float:
    """S: its incremental conductance, between its min_voltage and its max_voltage."""
    if not load.power:
        return load.conductance
    if voltage is None or not 0 < voltage < math.inf:
        raise InputError(
            f"{load.name}: power = {load.power:g} has a window only at a voltage above 0; give "
            "voltage=, the lowest of its bus."
        )
    return load.conductance + float(Demand(load.current, load.power).slope(voltage))
