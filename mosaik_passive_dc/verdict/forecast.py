"""The designs of a scenario and a verdict on its grid, with no simulation."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from mosaik_passive_dc.control.design import Design
from mosaik_passive_dc.control.dgu import design_grid, design_warnings
from mosaik_passive_dc.dynamics.exchange.messages import Note
from mosaik_passive_dc.dynamics.network.circuit import Change, Circuit, Layout
from mosaik_passive_dc.dynamics.sources.unit import Unit
from mosaik_passive_dc.model.scenario import Scenario
from mosaik_passive_dc.verdict.equilibrium import NoEquilibriumError, find_equilibrium
from mosaik_passive_dc.verdict.watchdog import Watchdog


def design_report(scenario: Scenario) -> dict[str, Any]:
    """What `design --json` prints. It covers the equilibria at the start and after each event."""
    designs = design_grid(scenario)
    texts = [text for dgu in scenario.dgus for text in design_warnings(dgu, designs[dgu.name])]
    notes = _check_equilibria(scenario, designs)
    certified = all(d.certified for d in designs.values()) and all(n["certified"] for n in notes)
    if not certified:
        verdict = "NOT CERTIFIED: the theorem does not cover this grid; see the warnings."
    elif any(load.power for load in scenario.loads) or any(e.power for e in scenario.events):
        verdict = (
            "CERTIFIED near its equilibria: every DGU is passive, and so are the constant-power "
            "loads at the voltages of this scenario."
        )
    else:
        verdict = "CERTIFIED: stable under any topology, " + (
            "and optimal for the network-wide LQR cost."
            if all(design.certificate.optimal for design in designs.values())
            else "but not shown to be optimal for a network-wide cost."
        )
    return {
        "certified": certified,
        "verdict": verdict,
        "warnings": [*scenario.warnings, *texts, *(note["text"] for note in notes)],
        "dgus": {name: design.to_dict() for name, design in designs.items()},
    }


def _check_equilibria(scenario: Scenario, designs: dict[str, Design]) -> list[Note]:
    units = [Unit.of_converter(dgu, designs[dgu.name]) for dgu in scenario.dgus]
    names = [unit.name for unit in units]
    setpoints = np.array([unit.setpoint for unit in units])
    dgu_buses = [dgu.bus for dgu in scenario.dgus]
    layout = Layout(scenario.buses, scenario.loads, scenario.lines, dgu_buses, setpoints)
    circuit = Circuit.initial(layout)
    position = {name: k for k, name in enumerate(names)}
    position.update({load.name: k for k, load in enumerate(scenario.loads)})
    position.update({line.name: k for k, line in enumerate(scenario.lines)})
    notes: list[Note] = []
    watchdog = Watchdog(notes)

    def check(time: float) -> None:
        terminals = [unit.terminal() for unit in units]
        try:
            at = find_equilibrium(circuit, names, terminals)
        except NoEquilibriumError as error:
            watchdog.no_equilibrium(time, error)
            return
        for k in np.flatnonzero(at.saturated).tolist():
            text = (
                f"{names[k]}, from t = {time:g} s: saturates at equilibrium; raise source_voltage."
            )
            watchdog.warn("saturation", k, text, certified=False)
        watchdog.check_loads(circuit, [time], at.state[: layout.size, None])
        watchdog.check_equilibrium(circuit, terminals, at, time, is_event=True)

    check(0.0)
    events = [event for event in scenario.timeline if event.target in position]
    for time, together in itertools.groupby(events, lambda event: event.time):
        for event in together:
            k = position[event.target]
            if event.setpoint is not None:
                units[k].setpoint = event.setpoint
            if event.control_cost is not None:
                notes.extend(units[k].retune(event.control_cost, time))
            if event.target not in designs:
                circuit = circuit.after(
                    [Change(key, k, value) for key, value in event.changes.items()]
                )
        check(time)
    return notes
