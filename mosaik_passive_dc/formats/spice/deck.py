"""The whole netlist: what it refuses, its parts, and the analysis that ngspice is to run."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mosaik_passive_dc.devices.converters.averaged import HasNetlist
from mosaik_passive_dc.devices.protection.clamps import SIDE_OF_KEY
from mosaik_passive_dc.formats.spice.converters import write_dgus
from mosaik_passive_dc.formats.spice.draft import Draft
from mosaik_passive_dc.formats.spice.network import NetworkWriter
from mosaik_passive_dc.formats.spice.words import comment
from mosaik_passive_dc.model.columns import select
from mosaik_passive_dc.model.elements import Named
from mosaik_passive_dc.model.refusals import refuse
from mosaik_passive_dc.model.scenario import Scenario, timeline_of
from mosaik_passive_dc.nodal.layout import Layout

#: Newton's method must not chase the rounding of the shortest steps, or ngspice aborts at a switch.
_OPTIONS = "abstol=1e-6 vntol=1e-2 method=gear"
#: reltol·trtol, which sets the step control. With the defaults the paper's grid is a volt off.
_ERROR = 2e-8
#: V: the level for which that error was chosen.
_REFERENCE_VOLTAGE = 48
#: Below this reltol, Newton's method fails.
_LEAST_RELTOL = 1e-6
#: The fewest steps in a run, and in one with abrupt changes. ngspice's shortest step is a fixed
#: part of its longest, so those need a shorter one.
_LEAST_STEPS = 50
_LEAST_STEPS_IF_ABRUPT = 2000
#: In edges.
_FIRST_STEP = 100
#: The voltages in one `.print` line, and the characters of a table: at most, and for each column.
_PRINTED_TOGETHER = 50
_MAX_WIDTH = 1200
_TIME_WIDTH = 40
_VOLTAGE_WIDTH = 22


def netlist(scenario: Scenario) -> str:
    """The netlist. Raises InputError for what it cannot express."""
    refuse(list(_obstacles(scenario)))
    draft = Draft(scenario)
    draft.add("* DC microgrid exported by mosaik-passive-dc", "* Run it with: ngspice -b FILE")
    for k, (bus, node) in enumerate(draft.nodes.items(), 1):
        draft.add(comment(f"node {node.shown} is bus", bus))
        if node.shown != node.inner:
            draft.add(f"Vname{k} {node.shown} {node.inner} 0")
    network = NetworkWriter(draft)
    network.write()
    write_dgus(draft)
    return "\n".join([*draft.lines, *_analysis(draft, network)]) + "\n"


def _obstacles(scenario: Scenario) -> Iterator[str]:
    tuned = {dgu.name for dgu in scenario.dgus if dgu.controller == "passive"}
    for change in timeline_of(scenario).changes("control_cost"):
        # A profile's first value is the DGU's own, and resets nothing.
        if change.target in tuned and (change.is_event or change.time > 0):
            what = f"event at t = {change.time:g} s" if change.is_event else "profile"
            yield (
                f"{change.target}: the control_cost {what} cannot be exported, because it resets "
                "the integrator; set control_cost on the DGU instead"
            )
    for dgu in scenario.dgus:
        if not issubclass(dgu.kind, HasNetlist):
            yield (
                f'{dgu.name}: converter = "{dgu.converter}" cannot be exported, because it has no '
                "circuit for ngspice; choose another converter"
            )
        if dgu.controller == "external":
            yield (
                f'{dgu.name}: controller = "external" cannot be exported, because its law is in '
                'another simulator; choose "passive" or "pi"'
            )
    yield from _switching_by_itself(scenario)
    if scenario.secondary:
        yield "secondary: sampled control and its links cannot be exported; remove the table"


def _switching_by_itself(scenario: Scenario) -> Iterator[str]:
    """ngspice finds the moment of a switch only roughly, and it has no latch that resets."""
    layout = Layout.of(scenario)
    bare = {bus for bus, stores in zip(layout.buses, layout.stores, strict=True) if not stores}
    for load in scenario.loads:
        if load.off_voltage:
            yield _refusal(load, "off_voltage", "switch the load by events")
        for key in SIDE_OF_KEY:
            if getattr(load, key) is not None and load.bus in bare:
                yield _needs_capacitance(load, key, load.bus)
    for line in scenario.lines:
        closed = np.append(line.closed, scenario.history(line.name, "closed").values)
        for key in ("trip_current", "trip_curve"):
            if getattr(line, key):
                yield _refusal(line, key, "open the line by an event at the time that a run gives")
        if line.clamp_voltage and (np.diff(closed) < 0).any():
            yield _refusal(line, "clamp_voltage", "let the breaker cut its current at once")
        if line.precharge_resistance and (np.diff(closed) > 0).any():
            yield _refusal(line, "precharge_resistance", "switch a line with that resistance")
        if line.one_way and (buses := sorted(bare & {line.from_bus, line.to_bus})):
            yield _needs_capacitance(line, "one_way", buses[0])


def _refusal(element: Named, key: str, instead: str) -> str:
    return (
        f"{element.name}: {key} cannot be exported, because it switches by itself; remove it, and "
        f"{instead}"
    )


def _needs_capacitance(element: Named, key: str, bus: str) -> str:
    return (
        f"{element.name}: {key} cannot be exported, because the voltage at {bus} would jump; give "
        "a load there a capacitance"
    )


def _options(draft: Draft) -> str:
    scenario = draft.scenario
    volts = max(1.0, *(draft.course(dgu, "setpoint").values.max() for dgu in scenario.dgus))
    farads = min(filter(None, draft.capacitance.values()))
    henries = [line.inductance for line in scenario.lines if line.inductance]
    henries += [dgu.inductance for dgu in scenario.dgus]
    # The typical charge and flux of the smallest stores. No error is weighed against less.
    least = volts * min(farads, (farads * min(henries)) ** 0.5)
    # Errors are relative, so a higher voltage needs a tighter control for the same millivolts.
    error = _ERROR * min(1.0, _REFERENCE_VOLTAGE / volts)
    # trtol keeps reltol high enough, but no step of a grid at rest exceeds √trtol seconds.
    trtol = max(error / _LEAST_RELTOL, min(draft.longest**2, 1.0))
    return f"{_OPTIONS} reltol={error / trtol:.2g} trtol={trtol:.2g} chgtol={0.1 * least:.2g}"


def _longest_step(draft: Draft, network: NetworkWriter) -> float:
    """s."""
    duration = draft.scenario.simulation.duration
    steps = _LEAST_STEPS_IF_ABRUPT if network.is_abrupt() else _LEAST_STEPS
    return min(draft.longest, duration / steps)


def _analysis(draft: Draft, network: NetworkWriter) -> Iterator[str]:
    simulation = draft.scenario.simulation
    for bus, node in draft.nodes.items():
        yield f".ic v({node.inner})={draft.start.voltages[bus]!r}"
    yield f".options {_options(draft)}"
    # ngspice takes its first step from the first number, and its longest from the last.
    longest = _longest_step(draft, network)
    yield f".tran {_FIRST_STEP * draft.edge:g} {simulation.duration!r} 0 {longest!r} uic"
    columns = {f"{bus}.V[V]": node for bus, node in draft.nodes.items()}
    nodes = [columns[name] for name in select(simulation.record, columns) or columns]
    printed = [f"v({shown})" if shown == inner else f'v("{shown}")' for inner, shown in nodes]
    yield f".width out={min(_TIME_WIDTH + _VOLTAGE_WIDTH * len(printed), _MAX_WIDTH)}"
    for first in range(0, len(printed), _PRINTED_TOGETHER):
        yield ".print tran " + " ".join(printed[first : first + _PRINTED_TOGETHER])
    yield from (".control", "set numdgt=11", ".endc", ".end")
