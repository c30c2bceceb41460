"""Checks stability during a run, and tells the stepping where a disturbance leads."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mosaik_passive_dc.arrays import Complexes, Floats
from mosaik_passive_dc.control.frequency.impedance import Impedance
from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.collocation import NODES
from mosaik_passive_dc.dynamics.exchange.messages import Disturbance, pack
from mosaik_passive_dc.dynamics.exchange.notes import Notes
from mosaik_passive_dc.dynamics.exchange.traces import StepTrace
from mosaik_passive_dc.dynamics.network.network import Network
from mosaik_passive_dc.dynamics.network.stepping.disturbances import NextOperatingPoint
from mosaik_passive_dc.nodal.linear import totals
from mosaik_passive_dc.verdict.check import Finding, StabilityCheck
from mosaik_passive_dc.verdict.equilibrium import Equilibrium

#: An island below this part of its voltage level is dead.
_DEAD = 1e-3
#: Modes that decay by this many time constants in a step are not computed again for other loads.
_LONG_GONE = 1000
_KEPT = 16


class StabilityMonitor:
    """`skipping` is the longest step in s if transients may be skipped, and else None."""

    def __init__(
        self,
        network: Network,
        check: StabilityCheck,
        steady: Equilibrium | None,
        skipping: float | None,
        clock: Clock,
        notes: Notes,
    ) -> None:
        self._network, self._check, self._skipping = network, check, skipping
        self._clock, self._notes = clock, notes
        undisturbed = steady is not None and (steady.point.state == network.state).all()
        self._start = (
            (network.circuit, list(network.ports.terminals), steady) if undisturbed else None
        )
        self._modes: dict[object, tuple[Complexes, bool]] = {}
        #: At the last stable equilibrium: the DGUs' models, and their conductances at rest.
        self._models: Sequence[Impedance] = ()
        self._stiffness: Floats = np.zeros(len(network.dgu_currents))

    def examine(self, disturbance: Disturbance) -> NextOperatingPoint | None:
        """Judge the new equilibrium. Return None if an input has changed too little for that."""
        network, check, is_event = self._network, self._check, disturbance == "event"
        circuit, ports = network.circuit, network.ports
        if not (is_event or self._skipping):
            harmless = ports.passive and not ports.limited and not len(circuit.sinks.loads)
            if harmless or not check.has_drifted(circuit):
                return None
        start, self._start, known = self._start, None, None
        if start and start[0] is circuit and start[1] == ports.terminals:
            known = start[2]
        finding = check.examine(
            circuit, network.time, network.voltages, is_event=is_event, known=known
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
            target = self._with_shift(target, finding)
            if unique:
                modes, partial = self._find_modes(finding, self._skipping)
                target = target._replace(modes=modes, modes_incomplete=partial)
        return self._with_growth(target, finding.equilibrium)

    def _with_shift(self, target: NextOperatingPoint, finding: Finding) -> NextOperatingPoint:
        network, point = self._network, finding.equilibrium.point
        if finding.impedances == self._models and not network.ports.provisional:
            return target
        gain = self._check.curves.tangents(point.waves(network.circuit))[0]
        before, self._stiffness = self._stiffness, (1 - gain) / np.maximum(gain, 1e-9)
        self._models, released = finding.impedances, self._stiffness > 2 * np.abs(before)
        # Until a DGU leaves its limit, what it will then take over charges the capacitors.
        taken_over = np.abs(point.dgu_currents - network.dgu_currents)[released].min(initial=np.inf)
        moves = np.abs(point.state[: network.layout.size] - network.voltages)
        drift = float(self._check.equilibria.capacitance @ moves / max(taken_over, 1e-30))
        return target._replace(regime_changes=True, drift_time=drift)

    def _keeps_overshoot(self) -> bool:
        """Whether an island has sources but nothing that draws, and so keeps any overshoot."""
        circuit, layout, curves = self._network.circuit, self._network.layout, self._check.curves
        sinks, loaded = circuit.sinks, circuit.shunt > 0
        loaded[layout.dgu_bus[curves.absorbing]] = True
        loaded[sinks.bus[np.maximum(sinks.current, sinks.power)[:, 0] > 0]] = True
        drawing = np.zeros(layout.size, dtype=bool)
        drawing[circuit.islands[loaded]] = True
        sources = np.append(layout.dgu_bus[curves.delivering], sinks.bus)
        return not drawing[circuit.islands[sources]].all()

    def _with_growth(self, target: NextOperatingPoint, at: Equilibrium) -> NextOperatingPoint:
        if not at.generating.any():
            return target
        circuit, layout, voltages = (
            self._network.circuit,
            self._network.layout,
            self._network.voltages,
        )
        dead = _DEAD * layout.nominal
        waking = at.generating & (np.abs(voltages) < dead) & (at.point.state[: layout.size] > dead)
        if not waking.any():
            return target
        stores = totals(circuit.islands, self._check.equilibria.capacitance, layout.size)
        gains = -totals(circuit.islands, circuit.incremental(voltages[:, None])[:, 0], layout.size)
        here = circuit.islands[waking & layout.stores]
        if len(here):
            text = (
                f"At t = {self._network.time:g} s generation raises the dead island of "
                f"{layout.buses[here[0]]}. How soon depends on the trace of charge that is left."
            )
            self._notes.warn("waking", here[0], text)
        return target._replace(
            rising=waking, growth=float((gains[here] / stores[here]).max(initial=0))
        )

    def _find_modes(self, finding: Finding, step: float) -> tuple[Complexes, bool]:
        """The modes, and whether some are missing."""
        circuit, layout = self._network.circuit, self._network.layout
        regime = circuit.closed.tobytes(), finding.impedances
        if regime in self._modes:
            return self._modes[regime]
        voltages = finding.equilibrium.point.state[: layout.size]
        modes = self._check.stability.modes(circuit, voltages, finding.impedances)
        partial = modes is None
        if modes is None:  # Too many: the DGUs' own, and the least that a line's ringing decays.
            coils = circuit.closed & (layout.inductance > 0)
            decay = (layout.resistance[coils] / layout.inductance[coils]).min(initial=1e12) / 2
            poles = [model.poles for model in set(finding.impedances)]
            modes = np.unique(np.concatenate([*poles, [-decay + 1e12j]]))
        if len(self._modes) > _KEPT:
            self._modes.clear()
        if (modes.real * step < -_LONG_GONE).all():
            self._modes[regime] = modes, partial
        return modes, partial

    def watch(self, step: StepTrace) -> None:
        """Check the loads' passivity along a step that stands."""
        network = self._network
        # The start is checked with the first tick, when its equilibrium has been judged.
        if len(network.stage_circuit.sinks.loads) and (length := step["end"] - step["origin"]):
            first = -1 if step["skipped"] else 0
            ticks = step["origin"] + NODES[first:] * length * (length > 1)
            voltages = network.stages[: network.layout.size, first:]
            self._check.check_loads(network.stage_circuit, self._clock.seconds(ticks), voltages)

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
        self._check.conclude(network.stage_circuit, network.voltages, network.now)
