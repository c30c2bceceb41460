"""Keeps the certificate in step with the run, and says when a smooth trace proves nothing."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.dynamics.exchange.messages import Note, Terminal, warning
from mosaik_passive_dc.dynamics.network.circuit import Circuit
from mosaik_passive_dc.verdict.equilibrium import Equilibrium, NoEquilibriumError
from mosaik_passive_dc.verdict.stability import Linearisation

_MAX_OF_A_KIND = 10


class Watchdog:
    """Adds warnings to `notes`: each once, and only so many of a kind."""

    def __init__(self, notes: list[Note]) -> None:
        self._notes = notes
        self._said: dict[str, set[object]] = {}
        self._checked: tuple[Circuit, Floats] | None = None
        self._unstable = False

    def warn(self, kind: str, about: object, text: str, *, certified: bool = True) -> None:
        """Warn, unless there has been a warning of this kind about the same thing."""
        said = self._said.setdefault(kind, set())
        if about not in said and len(said) < _MAX_OF_A_KIND:
            said.add(about)
            last = " Further warnings of this kind are left out." * (len(said) == _MAX_OF_A_KIND)
            self._notes.append(warning(text + last, certified=certified))

    def check_loads(self, circuit: Circuit, times: Sequence[float], voltages: Floats) -> None:
        """Warn of buses whose loads, taken together, are not passive at these voltages."""
        said = self._said.get("passivity", set())
        if len(said) == _MAX_OF_A_KIND or not len(circuit.sinks.loads):
            return
        layout, sinks = circuit.layout, circuit.sinks
        active = circuit.incremental(voltages) < 0
        for bus in set(np.flatnonzero(active.any(axis=1)).tolist()) - said:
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
                f"{layout.buses[bus]}, so the grid is not certified."
            )
            self.warn("passivity", bus, text, certified=False)
            if len(self._said["passivity"]) == _MAX_OF_A_KIND:
                break

    def no_equilibrium(self, time: float, error: NoEquilibriumError) -> None:
        """Warn that the grid has nowhere to settle."""
        text = f"From t = {time:g} s there is no equilibrium. {error}."
        self.warn("equilibrium", str(error), text, certified=False)

    def has_drifted(self, circuit: Circuit, terminals: Sequence[Terminal]) -> bool:
        """Whether other simulators have moved a load or setpoint by 1 % since the last check."""
        if self._checked is None:
            return True
        old, voltages = self._checked
        pairs = [
            (getattr(old, key), getattr(circuit, key))
            for key in ("conductance", "current", "power")
        ]
        pairs.append((voltages, np.array([terminal["voltage"] for terminal in terminals])))
        return any((np.abs(new - was) > 0.01 * np.abs(was)).any() for was, new in pairs)

    def check_equilibrium(
        self,
        circuit: Circuit,
        terminals: Sequence[Terminal],
        at: Equilibrium,
        time: float,
        *,
        is_event: bool,
    ) -> None:
        """Where passivity does not guarantee the stability of an equilibrium, test it."""
        self._checked = circuit, np.array([terminal["voltage"] for terminal in terminals])
        if at.shortfall:
            text = f"From t = {time:g} s, {at.shortfall}."
            self.warn("shortfall", at.shortfall.partition(" = ")[0], text, certified=False)
        was_unstable, self._unstable = self._unstable, False
        loads_passive = (circuit.incremental(at.state[: circuit.layout.size, None]) >= 0).all()
        if loads_passive and all(terminal["passive"] for terminal in terminals):
            return
        linearisation = Linearisation(circuit, terminals, at)
        mode = linearisation.fastest_growth()
        self._unstable = mode is not None
        if mode is not None and (is_event or not was_unstable):
            swing = f" ± {abs(mode.eigenvalue.imag):.4g}j"
            swing *= abs(mode.eigenvalue.imag) > 1e-6 * abs(mode.eigenvalue)
            text = (
                f"From t = {time:g} s the equilibrium is unstable: the mode "
                f"{mode.eigenvalue.real:.4g}{swing} 1/s grows, most at "
                f"{circuit.layout.buses[mode.bus]}. Long steps can damp it, so a smooth trace is "
                "no evidence of stability."
            )
            self.warn("unstable", time, text, certified=False)
        elif mode is None and not linearisation.exhaustive:
            text = (
                f"At t = {time:g} s a search found no growing mode, but the grid is too large "
                "to compute all of them."
            )
            self.warn("search", None, text)
