"""The operating point of an imported network, whose sources hold a voltage or a power.

pandapower's own load flow needs an AC part, and does not converge with two DC sources.
"""

from __future__ import annotations

import contextlib
from collections import Counter
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Floats, Ints
from mosaik_passive_dc.devices.loads import Demand
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.formats.networks.dc_part import DcPart, Terminal
from mosaik_passive_dc.nodal.linear import components
from mosaik_passive_dc.nodal.load_flow import LinearNetwork, NonlinearLoads, load_flow
from mosaik_passive_dc.nodal.matrix import NodalMatrix

_ITERATIONS = 50
#: The iteration ends when no voltage moves by this part of its island's level.
_TOLERANCE = 1e-9
#: Ω: stands in for a line without resistance, so that a loop of such lines has defined currents.
_LEAST_RESISTANCE = 1e-8


class ImportedFlow(NamedTuple):
    """The load flow of a `DcPart`."""

    #: V by bus: 0 on an island where nothing holds a voltage.
    voltages: Floats
    #: For each bus, the first bus of its island.
    islands: Ints
    #: A: what each source gives to its bus.
    currents: list[float]


def imported_flow(part: DcPart) -> ImportedFlow:
    """Solve the network, or raise an InputError that says why it has no operating point."""
    running = [source for source in part.sources if source.enabled]
    power = np.zeros(len(part.buses))
    held: dict[int, float] = {}
    for each in (*part.loads, *running):
        power[each.bus.number] += each.power
        if each.voltage and held.setdefault(each.bus.number, each.voltage) != each.voltage:
            raise InputError(
                f"{each.name}: holds {each.bus.name} at {each.voltage:g} V, and another source at "
                f"{held[each.bus.number]:g} V; give both the same voltage."
            )
    voltages, islands, holding = _solve(part, power, held)
    holders = Counter(source.bus for source in running if source.voltage)

    def current(source: Terminal) -> float:
        voltage = voltages[source.bus.number]
        if not (source.enabled and voltage):
            return 0.0
        if source.voltage:
            return holding[source.bus.number] / holders[source.bus]
        return -float(Demand(0.0, source.power).drawn(voltage))

    return ImportedFlow(voltages, islands, [current(source) for source in part.sources])


def _solve(
    part: DcPart, power: Floats, held: dict[int, float]
) -> tuple[Floats, Ints, dict[int, float]]:
    """The buses' voltages and islands, and the amperes that it takes to hold each `held` bus."""
    buses = len(part.buses)
    cables = [cable for cable in part.cables if cable.closed]
    ends = np.array([[cable.ends[k].number for cable in cables] for k in (0, 1)], dtype=np.intp)
    resistance = np.maximum([cable.resistance for cable in cables], _LEAST_RESISTANCE)
    held_bus, held_voltage = np.array(list(held), dtype=np.intp), np.array(list(held.values()))

    islands = components(buses, *ends)
    highest = np.zeros(buses)
    np.maximum.at(highest, islands[held_bus], held_voltage)
    level = highest[islands]
    live = np.flatnonzero(level)

    matrix = NodalMatrix(buses, branches=ends, sources=held_bus)
    entries = matrix.entries(
        # An island with no source makes the matrix singular, so tie it to 0 V by 1 S.
        np.where(level > 0, 0.0, 1.0),
        branches=(resistance, np.ones(len(cables), dtype=bool)),
        sources=(np.ones(len(held)), np.zeros(len(held))),
    )
    right = np.zeros(matrix.size)
    right[matrix.source_currents] = held_voltage
    network = LinearNetwork(matrix, entries, right)
    loads = NonlinearLoads(live, Demand(0.0, power[live, None]).tangent)
    start = level[live, None]
    with contextlib.suppress(np.linalg.LinAlgError):
        flow = load_flow(network, loads, start, _TOLERANCE * start, _ITERATIONS)
        if flow.converged[0]:
            currents = flow.unknowns[matrix.source_currents, 0].tolist()
            return flow.unknowns[:buses, 0], islands, dict(zip(held, currents, strict=True))
    raise InputError(
        "The DC network has no operating point: its lines cannot carry its loads; lower the "
        "loads, or check the lines' lengths and the buses' vn_kv."
    )
