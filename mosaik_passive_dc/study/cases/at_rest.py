"""The grid that a screening starts from: that of time 0, without all that would move it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from mosaik_passive_dc.model.events import SECONDARY
from mosaik_passive_dc.model.scenario import Scenario, element_tables, timeline_of
from mosaik_passive_dc.report.words import count, listed

#: s: the coarsest tick, as a screening chooses its own times.
_TICK = 1e-9


def tables_at_rest(scenario: Scenario) -> dict[str, Any]:
    """The tables of that grid."""
    tables = scenario.to_dict()
    elements = element_tables(tables)
    for name, values in timeline_of(scenario).values_at(0.0).items():
        if name in elements:  # The links of secondary control are no element.
            elements[name].update(values)
    for name, setpoint in _soft_starts(scenario).items():
        elements[name]["setpoint"] = setpoint
    for table in elements.values():
        for key in ("initial_current", "initial_voltage", "initial_integrator"):
            table.pop(key, None)
        if "energy_capacity" in table:  # So no outcome depends on the length of the pauses.
            table["hold_soc"] = True
    simulation = tables["simulation"]
    simulation.update(
        record=[f"{scenario.buses[0]}.V[V]"],  # The metrics do not depend on what is recorded.
        time_resolution=min(scenario.simulation.time_resolution, _TICK),
        group_size=len(scenario.dgus),
    )
    for key in ("start", "transients", "start_date"):
        simulation.pop(key, None)
    for section in ("event", "profile", SECONDARY):
        tables.pop(section, None)
    return tables


def differences_at_rest(scenario: Scenario) -> Iterator[str]:
    """How that grid differs from the scenario, in sentences."""
    if later := sum(event.time > 0 for event in timeline_of(scenario).events):
        yield f"The grid is taken as at time 0, without its {count(later, 'later event')}."
    if scenario.profiles:
        yield "Each profile stays at its value of time 0."
    if any(dgu.energy_capacity for dgu in scenario.dgus):
        yield "Each battery keeps its state of charge, however long an outage lasts."
    if scenario.simulation.start == "zero":
        yield "Each case starts at the operating point, not from zero."
    if soft := list(_soft_starts(scenario)):
        yield f"A soft start is taken as finished, at the top setpoint: {listed(soft)}."
    if scenario.secondary:
        yield "Secondary control is left out: the voltages are those of droop alone."


def _soft_starts(scenario: Scenario) -> dict[str, float]:
    """V: the highest setpoint of each DGU that starts below half of it."""
    highest = {
        each.target: float(each.values.max())
        for each in timeline_of(scenario).histories("setpoint")
        if each.values[0] < each.values.max() / 2
    }
    return {dgu.name: highest[dgu.name] for dgu in scenario.dgus if dgu.name in highest}
