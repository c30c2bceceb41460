"""Checks stability during a run, and tells the stepping where a disturbance leads."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mosaik_passive_dc.arrays import Complexes, Floats
from mosaik_passive_dc.control.frequency.impedance import Impedance
from mosaik_passive_dc.dynamics.exchange.collocation import NODES
from mosaik_passive_dc.dynamics.exchange.messages import Disturbance, Terminals, pack
from mosaik_passive_dc.dynamics.exchange.notes import Notes
from mosaik_passive_dc.dynamics.exchange.traces import StepTrace
from mosaik_passive_dc.dynamics.network.network import Network
from mosaik_passive_dc.dynamics.network.stepping.disturbances import NextOperatingPoint
from mosaik_passive_dc.nodal.circuit import Circuit
from mosaik_passive_dc.nodal.linear import totals
from mosaik_passive_dc.verdict.check import Finding, StabilityCheck
from mosaik_passive_dc.verdict.equilibrium import Equilibrium

#: An island below this part of its voltage level is dead.
_DEAD = 1e-3
#: Modes that decay by this many time constants in a step are not computed again for other loads.
_LONG_GONE = 1000
_KEPT_MODES = 16
#: A DGU has left a limit if its conductance at rest has risen by this factor.
_RELEASE = 2
#: 1/s: stands for a rate or a frequency beyond any in the grid.
_VERY_FAST = 1e12
#: Floors under the slope of a stiff source's characteristic, and under a current, in divisions.
_LEAST_SLOPE, _LEAST_CURRENT = 1e-9, 1e-30


class StabilityMonitor:
    """`skipping` is the longest step in s if transients may be skipped, and else None."""

    def __init__(
        self,
        network: Network,
        check: StabilityCheck,
        steady: Equilibrium | None,
        skipping: float | None,
        notes: Notes,
    ) -> None:
        self._network, self._check, self._skipping, self._notes = network, check, skipping, notes
        #: The steady start, with what it was found for. It need not be found again.
        self._start: tuple[Circuit, list[Terminals], Equilibrium] | None = None
        if steady is not None and (steady.point.state == network.state).all():
            self._start = network.circuit, list(network.ports.terminals), steady
        self._modes: dict[object, tuple[Complexes, bool]] = {}
        #: At the last stable equilibrium: the DGUs' models, and their conductances at rest.
        self._impedances: Sequence[Impedance] = ()
        self._conductances: Floats = np.zeros(len(network.dgu_currents))

    def examine(self, disturbance: Disturbance) -> NextOperatingPoint | None:
        """Check the new equilibrium. Return None if an input has changed too little for that."""
        network, is_event = self._network, disturbance == "event"
        circuit, ports = network.circuit, network.ports
        if not (is_event or self._skipping):
            harmless = ports.passive and not ports.limited and not len(circuit.sinks.loads)
            if harmless or not self._check.has_drifted(circuit):
                return None
        finding = self._check.examine(
            circuit, network.time, network.voltages, is_event=is_event, known=self._take_start()
        )
        if finding is None:
            return NextOperatingPoint()
        point = finding.equilibrium.point
        target = NextOperatingPoint(point, stable=finding.level not in ("unstable", "unknown"))
        unique = not self._keeps_overshoot()
        if is_event and unique:
            voltages = pack(point.state[: circuit.layout.size])
            self._notes.append({"kind": "target", "tick": network.now, "voltages": voltages})
        if is_event and not len(circuit.sinks.loads) and not finding.limited.any():
            storage = np.append(circuit.layout.capacitance, circuit.layout.inductance)
            cost = float(storage @ (network.state - point.state) ** 2) / 2
            self._notes.append({"kind": "cost", "tick": network.now, "cost": cost})
            target = target._replace(cost_wanted=True)
        if self._skipping and target.stable:
            target = self._with_regime_change(target, finding)
            if unique:
                modes, incomplete = self._find_modes(finding, self._skipping)
                target = target._replace(modes=modes, modes_incomplete=incomplete)
        return self._with_rising_islands(target, finding.equilibrium)

    def _take_start(self) -> Equilibrium | None:
        """The first time, the steady start, unless events at time 0 have changed the grid."""
        if self._start is None:
            return None
        (circuit, terminals, steady), self._start = self._start, None
        unchanged = circuit is self._network.circuit and terminals == self._network.ports.terminals
        return steady if unchanged else None

    def _with_regime_change(
        self, target: NextOperatingPoint, finding: Finding
    ) -> NextOperatingPoint:
        network, point = self._network, finding.equilibrium.point
        if finding.impedances == self._impedances and not network.ports.provisional:
            return target
        slope = self._check.curves.tangents(point.waves(network.circuit))[0]
        conductances = (1 - slope) / np.maximum(slope, _LEAST_SLOPE)
        released = conductances > _RELEASE * np.abs(self._conductances)
        self._impedances, self._conductances = finding.impedances, conductances
        # Until a DGU leaves its limit, what it will then take over charges the capacitors.
        taken_over = np.abs(point.dgu_currents - network.dgu_currents)[released].min(initial=np.inf)
        moves = np.abs(point.state[: network.layout.size] - network.voltages)
        charge = self._check.equilibria.capacitance @ moves
        drift_time = float(charge / max(taken_over, _LEAST_CURRENT))
        return target._replace(regime_changes=True, drift_time=drift_time)

    def _keeps_overshoot(self) -> bool:
        """Whether an island has sources but nothing that draws, and so keeps any overshoot."""
        circuit, layout, curves = self._network.circuit, self._network.layout, self._check.curves
        sinks, loaded = circuit.sinks, circuit.shunt > 0
        loaded[layout.dgu_bus[curves.absorbing]] = True
        loaded[sinks.bus[sinks.consumes]] = True
        drawing = np.zeros(layout.size, dtype=bool)
        drawing[circuit.islands[loaded]] = True
        sources = np.append(layout.dgu_bus[curves.delivering], sinks.bus)
        return not drawing[circuit.islands[sources]].all()

    def _with_rising_islands(
        self, target: NextOperatingPoint, at: Equilibrium
    ) -> NextOperatingPoint:
        if not at.generating.any():
            return target
        network, circuit, layout = self._network, self._network.circuit, self._network.layout
        dead, voltages = _DEAD * layout.nominal, network.voltages
        rising = at.generating & (np.abs(voltages) < dead) & (at.point.state[: layout.size] > dead)
        if not rising.any():
            return target
        # Each island grows at the rate of its negative conductance over its capacitance.
        farads = totals(circuit.islands, self._check.equilibria.capacitance, layout.size)
        siemens = totals(circuit.islands, circuit.incremental(voltages[:, None])[:, 0], layout.size)
        islands = circuit.islands[rising & layout.stores]
        if len(islands):
            text = (
                f"At t = {network.time:g} s generation raises the dead island of "
                f"{layout.buses[islands[0]]}. How soon depends on the trace of charge that is left."
            )
            self._notes.warn("rising", islands[0], text)
        growth = float((-siemens[islands] / farads[islands]).max(initial=0))
        return target._replace(rising=rising, growth=growth)

    def _find_modes(self, finding: Finding, step: float) -> tuple[Complexes, bool]:
        """The modes, and whether some are missing."""
        circuit, layout = self._network.circuit, self._network.layout
        regime = circuit.closed.tobytes(), finding.impedances
        if regime in self._modes:
            return self._modes[regime]
        voltages = finding.equilibrium.point.state[: layout.size]
        modes = self._check.stability.modes(circuit, voltages, finding.impedances)
        incomplete = modes is None
        if modes is None:  # Too many: the DGUs' own, and the least that a line's ringing decays.
            coils = layout.rl_lines.only(circuit.closed & layout.rl_lines.inductive)
            rates = 1 / coils.time_constant()
            ringing = complex(-rates.min(initial=_VERY_FAST) / 2, _VERY_FAST)
            poles = [model.poles for model in set(finding.impedances)]
            modes = np.unique(np.concatenate([*poles, [ringing]]))
        if len(self._modes) > _KEPT_MODES:
            self._modes.clear()
        if (modes.real * step < -_LONG_GONE).all():
            self._modes[regime] = modes, incomplete
        return modes, incomplete

    def check_step(self, step: StepTrace) -> None:
        """Check the loads' passivity along a step that stands."""
        network, length = self._network, step["end"] - step["origin"]
        circuit, states, _ = network.last
        if len(circuit.sinks.loads):
            accurate = slice(-1, None) if step["skipped"] else slice(None)
            # What a step of one tick shows is dated at its origin, where the cause is.
            ticks = step["origin"] + NODES[accurate] * (length if length > 1 else 0)
            voltages = states[: network.layout.size, accurate]
            self._check.check_loads(circuit, network.clock.seconds(ticks), voltages)

    def before_event(self) -> None:
        """Note which loads the last event has left without supply."""
        network = self._network
        if network.now and (loads := self._check.unsupplied(network.circuit, network.voltages)):
            self._notes.append(
                {"kind": "supply", "tick": network.now, "loads": loads, "final": False}
            )

    def conclude(self) -> None:
        """The run ends."""
        network = self._network
        self._check.curves.refresh()
        self._check.conclude(network.last.circuit, network.voltages, network.now)
