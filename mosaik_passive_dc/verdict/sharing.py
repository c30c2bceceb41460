"""What to expect of a scenario's secondary control, with no simulation."""

from __future__ import annotations

import math
from typing import TypedDict

import numpy as np

from mosaik_passive_dc.control.secondary.graph import SharingGraph
from mosaik_passive_dc.control.secondary.modes import loop_modes
from mosaik_passive_dc.control.secondary.tuning import Designs, tune
from mosaik_passive_dc.model.scenario import Scenario

#: The time constants that it takes to come within 2 %.
_SETTLING = 4


class SharingForecast(TypedDict):
    """For the lines as they are at the start and at the end, whichever is worse."""

    #: s: of the slowest mode. None if the loop is unstable, or does not act.
    time_constant: float | None
    stable: bool
    #: False for a grid so large that only its slowest and fastest patterns were looked at.
    all_modes: bool
    #: The least and the greatest value among the DGUs, of each gain that is in use.
    gains: dict[str, list[float]]
    warnings: list[str]


def forecast_sharing(scenario: Scenario, designs: Designs) -> SharingForecast:
    """Find the slowest mode of the secondary loop. `designs` is as in a summary's "dgus"."""
    secondary, duration = scenario.secondary, scenario.simulation.duration
    assert secondary is not None
    tuning = tune(scenario, designs)
    gains = {
        key: [float(gain.min()), float(gain.max())]
        for key, gain in tuning.gains._asdict().items()
        if gain.any()
    }
    forecast = SharingForecast(
        time_constant=None, stable=True, all_modes=True, gains=gains, warnings=[]
    )
    if secondary.loss == 1:
        forecast["warnings"].append("secondary: loss = 1 lets no message through; lower it.")
        return forecast
    switched = {event.target for event in scenario.events} | {s.target for s in scenario.series}
    first = tuple(line.closed for line in scenario.lines)
    last = tuple(
        bool(scenario.history(line.name, "closed").values[-1]) if line.name in switched else closed
        for line, closed in zip(scenario.lines, first, strict=True)
    )
    factors = []
    for closed in {first, last}:
        modes, complete = loop_modes(scenario, designs, tuning, SharingGraph(scenario, closed))
        factors += np.abs(modes).tolist()
        forecast["all_modes"] &= complete
    if not any(factors) or not {"voltage_gain", "sharing_gain"} & gains.keys():
        return forecast
    keys = ("voltage_gain", "sharing_gain", "consensus_gain")
    given = [f"{key} = {value:g}" for key in keys if (value := getattr(secondary, key))]
    if (factor := max(factors)) >= 1:
        forecast["stable"] = False
        forecast["warnings"].append(
            f"secondary: the loop is unstable: a mode grows by {100 * (factor - 1):.3g} % each "
            f"period; lower {' or '.join(given or keys[:2])}, or lengthen "
            f"period = {secondary.period:g}."
        )
        return forecast
    forecast["time_constant"] = slowest = -secondary.period / math.log(factor)
    if _SETTLING * slowest > duration:
        remedies = [f"raise duration = {duration:g}"]
        remedies += [f"leave out {' and '.join(given)}"] * bool(given)
        remedies += ["add links", 'use kind = "central"'] * (secondary.kind != "central")
        forecast["warnings"].append(
            f"secondary: its slowest time constant is {slowest:.3g} s, so it needs about "
            f"{_SETTLING * slowest:.3g} s to settle, which is longer than the run; "
            f"{', or '.join(remedies)}."
        )
    return forecast
