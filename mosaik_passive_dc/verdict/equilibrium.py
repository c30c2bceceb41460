"""The DC operating point of the network with the DGUs' terminal characteristics."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.dynamics.exchange.messages import Terminal
from mosaik_passive_dc.dynamics.network.circuit import Circuit
from mosaik_passive_dc.dynamics.network.linear import Pattern, totals


class NoEquilibriumError(ArithmeticError):
    """There is no single operating point. The message names the element and the remedy."""


@dataclass(frozen=True)
class Equilibrium:
    """An operating point."""

    #: The bus voltages, then the line currents.
    state: Floats
    dgu_currents: Floats
    saturated: Bools
    #: Which load cannot be supplied, if one has sunk below its min_voltage for that reason.
    shortfall: str | None


def find_equilibrium(
    circuit: Circuit,
    names: Sequence[str],
    terminals: Sequence[Terminal],
    voltages: Floats | None = None,
) -> Equilibrium:
    """Find the high-voltage operating point.

    An island with only capacitors keeps the charge that it has at `voltages`.
    """
    voltage = np.array([terminal["voltage"] for terminal in terminals])
    droop = np.array([terminal["resistance"] for terminal in terminals])
    ceiling = np.array([terminal.get("ceiling", np.inf) for terminal in terminals])
    stiff = np.array([terminal.get("limited_resistance", 0.0) for terminal in terminals])
    floor = np.where(np.isfinite(ceiling), 0.0, -np.inf)
    equations = _Equations(circuit, voltages)
    _refuse_lossless_loops(circuit, names, droop)
    source, resistance = voltage, droop
    saturated = np.zeros(len(terminals), dtype=bool)
    for _ in range(50):
        x, supplied = equations.solve(source, resistance)
        currents = x[len(x) - len(terminals) :]
        # What each converter would have to give, measured like its ceiling.
        wanted = voltage + (stiff - droop) * currents
        given = np.clip(wanted, floor, ceiling)
        limited = given != wanted
        update = np.where(limited, given, voltage)
        if (update == source).all() and (limited == saturated).all():
            shortfall = None if supplied else _shortfall(circuit, x)
            return Equilibrium(x[: len(x) - len(terminals)], currents, saturated, shortfall)
        source, saturated = update, limited
        resistance = np.where(saturated, np.maximum(stiff, 1e-9), droop)
    raise NoEquilibriumError(
        f"{names[int(saturated.argmax())]}: no operating point within source_voltage was found; "
        "raise it"
    )


def _shortfall(circuit: Circuit, x: Floats) -> str | None:
    sinks, layout = circuit.sinks, circuit.layout
    level = x[sinks.bus] / sinks.min_voltage[:, 0]
    demand = (sinks.power + sinks.current * sinks.min_voltage)[:, 0]
    short = np.flatnonzero((demand > 0) & (level < 1) & (level != 0))
    if not len(short):
        return None
    k = short[demand[short].argmax()]
    keys = (("power", sinks.power[k, 0]), ("current", sinks.current[k, 0]))
    return (
        f"{layout.load_name(sinks.loads[k])}: "
        + " and ".join(f"{key} = {value:g}" for key, value in keys if value)
        + f" cannot be supplied at {layout.buses[sinks.bus[k]]}, which collapses to "
        f"{x[sinks.bus[k]]:.3g} V; lower the load or the resistances"
    )


def _refuse_lossless_loops(circuit: Circuit, names: Sequence[str], droop: Floats) -> None:
    layout = circuit.layout
    branches = [
        (layout.lines[k].name, "resistance", int(layout.from_bus[k]), int(layout.to_bus[k]))
        for k in np.flatnonzero(circuit.closed & (layout.resistance == 0)).tolist()
    ] + [
        (names[k], "virtual_resistance", int(layout.dgu_bus[k]), -1)
        for k in np.flatnonzero(droop == 0).tolist()
    ]
    joined = DisjointSet(end for branch in branches for end in branch[2:])
    for name, key, first, second in branches:
        if not joined.merge(first, second):
            raise NoEquilibriumError(
                f"{name}: {key} = 0 closes a loop without resistance at {layout.buses[first]}, "
                "so its steady current is undefined; give it a value above 0"
            )


class _Equations:
    """Modified nodal analysis in the bus voltages, line currents and DGU currents."""

    def __init__(self, circuit: Circuit, voltages: Floats | None) -> None:
        self._circuit = circuit
        layout, sinks, islands = circuit.layout, circuit.sinks, circuit.islands
        size, lines, dgus = layout.size, len(layout.lines), len(layout.dgu_bus)

        def by_island(values: Floats | Bools) -> Floats:
            return totals(islands, values, size)[islands]

        draw = circuit.sink_sum @ sinks.drawn(sinks.min_voltage)[:, 0]
        sourceless = by_island(layout.has_dgu) == 0
        generating = sourceless & (by_island(draw) < 0)
        lossless = by_island(circuit.shunt) == 0
        for bus in np.flatnonzero(generating & lossless & (draw < 0)).tolist():
            raise NoEquilibriumError(
                f"{layout.buses[bus]}: the generation there has no DGU or resistive load to feed, "
                "so its voltage rises without end; connect one"
            )
        idle = sourceless & ~generating
        self._active = ~idle[sinks.bus, None]
        # One siemens holds an idle island's first bus at 0 V, or at the level of its charge.
        self._held = (idle & (islands == np.arange(size))).astype(float)
        self._injected = np.zeros(size)
        if voltages is not None:
            charged = idle & lossless & (by_island(np.abs(draw)) == 0)
            charge, capacitance = (
                by_island(layout.capacitance * voltages),
                by_island(layout.capacitance),
            )
            np.divide(self._held * charge, capacitance, out=self._injected, where=charged)

        line, dgu = size + np.arange(lines), size + lines + np.arange(dgus)
        every = np.arange(size + lines + dgus)
        ends = np.concatenate([layout.from_bus, layout.to_bus, layout.dgu_bus])
        branches = np.concatenate([line, line, dgu])
        closed = circuit.closed.astype(float)
        signs = np.concatenate([closed, -closed, -np.ones(dgus)])
        self._couplings = np.append(signs, -signs)
        self._line_diagonal = np.where(circuit.closed, layout.resistance, 1.0)
        self._pattern = Pattern(
            np.concatenate([every, ends, branches]),
            np.concatenate([every, branches, ends]),
            len(every),
        )

    def solve(self, source: Floats, resistance: Floats) -> tuple[Floats, bool]:
        """Return the solution, and whether the loads could have all that they ask for."""
        circuit, sinks = self._circuit, self._circuit.sinks

        def linear(slope: Floats, rest: Floats) -> Floats:
            """Solve with each sink drawing slope·v + rest."""
            shunt = circuit.shunt + self._held + circuit.sink_sum @ (slope * self._active)[:, 0]
            fed = self._injected - circuit.sink_sum @ (rest * self._active)[:, 0]
            values = np.concatenate([shunt, self._line_diagonal, resistance, self._couplings])
            right = np.concatenate([fed, 0 * self._line_diagonal, source])
            return self._pattern.factorise(values)(right)

        nothing = np.zeros_like(sinks.current)
        unloaded = linear(nothing, nothing)
        if not self._active.any():
            return unloaded, True
        top = np.maximum(unloaded[sinks.bus, None], 2 * sinks.min_voltage)

        # From above, Newton's method descends to the highest solution, if the loads as they
        # are asked for, with no min_voltage, have one.
        def newton(v: Floats) -> Floats | None:
            if (v[self._active] <= 0).any():
                return None
            v = np.where(self._active, v, 1.0)
            return linear(-sinks.power / v**2, sinks.current + 2 * sinks.power / v)

        ideal = self._converge(newton, top, 40)
        if ideal is not None and (ideal[sinks.bus, None] >= sinks.min_voltage)[self._active].all():
            return ideal, True

        # Loads as resistors, and generation as currents, also descend from above.
        def chords(v: Floats) -> Floats:
            chord = sinks.chord(v)
            return linear(np.maximum(chord, 0), np.minimum(chord, 0) * v)

        sagged = self._converge(chords, top, 500)
        if sagged is None:
            name = circuit.layout.load_name(sinks.loads[np.abs(sinks.power).argmax()])
            raise NoEquilibriumError(
                f"{name}: the load cannot be supplied, as the grid is at the edge of voltage "
                "collapse; lower the load or the resistances"
            )
        return sagged, ideal is not None

    def _converge(
        self, improve: Callable[[Floats], Floats | None], v: Floats, rounds: int
    ) -> Floats | None:
        for _ in range(rounds):
            try:
                x = improve(v)
            except np.linalg.LinAlgError:
                return None
            if x is None:
                return None
            previous, v = v, x[self._circuit.sinks.bus, None]
            if np.abs(v - previous).max() <= 1e-11 * self._circuit.layout.nominal.max() + 1e-12:
                return x
        return None
