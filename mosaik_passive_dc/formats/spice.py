"""Writes the closed-loop grid with its events as a netlist for ngspice."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from mosaik_passive_dc.control.dgu import design_grid
from mosaik_passive_dc.model.columns import select
from mosaik_passive_dc.model.refusals import refuse
from mosaik_passive_dc.model.scenario import Scenario
from mosaik_passive_dc.verdict.forecast import starting_point

TITLE = "* DC microgrid exported by mosaik-passive-dc"
#: An event's duration, and an opened line's time constant, relative to ngspice's longest step.
#: Its sources must be continuous, and it aborts at steps below 1e-11 of the longest.
_EDGE, _QUENCH = 1e-7, 2e-7
#: With the default tolerances the paper's grid comes out a volt off. trtol tightens the step
#: control alone; a lower reltol makes ngspice abort at a switch.
_OPTIONS = "reltol=1e-6 trtol=0.03 abstol=1e-6 chgtol=1e-6 method=gear"
_SAFE = re.compile(r"[a-z][a-z0-9]{0,30}")
_TAKEN = {"gnd", "time", "temper", "hertz", "pi", "e", "all", "alli", "allv"}


def netlist(scenario: Scenario) -> str:
    """The netlist. Raises InputError for what it cannot express."""
    problems = [
        f"{event.target}: the control_cost event at t = {event.time:g} s cannot be exported, "
        "because it resets the integrator; set control_cost on the DGU instead"
        for event in scenario.events
        if event.control_cost is not None
    ]
    if scenario.secondary:
        problems.append(
            "secondary: sampled control and its links cannot be exported; remove the table"
        )
    refuse(problems)
    return "\n".join(_Netlist(scenario).lines()) + "\n"


def _comment(*parts: str) -> str:
    # JSON escapes leave one line of printable ASCII, so a name cannot become a command.
    return "* " + " ".join([parts[0], *(json.dumps(part) for part in parts[1:])])


class _Netlist:
    """Element and inner node names are made of numbers; users' names stand in comments."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        #: s: ngspice's longest step, for a run that is not shorter.
        self._longest = max(0.01, scenario.simulation.duration / 1e5)
        self._designs, self._start = design_grid(scenario), starting_point(scenario)
        self._voltage = self._start.voltages
        self._node = {
            bus: bus if _SAFE.fullmatch(bus) and bus not in _TAKEN else f"bus_{k}"
            for k, bus in enumerate(scenario.buses, 1)
        }
        self._steps: dict[tuple[str, str], dict[float, Any]] = {}
        for event in scenario.timeline:
            for key, value in event.changes.items():
                self._steps.setdefault((event.target, key), {})[event.time] = value

    def lines(self) -> Iterator[str]:
        """All lines of the file."""
        simulation = self._scenario.simulation
        yield from (TITLE, "* Run it with: ngspice -b FILE")
        for bus, node in self._node.items():
            yield _comment(f"node {node} is bus", bus)
        yield from self._dgus()
        yield from self._loads()
        yield from self._lines()
        stores = {
            each.bus for each in (*self._scenario.dgus, *self._scenario.loads) if each.capacitance
        }
        for k, node in (
            (k, n) for k, (bus, n) in enumerate(self._node.items()) if bus not in stores
        ):
            yield f"Rfloat{k} {node} 0 1e9"  # Defines the voltage when the bus is cut off.
        for bus, node in self._node.items():
            yield f".ic v({node})={self._voltage[bus]!r}"
        columns = {f"{bus}.V[V]": node for bus, node in self._node.items()}
        printed = [columns[name] for name in select(simulation.record, columns)] or list(
            columns.values()
        )
        yield f".options {_OPTIONS}"
        # ngspice takes its first step from the first number, and its longest from the last.
        longest = min(self._longest, simulation.duration / 50)
        yield f".tran 1e-7 {simulation.duration!r} 0 {longest!r} uic"
        yield f".width out={min(40 + 22 * len(printed), 1200)}"
        for first in range(0, len(printed), 50):
            yield ".print tran " + " ".join(f"v({node})" for node in printed[first : first + 50])
        yield from (".control", "set numdgt=11", ".endc", ".end")

    def _value(self, element: Any, key: str, node: str, out: list[str]) -> str | None:
        """An expression for a parameter; None if it is always 0. Sources are added to `out`."""
        value = float(getattr(element, key))
        if (element.name, key) not in self._steps:
            return f"({value!r})" if value else None
        points = {0.0: value}
        for time, new in self._steps[element.name, key].items():
            time = max(time, *points)
            points.setdefault(time, value)
            points[time + _EDGE * self._longest] = value = float(new)
        out += [f"V{node} {node} 0 PWL(", *(f"+ {t!r} {v!r}" for t, v in points.items()), "+ )"]
        return f"v({node})"

    def _dgus(self) -> Iterable[str]:
        out: list[str] = []
        for k, dgu in enumerate(self._scenario.dgus, 1):
            current, _, zeta = self._start.dgus[dgu.name][:3].tolist()
            k_i, k_v, k_zeta = self._designs[dgu.name].gains[0].tolist()
            n, volts = f"d{k}_", self._voltage[dgu.bus]
            out.append(_comment(f"DGU {k} is", dgu.name))
            setpoint = self._value(dgu, "setpoint", f"{n}set", out) or "0"
            # The node "w" holds k_ζ·ζ, which is in volts like u.
            applied = command = f"(({k_i!r})*i(V{n}i)+({k_v!r})*v({n}v)+v({n}w))"
            rate = f"({k_zeta!r})*(v({n}v)-{setpoint}+{dgu.virtual_resistance!r}*i(V{n}o))"
            if dgu.source_voltage:
                applied = f"min(max({command},0),{dgu.source_voltage!r})"
                rate += f"+({applied}-{command})/{(dgu.inductance * dgu.capacitance) ** 0.5!r}"
            out += [
                f"B{n}u {n}u 0 V={applied}",
                _resistor(f"{n}r", f"{n}u", f"{n}a", dgu.resistance),
                f"L{n}l {n}a {n}b {dgu.inductance!r} ic={current!r}",
                f"V{n}i {n}b {n}v 0",
                f"C{n}c {n}v 0 {dgu.capacitance!r} ic={volts!r}",
                *([f"R{n}g {n}v 0 {1 / dgu.conductance!r}"] if dgu.conductance else []),
                f"V{n}o {n}v {self._node[dgu.bus]} 0",
                f"B{n}w 0 {n}w I=1e-3*({rate})",
                f"C{n}w {n}w 0 1e-3 ic={k_zeta * zeta!r}",
            ]
        return out

    def _loads(self) -> Iterable[str]:
        out: list[str] = []
        for k, load in enumerate(self._scenario.loads, 1):
            n, node = f"l{k}_", self._node[load.bus]
            out.append(_comment(f"load {k} is", load.name))
            if load.capacitance:
                out.append(f"C{n}c {node} 0 {load.capacitance!r} ic={self._voltage[load.bus]!r}")
            held = f"max(v({node}),{self._start.min_voltages[load.name]!r})"
            parts = [
                value + divisor
                for key, divisor in (
                    ("conductance", ""),
                    ("current", f"/{held}"),
                    ("power", f"/{held}/{held}"),
                )
                if (value := self._value(load, key, n + key[0:3], out))
            ]
            if parts == [f"({load.conductance!r})"]:
                out.append(f"R{n}g {node} 0 {1 / load.conductance!r}")
            elif parts:
                out.append(f"B{n}i {node} 0 I=v({node})*({'+'.join(parts)})")
        return out

    def _lines(self) -> Iterable[str]:
        out: list[str] = []
        for k, line in enumerate(self._scenario.lines, 1):
            n, first, second = f"w{k}_", self._node[line.from_bus], self._node[line.to_bus]
            out.append(_comment(f"line {k} is", line.name))
            closed = self._value(line, "closed", f"{n}on", out)
            if closed is None:
                continue
            switched, across = closed.startswith("v("), f"v({first},{second})"
            if not line.inductance:
                conducting = f"B{n}r {first} {second} I={closed}*{across}/{line.resistance!r}"
                out.append(
                    conducting if switched else _resistor(f"{n}r", first, second, line.resistance)
                )
                continue
            if switched:  # Open, the breaker takes the whole voltage and quenches the current.
                quench = f"{line.inductance / (_QUENCH * self._longest)!r}*i(V{n}i)"
                out.append(f"B{n}s {first} {n}a V=(1-{closed})*({across}+{quench})")
                out.append(f"V{n}i {n}a {n}b 0")
                first = f"{n}b"
            current = self._start.line_currents[line.name]
            out.append(_resistor(f"{n}r", first, f"{n}c", line.resistance))
            out.append(f"L{n}l {n}c {second} {line.inductance!r} ic={current!r}")
        return out


def _resistor(name: str, first: str, second: str, ohms: float) -> str:
    # ngspice would silently turn 0 Ω into 1 mΩ.
    return f"R{name} {first} {second} {ohms!r}" if ohms else f"V{name} {first} {second} 0"
