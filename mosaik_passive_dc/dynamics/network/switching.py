"""What happens to the lines' currents in the instant of a change."""

from __future__ import annotations

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.nodal import diodes
from mosaik_passive_dc.nodal.circuit import Circuit
from mosaik_passive_dc.nodal.linear import totals
from mosaik_passive_dc.nodal.matrix import NodalMatrix


def allowed_currents(circuit: Circuit, currents: Floats) -> Floats:
    """The line currents just after the network has become `circuit`."""
    return _jump(circuit, currents)[0]


def with_freewheeling(circuit: Circuit, currents: Floats) -> Circuit:
    """With the diodes conducting that the kick of an interrupted current would drive forwards."""
    while (struck := diodes.struck_by(circuit, _jump(circuit, currents)[1])).any():
        circuit = diodes.switched(circuit, struck)
    return circuit


def _jump(circuit: Circuit, currents: Floats) -> tuple[Floats, Floats]:
    """The currents after a change, and the impulse at each bus in V·s that gets them there.

    An open line carries nothing. Where only inductors meet, with nothing there to take up a
    difference, their currents must balance at once; they jump so that flux is conserved.
    """
    layout, buses = circuit.layout, circuit.layout.size
    currents = np.where(circuit.closed, currents, 0.0)
    if circuit.anchored.all():
        return currents, np.zeros(buses)

    # Buses that resistive lines join form one node, which goes by its first bus.
    inductive = circuit.closed & layout.rl_lines.inductive
    node = circuit.joined_by(circuit.closed & ~inductive)
    first, second = ends = node[layout.ends[:, inductive]]
    inflow = totals(second, currents[inductive], buses) - totals(first, currents[inductive], buses)
    demand = totals(node[circuit.sinks.bus], circuit.sinks.current[:, 0], buses)

    has_power = layout.by_bus(np.abs(circuit.power)) > 0
    takes_any_current = circuit.anchored | (circuit.shunt > 0) | has_power
    must_balance = (node == np.arange(buses)) & (totals(node, takes_any_current, buses) == 0)
    # A current load that gets too little just sags below its min_voltage.
    must_balance &= (demand <= 0) | (inflow >= demand)
    if not must_balance.any():
        return currents, np.zeros(buses)

    # An impulse of φ volt-seconds across an inductor changes its current by φ/L. So the impulses
    # solve a network of admittances 1/L, in which sources hold all the other nodes at 0.
    admittance = 1 / layout.inductance[inductive]
    held = np.flatnonzero(~must_balance)
    matrix = NodalMatrix(buses, admittances=ends, sources=held)
    entries = matrix.entries(
        np.zeros(buses), admittances=admittance, sources=(np.ones(len(held)), np.zeros(len(held)))
    )
    surplus = np.zeros(matrix.size)
    surplus[:buses] = np.where(must_balance, inflow - demand, 0.0)
    impulse = matrix.pattern.factorise(entries)(surplus)
    currents[inductive] += admittance * (impulse[first] - impulse[second])
    return currents, impulse[node]


def lost_energy(circuit: Circuit, cut: Bools, before: Floats, after: Floats) -> Floats:
    """J: the magnetic energy that vanished, booked to the `cut` lines.

    Each gets its own, and a share of the other lines' by the square of its current.
    """
    lines = circuit.layout.rl_lines
    vanished = lines.energy(before) - lines.energy(after)
    lost: Floats = np.where(cut, np.maximum(vanished, 0.0), 0.0)
    weights = np.where(cut, before**2, 0.0)
    if weights.any():
        lost += max(vanished[~cut].sum(), 0.0) * weights / weights.sum()
    return lost
