"""Checks equilibria and keeps the certificate in step, for `design` and for a run alike."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.control.frequency.impedance import Impedance
from mosaik_passive_dc.dynamics.exchange.notes import Level, Notes, Unsupplied
from mosaik_passive_dc.dynamics.network.ports import Ports
from mosaik_passive_dc.dynamics.network.start import Point
from mosaik_passive_dc.dynamics.network.stepping.diagnostics import bare_load_text
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.nodal.circuit import Circuit, Layout
from mosaik_passive_dc.verdict import supply
from mosaik_passive_dc.verdict.equilibrium import Equilibria, Equilibrium
from mosaik_passive_dc.verdict.modes import Mode
from mosaik_passive_dc.verdict.source_curves import NoEquilibriumError, SourceCurves
from mosaik_passive_dc.verdict.stability import LEVELS, Stability


class Finding(NamedTuple):
    """An equilibrium, and what is known of it."""

    equilibrium: Equilibrium
    level: Level
    impedances: Sequence[Impedance]
    #: Whether a limit holds each DGU there.
    limited: Bools


class StabilityCheck:
    """Adds its findings to `notes`."""

    def __init__(self, layout: Layout, ports: Ports, notes: Notes) -> None:
        self._ports, self._notes = ports, notes
        self.curves = SourceCurves(ports)
        self.equilibria, self.stability = Equilibria(layout, self.curves), Stability()
        #: The weakest evidence so far, and the finding at the latest equilibrium.
        self.level: Level = "passive"
        self.latest: Finding | None = None
        self._ever_joined = np.zeros(layout.size, dtype=bool)
        self._examined: tuple[Circuit, Floats] | None = None

    def operating_point(self, circuit: Circuit) -> Equilibrium:
        """The steady start, or an InputError that says why there is none."""
        try:
            steady = self.equilibria.find(circuit)
        except NoEquilibriumError as error:
            raise InputError(f"At t = 0 s, {error}.") from None
        if steady.shortfall:
            raise InputError(
                f"{steady.shortfall}{self._held(circuit, steady.point)}, or set "
                'start = "zero" to run it as it is.'
            )
        return steady

    def _held(self, circuit: Circuit, at: Point) -> str:
        limited = self.curves.impedances(at.waves(circuit))[1] & self.curves.delivering
        names = [self.curves.names[k] for k in np.flatnonzero(limited)[:3]]
        return f", or raise max_current or source_voltage of {', '.join(names)}" if names else ""

    def has_drifted(self, circuit: Circuit) -> bool:
        """Whether inputs have moved a load, setpoint or limit by 1 % since the last equilibrium."""
        if self._examined is None:
            return True
        self.curves.refresh()
        old, settings = self._examined
        pairs = [
            (getattr(old, k), getattr(circuit, k)) for k in ("conductance", "current", "power")
        ]
        return any(
            new is not was and not np.allclose(new, was, rtol=0.01, atol=0)
            for was, new in [*pairs, (settings, self.curves.settings)]
        )

    def examine(
        self,
        circuit: Circuit,
        time: float,
        voltages: Floats | None,
        *,
        is_event: bool,
        known: Equilibrium | None = None,
    ) -> Finding | None:
        """Find where the grid goes from `voltages`, unless that is `known`, and check it there."""
        previous, self.latest, layout = self.latest, None, circuit.layout
        if is_event:
            self._ever_joined |= np.isin(circuit.islands, circuit.islands[layout.dgu_bus])
        near = previous.equilibrium.point if previous and not is_event else None
        try:
            at = known or self.equilibria.find(circuit, voltages, near)
        except NoEquilibriumError as error:
            text = f"From t = {time:g} s there is no equilibrium. {error}."
            self._notes.warn("equilibrium", str(error), text, certified=False)
            self._weaken("unknown")
            return None
        self._examined = circuit, self.curves.settings
        models, limited = self.curves.impedances(at.point.waves(circuit))
        impedances = tuple(model for model in models if model)
        if len(impedances) < len(models):  # Another simulator decides where it goes.
            self._weaken("unknown")
            return None
        if at.shortfall:
            text = f"From t = {time:g} s, {at.shortfall}{self._held(circuit, at.point)}."
            self._notes.warn("shortfall", at.shortfall.partition(" = ")[0], text, certified=False)
        there = at.point.state[: layout.size]
        passive = self._ports.passive and not limited.any()
        if len(circuit.sinks.loads) and (passive or len(circuit.bare)):
            active = circuit.incremental(there[:, None])[:, 0] < 0
            passive &= not active.any()
            for k in circuit.bare[active[circuit.sinks.bus[circuit.bare]]].tolist():
                text = f"From t = {time:g} s, {bare_load_text(circuit, k)}."
                self._notes.warn("bare", circuit.sinks.loads[k], text, certified=False)
        level, mode = self.stability.assess(
            circuit,
            there,
            self.curves.names,
            impedances,
            passive=passive,
            collapsed=bool(at.shortfall),
            headroom=lambda: self.curves.headroom(there[layout.dgu_bus], at.point.dgu_currents),
        )
        if mode is not None and (is_event or not previous or previous.level != "unstable"):
            self._warn_unstable(layout, mode, time)
        elif level == "unknown":
            text = (
                f"At t = {time:g} s a search found no growing mode, but the grid is too large "
                "to compute all of them."
            )
            self._notes.warn("search", None, text)
        self._weaken(level)
        self.latest = Finding(at, level, impedances, limited)
        return self.latest

    def _warn_unstable(self, layout: Layout, mode: Mode, time: float) -> None:
        swing = f" ± {abs(mode.eigenvalue.imag):.4g}j"
        swing *= abs(mode.eigenvalue.imag) > 1e-6 * abs(mode.eigenvalue)
        text = (
            f"From t = {time:g} s the equilibrium is unstable: the mode "
            f"{mode.eigenvalue.real:.4g}{swing} 1/s grows, most at {layout.buses[mode.bus]}. Long "
            "steps can damp it, so a smooth trace is no evidence of stability."
        )
        self._notes.warn("unstable", time, text, certified=False)

    def _weaken(self, level: Level) -> None:
        if LEVELS.index(level) > LEVELS.index(self.level):
            self.level = level
            # Such a run may not reach its end, where the windows are otherwise worked out.
            self._note_stability(level in ("unknown", "unstable"))

    def _note_stability(self, with_windows: bool) -> None:
        windows = self.stability.report() if with_windows else None
        self._notes.append({"kind": "stability", "level": self.level, "windows": windows})

    def check_loads(self, circuit: Circuit, times: Floats, voltages: Floats) -> None:
        """Warn of buses whose loads, taken together, are not passive at these voltages."""
        layout, sinks, notes = circuit.layout, circuit.sinks, self._notes
        if not len(sinks.loads) or not notes.would_warn("passivity"):
            return
        active = circuit.incremental(voltages) < 0
        covered = (
            self.latest and self.latest.level == "window" and not self.latest.equilibrium.shortfall
        )
        solace = "; its equilibrium is stable by the windows" if covered else ""
        for bus in np.flatnonzero(active.any(axis=1)).tolist():
            if not notes.would_warn("passivity", bus):
                continue
            stage = int(active[bus].argmax())
            voltage, here = voltages[bus, stage], np.flatnonzero(sinks.bus == bus)
            k = here[sinks.slope(voltages[sinks.bus, stage, None])[here, 0].argmin()]
            if voltage > sinks.min_voltage[k, 0]:
                cause = (
                    f"power = {sinks.power[k, 0]:g} W is beyond the passivity condition P < G·V² "
                    f"= {circuit.shunt[bus] * voltage**2:.4g} W"
                )
            else:
                cause = "generation below min_voltage is a negative resistor and not passive"
            text = (
                f"{layout.load_name(sinks.loads[k])}, from t = {times[stage]:g} s: {cause} at "
                f"{layout.buses[bus]}, so the grid is not certified{solace}."
            )
            notes.warn("passivity", bus, text, certified=False)

    def unsupplied(self, circuit: Circuit, voltages: Floats) -> list[Unsupplied]:
        """The loads that are without their supply now."""
        return list(supply.unsupplied(circuit, self.curves, voltages, self._ever_joined).values())

    def conclude(self, circuit: Circuit, voltages: Floats, tick: int) -> None:
        """Name the loads that end without their supply, and give the final evidence."""
        layout = circuit.layout
        found = supply.unsupplied(circuit, self.curves, voltages, self._ever_joined)
        for k, load in found.items():
            if not self._notes.would_warn("supply"):
                break
            missed = None
            if load["state"] != "collapsed":
                text = supply.cut_off_text(circuit, self.curves, k, load)
            else:
                if self.latest:
                    there = float(self.latest.equilibrium.point.state[layout.load_bus[k]])
                    missed = there if there >= layout.min_voltage[k] else None
                text = supply.collapsed_text(load, layout.min_voltage[k], missed)
            self._notes.warn("supply", k, text, certified=missed is None)
        loads = list(found.values())
        self._notes.append({"kind": "supply", "tick": tick, "loads": loads, "final": True})
        self._note_stability(True)
