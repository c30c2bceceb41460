"""What happens to the lines' currents in the instant of a change."""

from __future__ import annotations

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.nodal.circuit import Circuit
from mosaik_passive_dc.nodal.linear import Pattern, totals


def allowed_currents(circuit: Circuit, currents: Floats) -> Floats:
    """The line currents just after the network has become `circuit`.

    An open line carries nothing. Where only inductors meet, with nothing there to take up a
    difference, their currents must balance at once; they jump so that flux is conserved.
    """
    layout = circuit.layout
    currents = np.where(circuit.closed, currents, 0.0)
    if circuit.anchored.all():
        return currents
    size, inductive = layout.size, circuit.closed & (layout.inductance > 0)
    group = circuit.joined_by(circuit.closed & ~inductive)
    elastic = circuit.anchored | (circuit.shunt > 0) | (layout.by_bus(np.abs(circuit.power)) > 0)
    first, second = group[layout.from_bus[inductive]], group[layout.to_bus[inductive]]
    inflow = totals(second, currents[inductive], size) - totals(first, currents[inductive], size)
    demand = totals(group[circuit.sinks.bus], circuit.sinks.current[:, 0], size)
    rigid = (group == np.arange(size)) & (totals(group, elastic, size) == 0)
    # A current load that gets too little just sags below its min_voltage.
    rigid &= (demand <= 0) | (inflow >= demand)
    if not rigid.any():
        return currents
    # Solve for the voltage impulse at each rigid group; elsewhere it is zero.
    weight = 1 / layout.inductance[inductive]
    rows = np.concatenate([first, second, first, second])
    columns = np.concatenate([first, second, second, first])
    values = np.concatenate([weight, weight, -weight, -weight]) * rigid[rows] * rigid[columns]
    every = np.arange(size)
    solve = Pattern(np.append(rows, every), np.append(columns, every), size).factorise(
        np.append(values, ~rigid)
    )
    impulse = solve((inflow - demand) * rigid)
    currents[inductive] += weight * (impulse[first] - impulse[second])
    return currents


def lost_energy(circuit: Circuit, cut: Bools, before: Floats, after: Floats) -> Floats:
    """J: the magnetic energy that vanished, shared among the `cut` lines."""
    vanished = circuit.layout.inductance * (before**2 - after**2) / 2
    own, weights = cut * np.maximum(vanished, 0.0), cut * before**2
    lost: Floats = own + max(vanished[~cut].sum(), 0.0) * weights / (weights.sum() or 1.0)
    return lost
