"""Finds an operating point by letting the voltages settle from those of no load.

Newton's method fails where a curve falls, as a power load's does past the nose of the P-V curve,
and that of a converter whose current limit fixes its power. Here the voltages move in short steps,
each the way that the currents push them, and so stop at the first operating point on their way.
That may be a collapsed one. Near it the steps become Newton's.
"""

from __future__ import annotations

import contextlib

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.devices.loads import Tangent
from mosaik_passive_dc.nodal.load_flow import LinearSolution
from mosaik_passive_dc.verdict.flow.source_curves import NoEquilibriumError, SearchFailedError
from mosaik_passive_dc.verdict.flow.tangent_network import (
    ENDLESS,
    ROUNDING,
    StepLimit,
    Supply,
    TangentNetwork,
    leaking_tangent,
)

#: No step is longer than this part of the voltage level, so that it passes no curtailing ramp.
_STEP = 0.02
#: Beyond so many times the level, a value may move by as much as it is beyond that.
_FAR = 2
_MOST_STEPS = 1000


def settle(network: TangentNetwork, supply: Supply) -> LinearSolution:
    """The solution at rest. Raises NoEquilibriumError."""
    layout, sinks = supply.circuit.layout, supply.circuit.sinks
    dgus, scale = len(layout.dgu_bus), supply.scale[np.append(layout.dgu_bus, sinks.bus)]
    # The DGUs' waves, and then the sinks' voltages.
    points, step_limit = np.append(supply.first_waves(), scale[dgus:]), StepLimit(scale)
    for _ in range(_MOST_STEPS):
        solution = _downhill(network, supply, points[:dgus], points[dgus:, None])
        voltages = solution.unknowns[:, 0]
        wanted = np.append(network.waves(solution), voltages[sinks.bus])
        moves = np.abs(wanted - points)
        if moves.max() <= ROUNDING * supply.level:
            return solution
        if voltages[: layout.size].max() > ENDLESS * supply.level < points.max():
            raise _endless(supply, voltages[: layout.size])
        longest = _STEP * scale + np.maximum(np.abs(points) - _FAR * scale, 0.0)
        # A wave holds a current too, which may be far larger than the voltage.
        longest[:dgus] += np.abs(points[:dgus] - points[:dgus].clip(0, scale[:dgus]))
        points = step_limit.step(points, wanted, longest)
    bus = layout.buses[np.append(layout.dgu_bus, sinks.bus)[moves.argmax()]]
    raise SearchFailedError(
        f'{bus}: its voltage did not settle in the search; start = "zero" needs no operating point'
    )


def _downhill(
    network: TangentNetwork, supply: Supply, waves: Floats, voltages: Floats
) -> LinearSolution:
    """Newton's step if it goes the way of the currents, and else one with no falling tangent."""
    circuit, sources = supply.circuit, supply.curves.tangents(waves)
    slope, offset = leaking_tangent(circuit.sinks, voltages)

    def solve(sources: Floats, slope: Floats, offset: Floats) -> LinearSolution:
        by_bus = (circuit.sink_sum @ (each * supply.supplied[:, None]) for each in (slope, offset))
        return network.solve(sources, Tangent(*by_bus))

    with contextlib.suppress(np.linalg.LinAlgError):
        if (solution := solve(sources, slope, offset)).high_voltage[0]:
            return solution
    # A falling tangent gives way to the constant current through the same point.
    falling_source, falling_load = np.maximum(sources[0] - 1, 0.0), np.minimum(slope, 0.0)
    sources = sources + np.array([-falling_source, falling_source * waves])
    try:
        return solve(sources, slope - falling_load, offset + falling_load * voltages)
    except np.linalg.LinAlgError:
        raise SearchFailedError(
            "The network's equations are singular; check for extreme values"
        ) from None


def _endless(supply: Supply, voltages: Floats) -> NoEquilibriumError:
    endless = voltages > voltages.max() / 2
    buses = supply.circuit.sinks.bus[supply.generator]
    bus = buses[endless[buses]][0] if endless[buses].any() else endless.argmax()
    return NoEquilibriumError(
        f"{supply.circuit.layout.buses[bus]}: the generation there has no DGU or resistive load "
        "that can take it, so its voltage rises without end; connect one, or give it a max_voltage"
    )
