"""The DC operating point of the network with the DGUs' characteristics."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from networkx.utils import UnionFind

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.dynamics.exchange.messages import WAVE_RESISTANCE
from mosaik_passive_dc.dynamics.network.start import Point
from mosaik_passive_dc.nodal.circuit import Circuit, Layout
from mosaik_passive_dc.nodal.linear import Pattern, totals
from mosaik_passive_dc.verdict.source_curves import NoEquilibriumError, SourceCurves

#: An island that reaches this many times its level has no equilibrium.
_ENDLESS = 1e4
#: S: above its max_voltage a load leaks this, so that an island with no other load rests there.
_LEAK = 1e-9


class Equilibrium(NamedTuple):
    """An operating point."""

    point: Point
    #: Which load cannot be supplied, if one has sunk below its min_voltage for that reason.
    shortfall: str | None
    #: The buses of islands that live on generation alone.
    generating: Bools


class Equilibria:
    """Modified nodal analysis in the bus voltages, line currents and DGU currents."""

    def __init__(self, layout: Layout, curves: SourceCurves) -> None:
        self.layout, self.curves = layout, curves
        size, lines, dgus = layout.size, len(layout.lines), len(layout.dgu_bus)
        line, dgu = size + np.arange(lines), size + lines + np.arange(dgus)
        every = np.arange(size + lines + dgus)
        ends = np.concatenate([layout.from_bus, layout.to_bus, layout.dgu_bus])
        branches = np.concatenate([line, line, dgu])
        self.pattern = Pattern(
            np.concatenate([every, ends, branches]),
            np.concatenate([every, branches, ends]),
            len(every),
        )
        own = totals(layout.dgu_bus, 1 / curves.ports.elastances, size)
        #: F: at each bus, with its DGUs'.
        self.capacitance = layout.capacitance + own

    def find(
        self, circuit: Circuit, voltages: Floats | None = None, near: Point | None = None
    ) -> Equilibrium:
        """Find the high-voltage operating point, starting from one `near` it if that is given.

        An island with only capacitors keeps the charge that it has at `voltages`.
        """
        self.curves.refresh()
        search = _Search(self, circuit, voltages)
        x = search.newton(near) if near else None
        if x is None or not search.above_min_voltage(x):
            search.refuse_lossless_loops()
            x = search.newton(None)
        shortfall = None
        if x is None or not search.above_min_voltage(x):
            supplied, x = x is not None, search.descend()
            shortfall = None if supplied else _shortfall(circuit, x)
        count = len(x) - len(self.layout.dgu_bus)
        return Equilibrium(Point(x[:count], x[count:]), shortfall, search.generating)


class _Leash:
    """Keeps Newton's method from leaping to and fro over a piece of a curve.

    Each reversal halves how far a value may move, which bisects down to the right piece.
    """

    def __init__(self, values: Floats, scale: Floats) -> None:
        self.values, self._scale = values, scale
        self._reach, self._last = np.full(len(values), np.inf), np.zeros(len(values))

    def follow(self, wanted: Floats) -> None:
        move = wanted - self.values
        back = move * self._last < 0
        self._reach = np.where(
            back, np.abs(self._last) / 2 + 1e-9 * self._scale, 1.15 * self._reach
        )
        reach = np.minimum(self._reach, 10 * (self._scale + np.abs(self.values)))
        self._last = np.clip(move, -reach, reach)
        self.values = self.values + self._last


class _Search:
    """One search. Sources and generation have rising curves; only power loads have falling ones."""

    def __init__(self, owner: Equilibria, circuit: Circuit, voltages: Floats | None) -> None:
        self._circuit, self._curves, self._pattern = circuit, owner.curves, owner.pattern
        self._layout = layout = circuit.layout
        self._capacitance, sinks = owner.capacitance, circuit.sinks
        self._present = np.zeros(layout.size) if voltages is None else voltages
        self._scale = np.maximum(layout.nominal, 1e-3)
        fed = self._by_island(totals(layout.dgu_bus, self._curves.delivering, layout.size)) > 0
        self.generating, self._draws = ~fed, ~fed
        self._active = np.ones((len(sinks.bus), 1), dtype=bool)
        if not fed.all():
            draw = circuit.sink_sum @ sinks.drawn(sinks.min_voltage)[:, 0]
            self.generating = ~fed & (self._by_island(draw) < 0)
            self._draws = self._by_island(np.abs(draw)) > 0
            self._active = (fed | self.generating)[sinks.bus, None]
        net = sinks.power + sinks.current * sinks.min_voltage
        self._generator = (net < 0)[:, 0] | sinks.curtailable
        closed = circuit.closed.astype(float)
        self._signs = np.concatenate([closed, -closed, -np.ones(len(layout.dgu_bus))])
        self._lines = np.where(circuit.closed, layout.resistance, 1.0)

    def _by_island(self, values: Floats) -> Floats:
        islands = self._circuit.islands
        return totals(islands, values, self._layout.size)[islands]

    def _from_above(self) -> tuple[Floats, Floats]:
        """Waves and sink voltages with no load. A DGU that cannot deliver stays where it is."""
        sinks, curves = self._circuit.sinks, self._curves
        waves = np.where(
            curves.delivering, curves.ports.levels, self._present[self._layout.dgu_bus]
        )
        return waves, np.maximum(self._scale[sinks.bus, None], 2 * sinks.min_voltage)

    def above_min_voltage(self, x: Floats) -> bool:
        """Whether every load that has a supply is above its min_voltage."""
        sinks = self._circuit.sinks
        return bool((x[sinks.bus, None] >= sinks.min_voltage)[self._active].all())

    def newton(self, near: Point | None) -> Floats | None:
        """Solve with the loads as they are asked for, with no min_voltage.

        From above, Newton's method descends to the highest solution if there is one.
        """
        waves, at = self._from_above()
        if near:
            was = near.state[self._circuit.sinks.bus, None]
            waves, at = near.waves(self._circuit), np.where(was > 0, was, at)
        return self._iterate(waves, at, ideal=True)

    def descend(self) -> Floats:
        """Solve with the loads as resistors that follow the voltage: slow but sure."""
        if (x := self._iterate(*self._from_above(), ideal=False)) is not None:
            return x
        sinks = self._circuit.sinks
        if not len(sinks.loads):
            name = self._curves.names[int(self._misses.argmax())]
            raise NoEquilibriumError(f"{name}: no operating point within its limits; widen them")
        raise NoEquilibriumError(
            f"{self._layout.load_name(sinks.loads[np.abs(sinks.power).argmax()])}: the load cannot "
            "be supplied, as the grid is at the edge of voltage collapse; lower the load or the "
            "resistances"
        )

    def _iterate(self, waves: Floats, at: Floats, *, ideal: bool) -> Floats | None:
        """The loads move on only when the sources and the generation fit the last solution."""
        layout, sinks, curves = self._layout, self._circuit.sinks, self._curves
        dgus, bounded = len(waves), np.flatnonzero(sinks.curtailable)
        scale, level = self._scale[np.append(layout.dgu_bus, sinks.bus[bounded])], self._scale.max()
        floor = np.where(self._generator[:, None] & ideal, sinks.min_voltage, -np.inf)
        leash, tangents = _Leash(np.append(waves, at[bounded]), scale), curves.tangents(waves)
        self._misses = np.zeros(dgus)
        for _ in range(100 if ideal else 3000):
            slope, rest = self._linearised(at, ideal)
            try:
                x, high = self._solve(tangents, slope, rest)
            except np.linalg.LinAlgError:
                return None
            voltages, new = x[layout.dgu_bus], np.maximum(x[sinks.bus, None], floor)
            waves, fits = voltages - WAVE_RESISTANCE * x[-dgus:], True
            if not curves.straight or len(bounded):
                wanted = np.append(waves, new[bounded])
                leash.follow(wanted)
                tangents, at = curves.tangents(leash.values[:dgus]), at.copy()
                at[bounded, 0] = leash.values[dgus:]
                self._misses = np.abs(tangents[0] * waves + tangents[1] - voltages)
                drawn = self._drawn(new)
                missed = np.abs(slope * new + rest - drawn) - 0.01 * np.abs(drawn)
                fits = bool(
                    max(np.abs(leash.values - wanted).max(), self._misses.max()) <= 1e-9 * level
                    and (missed[bounded] <= 1e-9).all()
                )
            if fits or leash.values.max() > _ENDLESS * level:
                self._refuse_endless(x)
            if not fits:
                continue
            if ideal and not (high and (new[self._active] > 0).all()):
                return None
            moved = np.abs(new - at)[self._active].max(initial=0.0)
            if len(bounded):
                moved = max(moved, np.abs(self._drawn(new) - slope * new - rest)[bounded].max())
            if moved <= (1e-8 if ideal else 1e-11) * level:
                return x
            at, leash = np.where(self._active, new, at), _Leash(leash.values, scale)
        return None

    def _leak(self, at: Floats) -> Floats:
        sinks = self._circuit.sinks
        return _LEAK * ((at >= sinks.max_voltage) & sinks.curtailable[:, None])

    def _drawn(self, at: Floats) -> Floats:
        sinks = self._circuit.sinks
        return sinks.drawn(at) + self._leak(at) * np.maximum(at - sinks.max_voltage, 0)

    def _linearised(self, at: Floats, ideal: bool) -> tuple[Floats, Floats]:
        """Each sink as slope·v + rest."""
        sinks = self._circuit.sinks
        if not ideal:
            slope = np.maximum(np.maximum(sinks.chord(at), sinks.slope(at)), self._leak(at))
            rest = self._drawn(at) - slope * at
        elif sinks.curtails:
            above = np.maximum(at, sinks.min_voltage * (1 + 1e-12))
            generator = self._generator[:, None]
            slope = np.where(generator, sinks.slope(above) + self._leak(at), -sinks.power / at**2)
            drawn = np.where(generator, self._drawn(above), sinks.current + sinks.power / at)
            rest = drawn - slope * at
        else:
            slope, rest = -sinks.power / at**2, sinks.current + 2 * sinks.power / at
        return slope * self._active, rest * self._active

    def _solve(self, tangents: Floats, slope: Floats, rest: Floats) -> tuple[Floats, bool]:
        """Return the solution, and whether it is on the high-voltage side of any fold."""
        circuit, layout, (gain, offset) = self._circuit, self._layout, tangents
        shunt, fed = (
            circuit.shunt + circuit.sink_sum @ slope[:, 0],
            -(circuit.sink_sum @ rest[:, 0]),
        )
        floating = self._by_island(np.abs(shunt) + layout.dgu_sum @ (1 - gain)) == 0
        if adrift := floating.any():  # One siemens holds such an island at the level of its charge.
            held = floating & (circuit.islands == np.arange(layout.size))
            charge = self._by_island(self._capacitance * self._present) * ~self._draws
            level = charge / np.maximum(self._by_island(self._capacitance), 1e-300)
            shunt, fed = shunt + held, fed + held * level
        signs, count = self._signs, len(gain)
        # A DGU's row is (1 − a) v + a·WAVE_RESISTANCE·i = b.
        couplings = [signs, -signs[:-count], 1 - gain]
        values = np.concatenate([shunt, self._lines, WAVE_RESISTANCE * gain, *couplings])
        right = np.zeros((layout.size + len(self._lines) + count, 2))
        right[: layout.size, 0], right[-count:, 0], right[: layout.size, 1] = fed, offset, 1.0
        x, response = self._pattern.factorise(values)(right).T
        if adrift:  # What that siemens carries would charge or drain the island without end.
            surplus = self._by_island(held * (x[: layout.size] - level))
            away = np.sign(surplus) * (np.abs(surplus) > 1e-9 * self._scale)
            x[: layout.size] += 10 * _ENDLESS * self._scale.max() * away
        # There, and only there, a current fed in anywhere raises every voltage.
        return x, bool(response[: layout.size].min() > -1e-9)

    def _refuse_endless(self, x: Floats) -> None:
        voltages = x[: self._layout.size]
        if voltages.max() > _ENDLESS * self._scale.max():
            endless = voltages > voltages.max() / 2
            buses = self._circuit.sinks.bus[self._generator]
            bus = buses[endless[buses]][0] if endless[buses].any() else endless.argmax()
            raise NoEquilibriumError(
                f"{self._layout.buses[bus]}: the generation there has no DGU or resistive load "
                "to feed, so its voltage rises without end; connect one, or give it a max_voltage"
            )

    def refuse_lossless_loops(self) -> None:
        """A loop without any resistance has no defined steady current."""
        circuit, layout, curves = self._circuit, self._layout, self._curves
        stiff = curves.tangents(self._from_above()[0])[0] == 0
        branches = [
            (layout.lines[k].name, "resistance", int(layout.from_bus[k]), int(layout.to_bus[k]))
            for k in np.flatnonzero(circuit.closed & (layout.resistance == 0)).tolist()
        ] + [
            (curves.names[k], "virtual_resistance", int(layout.dgu_bus[k]), -1)
            for k in np.flatnonzero(stiff).tolist()
        ]
        joined = UnionFind()
        for name, key, first, second in branches:
            if joined[first] == joined[second]:
                raise NoEquilibriumError(
                    f"{name}: {key} = 0 closes a loop without resistance at {layout.buses[first]}, "
                    "so its steady current is undefined; give it a value above 0"
                )
            joined.union(first, second)


def _shortfall(circuit: Circuit, x: Floats) -> str | None:
    sinks, layout = circuit.sinks, circuit.layout
    level = x[sinks.bus] / sinks.min_voltage[:, 0]
    demand = (sinks.power + sinks.current * sinks.min_voltage)[:, 0]
    short = np.flatnonzero((demand > 0) & (level < 1) & (np.abs(level) > 1e-9))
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
