"""Checks stability during a run, and tells the stepping where a disturbance leads."""

from __future__ import annotations

import numpy as np

from mosaik_passive_dc.dynamics.exchange.collocation import NODES
from mosaik_passive_dc.dynamics.exchange.messages import Disturbance, Terminals, pack
from mosaik_passive_dc.dynamics.exchange.notes import Notes
from mosaik_passive_dc.dynamics.exchange.traces import StepTrace
from mosaik_passive_dc.dynamics.network.network import Network
from mosaik_passive_dc.dynamics.network.stepping.disturbances import NextOperatingPoint
from mosaik_passive_dc.nodal.circuit import Circuit
from mosaik_passive_dc.nodal.linear import totals
from mosaik_passive_dc.verdict.check import StabilityCheck
from mosaik_passive_dc.verdict.flow.equilibrium import Equilibrium
from mosaik_passive_dc.verdict.transient.bound import ModalForms, TransientBound

#: An island below this part of its voltage level is dead.
_DEAD = 1e-3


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
        self._network, self._check, self._notes = network, check, notes
        self._forms = ModalForms(skipping) if skipping else None
        #: The steady start, with what it was found for. It need not be found again.
        self._start: tuple[Circuit, list[Terminals], Equilibrium] | None = None
        if steady is not None and (steady.point.state == network.state).all():
            self._start = network.circuit, list(network.ports.terminals), steady

    def examine(self, disturbance: Disturbance) -> NextOperatingPoint | None:
        """Check the new equilibrium. Return None if an input has changed too little for that."""
        network, is_event = self._network, disturbance == "event"
        circuit, ports = network.circuit, network.ports
        if not (is_event or self._forms):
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
        if is_event and not self._keeps_overshoot():
            voltages = pack(point.state[: circuit.layout.size])
            self._notes.append({"kind": "target", "tick": network.now, "voltages": voltages})
        if is_event and not len(circuit.sinks.loads) and not finding.limited.any():
            storage = np.append(circuit.layout.capacitance, circuit.layout.inductance)
            cost = float(storage @ (network.state - point.state) ** 2) / 2
            self._notes.append({"kind": "cost", "tick": network.now, "cost": cost})
            target = target._replace(cost_wanted=True)
        if self._forms and target.stable and not is_event:
            bound = TransientBound(network, finding, self._check.curves, self._forms)
            target = target._replace(transient=bound)
        return self._with_rising_islands(target, finding.equilibrium)

    def _take_start(self) -> Equilibrium | None:
        """The first time, the steady start, unless events at time 0 have changed the grid."""
        if self._start is None:
            return None
        (circuit, terminals, steady), self._start = self._start, None
        unchanged = circuit is self._network.circuit and terminals == self._network.ports.terminals
        return steady if unchanged else None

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
        # Each island grows at the rate of its negative conductance over its capacitance.
        farads = totals(circuit.islands, network.capacitance, layout.size)
        siemens = totals(circuit.islands, circuit.incremental(voltages[:, None])[:, 0], layout.size)
        rising &= siemens[circuit.islands] < 0
        if not rising.any():
            return target
        islands = circuit.islands[rising & layout.stores]
        if len(islands):
            text = (
                f"At t = {network.time:g} s generation raises the dead island of "
                f"{layout.buses[islands[0]]}. How soon depends on the trace of charge that is left."
            )
            self._notes.warn("rising", islands[0], text)
        growth = float((-siemens[islands] / farads[islands]).max(initial=0))
        return target._replace(rising=rising, growth=growth)

    def check_step(self, step: StepTrace) -> None:
        """Check the loads' passivity and supply along a step that stands."""
        network, length = self._network, step["end"] - step["origin"]
        circuit, states, _ = network.last
        if len(circuit.sinks.loads):
            accurate = slice(-1, None) if step["skipped"] else slice(None)
            # What a step of one tick shows is dated at its origin, where the cause is.
            ticks = step["origin"] + NODES[accurate] * (length if length > 1 else 0)
            voltages = states[: network.layout.size, accurate]
            self._check.check_loads(circuit, network.clock.seconds(ticks), voltages)
            self._check.check_collapse(network.layout, network.time, network.voltages)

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
