"""The network-wide LQR problem that the decentralised gains solve."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, null_space

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.design import Design
from mosaik_passive_dc.control.dgu import design_grid
from mosaik_passive_dc.control.node import as_matrix
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.elements import Line, Load
from mosaik_passive_dc.model.refusals import refuse
from mosaik_passive_dc.model.scenario import Scenario


@dataclass(frozen=True, eq=False)
class NetworkCost:
    """Minimise ∫ xᵀ Q x + uᵀ R u dt subject to x' = A x + B u. The optimum is u = K x.

    x and u are deviations from an equilibrium. The Riccati solution is P / 2.
    """

    #: The names of the entries of x, such as "dgu1.v", "bus4.v" and "line14.i".
    states: list[str]
    A: Floats
    B: Floats
    P: Floats
    Q: Floats
    R: Floats
    K: Floats

    def optimal_cost(self, state: ArrayLike) -> float:
        """The cost ½ xᵀ P x of settling from the deviation `state`."""
        x = as_matrix("state", state, len(self.states), 1)[:, 0]
        return float(x @ self.P @ x) / 2


def network_cost(scenario: Scenario, time: float | None = None) -> NetworkCost:
    """Assemble the paper's Â, B̂, P̂, Q and R: as the run starts, or after the events up to `time`.

    The states are each DGU's (i, v, ζ), the voltages of the other buses with capacitance, and
    the currents of the closed lines with inductance. A state that others determine is left out.
    """
    designs, disabled, loads, lines = _standing(scenario, time)
    refuse(
        [
            f"{name}: its gains are not optimal for any known cost; use synthesised gains"
            for name, design in designs.items()
            if not design.certificate.optimal
        ]
        + [
            f'{dgu.name}: converter = "{dgu.converter}" is nonlinear, so the grid has no LQR cost; '
            "use a buck"
            for dgu in scenario.dgus
            if not dgu.kind.linear
        ]
        + [
            f"{name}: enabled = false leaves its law idle, so the grid has no LQR cost; enable it"
            for name in disabled
        ]
        + [
            f"{load.name}: power = {load.power:g} is nonlinear, so the grid has no LQR cost; "
            "use a conductance"
            for load in loads
            if load.power
        ]
    )
    bus = {name: k for k, name in enumerate(scenario.buses)}
    size = len(bus)

    def incidence(some: list[Line]) -> Floats:
        matrix = np.zeros((size, len(some)))
        for k, line in enumerate(some):
            matrix[[bus[line.from_bus], bus[line.to_bus]], k] = 1, -1
        return matrix

    inductive = [line for line in lines if line.inductance]
    resistive = [line for line in lines if not line.inductance]
    ohms = np.array([line.resistance for line in resistive], dtype=float)
    conductance = incidence(resistive) / ohms @ incidence(resistive).T
    capacitance = dict.fromkeys(bus, 0.0)
    for load in loads:
        conductance[bus[load.bus], bus[load.bus]] += load.conductance
        capacitance[load.bus] += load.capacitance
    charged = [name for name, farads in capacitance.items() if farads]

    states = [f"{dgu.name}.{part}" for dgu in scenario.dgus for part in ("i", "v", "zeta")]
    states += [f"{name}.v" for name in charged] + [f"{line.name}.i" for line in inductive]
    stores = [capacitance[name] for name in charged] + [line.inductance for line in inductive]
    nodes = [design.node for design in designs.values()]
    P = block_diag(*(np.asarray(design.storage) for design in designs.values()), np.diag(stores))
    # The equations are kept as P x' = F x + G u, in which each port enters with a coefficient 1.
    decay = [0.0] * len(charged) + [line.resistance / line.inductance for line in inductive]
    F = P @ block_diag(*(node.A for node in nodes), -np.diag(decay))
    G = P @ block_diag(*(node.Bu for node in nodes), np.zeros((len(stores), 0)))
    holders = [(dgu.bus, 3 * k + 1) for k, dgu in enumerate(scenario.dgus)]
    holders += [(name, 3 * len(designs) + k) for k, name in enumerate(charged)]
    outflow = np.zeros((size, len(states)))
    outflow[:, len(states) - len(inductive) :] = incidence(inductive)
    wiring, constraints = _interconnect(
        [(bus[name], k) for name, k in holders], outflow, conductance
    )

    # The constraints do no work, so projecting onto them keeps the theorem's structure.
    kept, T = _independent(constraints)
    P, F, G = T.T @ P @ T, T.T @ (F + wiring) @ T, T.T @ G
    R = np.diag([design.control_cost or 0.0 for design in designs.values()])
    K = -np.linalg.solve(R, G.T) / 2
    Q = K.T @ R @ K - (F + F.T) / 2
    A, B = np.linalg.solve(P, F), np.linalg.solve(P, G)
    return NetworkCost([states[k] for k in kept], A, B, P, (Q + Q.T) / 2, R, K)


def _standing(
    scenario: Scenario, time: float | None
) -> tuple[dict[str, Design], list[str], list[Load], list[Line]]:
    """The designs, disabled DGUs, loads and closed lines after the events up to `time`."""
    if time is not None and not time >= 0:
        raise InputError(f"time = {time} must be 0 or more.")
    changes: dict[str, dict[str, Any]] = {}
    for event in scenario.timeline if time is not None else ():
        if time is not None and event.time <= time:
            changes.setdefault(event.target, {}).update(event.changes)
    designs = design_grid(scenario)
    for name, design in designs.items():
        if (cost := changes.get(name, {}).get("control_cost")) and design.controller == "passive":
            designs[name] = design.retune(cost)
    dgus = [dgu.model_copy(update=changes.get(dgu.name)) for dgu in scenario.dgus]
    disabled = [dgu.name for dgu in dgus if not dgu.enabled]
    loads = [load.model_copy(update=changes.get(load.name)) for load in scenario.loads]
    lines = [line.model_copy(update=changes.get(line.name)) for line in scenario.lines]
    return designs, disabled, loads, [line for line in lines if line.closed]


def _interconnect(
    holders: list[tuple[int, int]], outflow: Floats, conductance: Floats
) -> tuple[Floats, Floats]:
    """Kirchhoff's laws: their part of F, and the constraints that they put on the states.

    `holders` pairs buses with the states that are their voltages.
    """
    size, states = outflow.shape
    voltage = np.zeros((size, states))
    constraints = []
    for bus, state in holders:
        unit = np.eye(1, states, state)[0]
        if voltage[bus].any():  # Capacitors in parallel have one voltage.
            constraints.append(voltage[bus] - unit)
        else:
            voltage[bus] = unit
    stored = voltage.copy()
    free = ~voltage.any(axis=1)
    if free.any():
        inner = conductance[np.ix_(free, free)]
        leaving = (outflow + conductance @ stored)[free]
        voltage[free] = -np.linalg.pinv(inner, rtol=1e-13, hermitian=True) @ leaving
        # Where only inductors meet, their currents sum to zero.
        constraints.extend(null_space(inner, rcond=1e-13).T @ outflow[free])
    wiring = outflow.T @ voltage - stored.T @ (outflow + conductance @ voltage)
    return wiring, np.array(constraints).reshape(-1, states)


def _independent(constraints: Floats) -> tuple[list[int], Floats]:
    """Choose the earliest states that determine all others; return them and the map to all."""
    states = constraints.shape[1]
    dropped: list[int] = []
    for state in reversed(np.flatnonzero(np.abs(constraints).max(axis=0, initial=0) > 1e-9)):
        if np.linalg.matrix_rank(constraints[:, [*dropped, state]], tol=1e-9) > len(dropped):
            dropped.append(int(state))
    kept = [state for state in range(states) if state not in dropped]
    T = np.eye(states)[:, kept]
    if dropped:
        T[dropped] = -np.linalg.lstsq(constraints[:, dropped], constraints[:, kept])[0]
    return kept, T
