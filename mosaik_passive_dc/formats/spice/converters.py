"""A DGU as a circuit: its law, the delay, the limits, and its power stage."""

from __future__ import annotations

import numpy as np

from mosaik_passive_dc.control.design import Design
from mosaik_passive_dc.control.dgu import design_grid
from mosaik_passive_dc.control.equations import buck_of, converter_of, current_bandwidth
from mosaik_passive_dc.devices import delay
from mosaik_passive_dc.devices.battery import HYSTERESIS
from mosaik_passive_dc.devices.converters.averaged import HasNetlist, SpiceNodes
from mosaik_passive_dc.formats.spice.draft import Course, Draft
from mosaik_passive_dc.formats.spice.words import comment, weighted
from mosaik_passive_dc.model.elements import DGU

#: V for a whole charge, at a battery's switches. ngspice finds their moment to 0.05 V.
_MAGNIFIED = 1e8


def write_dgus(draft: Draft) -> None:
    """Add all DGUs to a draft that already holds the loads and lines."""
    scenario = draft.scenario
    designs = design_grid(scenario)
    dgus = [_Converter(draft, k, dgu, designs[dgu.name]) for k, dgu in enumerate(scenario.dgus, 1)]
    for dgu, converter in zip(scenario.dgus, dgus, strict=True):
        draft.leaving[dgu.bus].append(f"(-{converter.fed})")
    # An ammeter beside a capacitor reads only rounding in the shortest steps, so there is none. A
    # DGU's output current is what it feeds, less its part of what charges its bus's capacitors.
    charging: dict[str, str] = {}
    for k, (dgu, converter) in enumerate(zip(scenario.dgus, dgus, strict=True), 1):
        draft.add(comment(f"DGU {k} is", dgu.name))
        if dgu.bus not in charging:
            charging[dgu.bus] = draft.named(f"d{k}_in", f"-({'+'.join(draft.leaving[dgu.bus])})")
        share = dgu.capacitance / draft.capacitance[dgu.bus]
        converter.write(weighted((1, converter.fed), (-share, charging[dgu.bus])))


class _Converter:
    """Writes one DGU. Its law and its limits are written for the buck that it equals at no load."""

    def __init__(self, draft: Draft, number: int, dgu: DGU, design: Design) -> None:
        self._draft, self._dgu, self._design = draft, dgu, design
        self._n = n = f"d{number}_"
        converter = converter_of(dgu)
        self._buck, self._ratio = buck_of(dgu), converter.current_ratio
        assert isinstance(converter, HasNetlist)
        self._converter = converter
        self._state: list[float] = draft.start.dgus[dgu.name].tolist()
        self._bus = draft.nodes[dgu.bus].inner
        self._i, self._v = f"v({n}i)", f"v({self._bus})"
        empty = f"(1-v({n}emptys))" if dgu.energy_capacity else None
        self._nodes = SpiceNodes(n, self._i, self._v, empty)
        self._through = converter.spice_bus_current(self._nodes)
        #: What it gives to its capacitor and its bus together.
        self.fed = weighted((1, self._through), (-dgu.conductance, self._v))

    def write(self, i_out: str) -> None:
        """Add its lines to the draft."""
        draft, dgu, n, v = self._draft, self._dgu, self._n, self._v
        setpoint = draft.signal(f"{n}set", draft.course(dgu, "setpoint"))
        k_i, k_v, k_zeta = self._design.gains[0].tolist()
        k_setpoint, k_out = map(float, self._design.feedforward)
        # The node "w" holds k_ζ·ζ, which is in volts like u.
        command = weighted(
            (k_i * self._ratio, self._i),
            (k_v, v),
            (1, f"v({n}w)"),
            (k_setpoint, setpoint),
            (k_out, i_out),
        )
        if dgu.sample_rate:
            command = self._delayed(command, 1 / dgu.sample_rate)
        applied = self._power_stage(self._limited(command))
        unit = self._buck.time_unit
        rise = f"({k_zeta * unit!r})*({v}-{setpoint}+{dgu.virtual_resistance!r}*{i_out})"
        if applied != command:  # Back-calculation keeps it from winding up.
            rise += f"+{applied}-{command}"
        draft.integral(f"{n}w", unit, rise, k_zeta * self._state[2])
        draft.add(f"C{n}c {self._bus} 0 {dgu.capacitance!r} ic={draft.start.voltages[dgu.bus]!r}")
        if dgu.conductance:
            draft.add(f"R{n}g {self._bus} 0 {1 / dgu.conductance!r}")

    def _delayed(self, command: str, period: float) -> str:
        """The Padé form of a hold and one period. A true delay would cap ngspice's step."""
        draft, n, time = self._draft, self._n, delay.SECOND * period
        late, inner = f"v({n}late)", f"v({n}lag)"
        rise = weighted((delay.ZERO, command), (-delay.FIRST, late), (delay.SECOND, inner))
        draft.integral(f"{n}late", time, rise, self._state[3])
        draft.integral(f"{n}lag", time, f"{command}-{late}", self._state[4])
        return late

    def _limited(self, u: str) -> str:
        """u within the current limits. A trip and a battery's ends are limits of 0."""
        draft, dgu, n = self._draft, self._dgu, self._n
        drive = self._buck.l * current_bandwidth(self._buck, dgu.current_bandwidth) * self._ratio
        # With this u the current goes to 0, and `drive` volts more take it one ampere higher.
        idle = weighted((1, self._v), (self._buck.r * self._ratio - drive, self._i))
        high, low = draft.course(dgu, "max_current"), draft.course(dgu, "min_current")
        times = np.union1d(high.times, low.times)
        low = Course(times, np.where(np.isnan(low.at(times)), -high.at(times), low.at(times)))
        for name, function, limit in (("low", "max", low), ("high", "min", high)):
            if (given := np.isfinite(limit.values)).any():
                values = np.where(given, limit.values, limit.values[given][0])
                amperes = draft.signal(f"{n}{name}", Course(limit.times, values))
                bounded = f"{function}({u},{idle}+{drive!r}*{amperes})"
                u = self._either(f"{name}on", Course(limit.times, 1.0 * given), bounded, u)
        u = self._either("on", draft.course(dgu, "enabled"), u, idle)
        if dgu.energy_capacity:
            empty = self._latch("empty", f"v({n}soc)", dgu.initial_soc)
            full = self._latch("full", f"(1-v({n}soc))", 1 - dgu.initial_soc)
            u = draft.named(f"{n}rated", u)
            u = draft.named(f"{n}able", f"{u}-{empty}*max({u}-{idle},0)-{full}*min({u}-{idle},0)")
        return u

    def _either(self, name: str, flag: Course, if_set: str, otherwise: str) -> str:
        if not len(flag.moments):
            return if_set if flag.values[0] else otherwise
        weight = self._draft.signal(self._n + name, flag)
        return self._draft.named(f"{self._n}{name}u", f"{weight}*{if_set}+(1-{weight})*{otherwise}")

    def _latch(self, name: str, reserve: str, start: float) -> str:
        """1 from when `reserve` reaches 0 until it has recovered, and otherwise 0."""
        draft, n, half = self._draft, self._n + name, _MAGNIFIED * HYSTERESIS / 2
        draft.named(f"{n}c", f"-{_MAGNIFIED!r}*{reserve}")
        draft.add(
            f"I{n} 0 {n}s 1",
            f"R{n} {n}s 0 1",
            f"S{n} {n}s 0 {n}c 0 {n}m {'OFF' if start > 0 else 'ON'}",
            f".model {n}m SW(vt={-half!r} vh={half!r} ron=1e-12 roff=1e12)",
        )
        return f"(1-v({n}s))"

    def _power_stage(self, u: str) -> str:
        """Write the switches, the inductor and the state of charge. Return the u that acts."""
        draft, dgu, n = self._draft, self._dgu, self._n
        switches = self._converter.spice_switches(self._nodes, u)
        for node, expression in switches.nodes.items():
            draft.named(node, expression)
        rise = f"{switches.source_side}-{dgu.resistance!r}*{self._i}-{switches.bus_side}"
        draft.integral(f"{n}i", dgu.inductance, rise, self._state[0])
        draft.add(f"B{n}feed 0 {self._bus} I={self._through}")
        if dgu.energy_capacity:
            rate = f"-{switches.source_side}*{self._i}/{dgu.energy_capacity!r}"
            draft.integral(f"{n}soc", 1.0, rate, dgu.initial_soc)
        return switches.applied
