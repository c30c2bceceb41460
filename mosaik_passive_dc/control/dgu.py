"""From a DGU's parameters to its design."""

from __future__ import annotations

import functools
from collections.abc import Iterable

from mosaik_passive_dc.control.design import Design, analyse_gains
from mosaik_passive_dc.control.node import Buck
from mosaik_passive_dc.control.synthesis.buck import cached_design, cost_limit
from mosaik_passive_dc.errors import DesignError
from mosaik_passive_dc.model.elements import Converter
from mosaik_passive_dc.model.refusals import refuse, validated
from mosaik_passive_dc.model.scenario import Scenario


def design_dgu(**parameters: object) -> Design:
    """Design one buck converter from the keys of a `[[dgu]]` table, without `bus`.

    `name` and `setpoint` may be left out. Raises DesignError if there is no design.
    """
    converter = validated(Converter, {"name": "DGU", "setpoint": 0.0, **parameters}, "DGU")
    return design_all([converter])[converter.name]


def design_grid(scenario: Scenario) -> dict[str, Design]:
    """Design every DGU of a scenario, as it stands at time 0."""
    return design_all(scenario.dgus)


def design_all(converters: Iterable[Converter]) -> dict[str, Design]:
    """Design each converter from its own parameters alone; report all failures at once."""
    designs, problems = {}, []
    for each in converters:
        try:
            designs[each.name] = _design(
                buck_of(each), each.gains, each.decay_rate, each.bandwidth, each.control_cost
            )
        except DesignError as error:
            problems.append(f"{each.name}: {error}")
    refuse(problems, DesignError)
    return designs


def design_warnings(converter: Converter, design: Design) -> list[str]:
    """What a user should know before trusting a converter's design."""
    doubts = [design.doubt()]
    buck, largest = buck_of(converter), design.max_control_cost
    stiff = abs(design.poles[-1]) * buck.time_unit > 10
    if converter.decay_rate and largest and largest < 0.98 * cost_limit(buck) and stiff:
        doubts.append(
            f"decay_rate = {converter.decay_rate:g} lowers the largest control cost to "
            f"{largest:g} and needs a pole at {abs(design.poles[-1]):.3g} rad/s; lower it if "
            "the converter cannot switch that fast"
        )
    return [f"{converter.name}, from t = 0 s: {doubt}." for doubt in doubts if doubt]


def step_up(converter: Converter) -> float:
    """The setpoint of a boost over its source voltage; 1 for a buck."""
    if converter.converter == "buck" or converter.source_voltage is None:
        return 1.0
    return converter.setpoint / converter.source_voltage


def buck_of(converter: Converter) -> Buck:
    """The circuit of a converter; for a boost, the buck that it equals at zero current."""
    square = step_up(converter) ** 2
    return Buck(
        converter.resistance * square,
        converter.inductance * square,
        converter.capacitance,
        converter.conductance,
        converter.virtual_resistance,
    )


@functools.lru_cache(maxsize=4096)
def _design(
    buck: Buck,
    gains: tuple[float, float, float] | None,
    decay_rate: float | None,
    bandwidth: float | None,
    control_cost: float | None,
) -> Design:
    if gains is not None:
        return analyse_gains(buck.node, gains)
    design = cached_design(buck, decay_rate, bandwidth)
    return design if control_cost is None else design.retune(control_cost)
