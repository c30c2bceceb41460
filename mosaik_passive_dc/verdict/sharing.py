"""What to expect of a scenario's secondary control, with no simulation."""

from __future__ import annotations

import math
from typing import TypedDict

import numpy as np

from mosaik_passive_dc.control.design_summary import Designs
from mosaik_passive_dc.control.secondary.graph import SharingGraph
from mosaik_passive_dc.control.secondary.modes import loop_modes
from mosaik_passive_dc.control.secondary.tuning import tune
from mosaik_passive_dc.model.scenario import Scenario, Secondary, timeline_of

#: The time constants that it takes to come within 2 %.
_SETTLING = 4


class SharingPrediction(TypedDict):
    """For the lines as they are at the start and at the end, whichever is worse."""

    #: s: of the slowest mode. None if the loop is unstable, or does not act.
    time_constant: float | None
    stable: bool
    #: False for a grid so large that only its slowest and fastest patterns were looked at.
    all_modes: bool
    #: The least and the greatest value among the DGUs, of each gain that is in use.
    gains: dict[str, list[float]]
    warnings: list[str]


def predict_sharing(scenario: Scenario, designs: Designs) -> SharingPrediction:
    """Find the slowest mode of the secondary loop."""
    secondary, duration = scenario.secondary, scenario.simulation.duration
    assert secondary is not None
    tuning = tune(scenario, designs)
    gains = {
        key: [float(gain.min()), float(gain.max())]
        for key, gain in tuning.gains._asdict().items()
        if gain.any()
    }
    prediction = SharingPrediction(
        time_constant=None, stable=True, all_modes=True, gains=gains, warnings=[]
    )
    if secondary.loss == 1:
        prediction["warnings"].append("secondary: loss = 1 lets no message through; lower it.")
        return prediction
    at_the_end = timeline_of(scenario).elements_at(scenario.lines, math.inf)
    topologies = {tuple(line.closed for line in lines) for lines in (scenario.lines, at_the_end)}
    factors = []
    for closed in topologies:
        modes, complete = loop_modes(scenario, designs, tuning, SharingGraph(scenario, closed))
        factors += np.abs(modes).tolist()
        prediction["all_modes"] &= complete
    acts = "voltage_gain" in gains or "sharing_gain" in gains
    if not (acts and any(factors)):
        return prediction
    factor = max(factors)
    if factor >= 1:
        prediction["stable"] = False
        prediction["warnings"].append(_unstable(secondary, factor))
        return prediction
    time_constant = -secondary.period / math.log(factor)
    prediction["time_constant"] = time_constant
    if _SETTLING * time_constant > duration:
        prediction["warnings"].append(_too_slow(secondary, time_constant, duration))
    return prediction


def _given_gains(secondary: Secondary) -> list[str]:
    keys = ("voltage_gain", "sharing_gain", "consensus_gain")
    return [f"{key} = {value:g}" for key in keys if (value := getattr(secondary, key))]


def _unstable(secondary: Secondary, factor: float) -> str:
    gains = _given_gains(secondary) or ["voltage_gain", "sharing_gain"]
    return (
        f"secondary: the loop is unstable: a mode grows by {100 * (factor - 1):.3g} % each "
        f"period; lower {' or '.join(gains)}, or lengthen period = {secondary.period:g}."
    )


def _too_slow(secondary: Secondary, time_constant: float, duration: float) -> str:
    remedies = [f"raise duration = {duration:g}"]
    if given := _given_gains(secondary):
        remedies.append(f"leave out {' and '.join(given)}")
    if secondary.kind != "central":
        remedies += ["add links", 'use kind = "central"']
    return (
        f"secondary: its slowest time constant is {time_constant:.3g} s, so it needs about "
        f"{_SETTLING * time_constant:.3g} s to settle, which is longer than the run; "
        f"{', or '.join(remedies)}."
    )
