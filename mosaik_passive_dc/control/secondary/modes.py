"""The modes of the secondary loop while no DGU is at a limit and every link is up."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mosaik_passive_dc.arrays import Complexes, Ints
from mosaik_passive_dc.control.design_summary import Designs
from mosaik_passive_dc.control.secondary.graph import SHORT, SharingGraph
from mosaik_passive_dc.control.secondary.linear_loop import Coupling, SourceModel, transition
from mosaik_passive_dc.control.secondary.tuning import Tuning
from mosaik_passive_dc.model.scenario import Scenario
from mosaik_passive_dc.nodal.linear import dense

#: Every mode is found if that costs no more than one matrix of so many states, in so many teams.
_MOST_STATES, _MOST_TEAMS = 900, 100
#: For that estimate: the states of a DGU with its agent, and those for each period of delay.
_STATES_OF_A_DGU, _STATES_OF_A_DELAY = 9, 3
#: Otherwise, the slowest and the fastest pattern are each examined in so many teams.
_TEAMS = 3
#: A factor this close to 1 is exactly 1.
_ROUNDING = 1e-9


def loop_modes(
    scenario: Scenario, designs: Designs, tuning: Tuning, graph: SharingGraph
) -> tuple[Complexes, bool]:
    """The factors by which the modes change each period, and whether these are all of them.

    Islands whose links do not reach all their DGUs are left out: they hold their setpoints.
    """
    assert scenario.secondary is not None
    acting = np.flatnonzero(graph.whole)
    teams = [acting[graph.team[acting] == team] for team in np.unique(graph.team[acting])]
    of_delays = _STATES_OF_A_DELAY * tuning.delay
    cost = sum((len(dgus) * (_STATES_OF_A_DGU + of_delays)) ** 3 for dgus in teams)
    complete = cost <= _MOST_STATES**3 and len(teams) <= _MOST_TEAMS
    if complete:
        couplings = _whole_teams(graph, teams)
    elif of_delays <= _MOST_STATES:
        couplings = _extreme_patterns(graph, tuning)
    else:
        couplings = []

    modes = [np.zeros(0, dtype=complex)]
    for coupling in couplings:
        dgus = [scenario.dgus[k] for k in coupling.dgus]
        sources = [SourceModel.of(dgu, designs[dgu.name].impedance) for dgu in dgus]
        modes.append(np.linalg.eigvals(transition(scenario.secondary, tuning, coupling, sources)))
    found = np.concatenate(modes)
    # Adding one number to every Ω changes nothing, and neither does a loop with a gain of 0.
    return found[np.abs(found - 1) > _ROUNDING], complete


def _whole_teams(graph: SharingGraph, teams: Sequence[Ints]) -> list[Coupling]:
    """The network reduced to each team's terminals, which a `SHORT` joins to their buses."""
    solve = graph.network_solver(graph.shunt + graph.by_bus(np.full(len(graph.bus), 1 / SHORT)))
    couplings = []
    for dgus in teams:
        count, buses, rating = len(dgus), graph.bus[dgus], graph.rating[dgus]
        fed = np.zeros((len(graph.shunt), count))
        fed[buses, np.arange(count)] = 1 / SHORT
        # These are the bus voltages for 1 V at each terminal. The loads' capacitors follow them.
        voltages = solve(fed)
        conductance = (np.eye(count) - voltages[buses]) / SHORT
        capacitance = voltages.T @ (graph.capacitance[:, None] * voltages)
        if graph.central:
            compare = np.eye(count) - rating / rating.sum()
        else:
            compare = dense(graph.laplacian[dgus][:, dgus]) / rating[:, None]
        couplings.append(Coupling(dgus, conductance, capacitance, compare, np.diag(compare)))
    return couplings


def _extreme_patterns(graph: SharingGraph, tuning: Tuning) -> list[Coupling]:
    """In one pattern, each DGU acts as if it were alone with one conductance."""
    own_weight = graph.total(graph.laplacian.diagonal()) / graph.total(graph.rating)

    def alone(dgu: int, eigenvalue: float, conductance: float) -> Coupling:
        return Coupling(
            np.array([dgu]),
            conductance=np.array([[conductance]]),
            capacitance=np.zeros((1, 1)),
            compare=np.array([[eigenvalue]]),
            own=np.maximum(own_weight[[dgu]], eigenvalue / 2),
        )

    # Each team is represented by the DGU that follows its setpoint most slowly.
    order = np.argsort(-tuning.response, kind="stable")
    chosen = order[np.unique(graph.team[order], return_index=True)[1]]
    chosen = chosen[graph.whole[chosen]]
    couplings = []
    for mode, sign in ((graph.slowest, 1), (graph.fastest, -1)):
        most_extreme_first = np.argsort(sign * (mode.eigenvalue * mode.moved)[chosen])
        for k in chosen[most_extreme_first][:_TEAMS].tolist():
            couplings.append(alone(k, 0.0, 0.0))  # In this pattern, all move together.
            if graph.size[k] > 1:
                ohms = max(graph.resistance[k] / mode.moved[k] - graph.droop[k], SHORT)
                couplings.append(alone(k, mode.eigenvalue[k], 1 / ohms))
    return couplings
