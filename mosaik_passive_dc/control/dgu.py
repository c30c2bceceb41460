"""From a DGU's parameters to its design."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from mosaik_passive_dc.control.certificate import Certificate
from mosaik_passive_dc.control.design import Design, analyse_gains, with_feedforward
from mosaik_passive_dc.control.equations import buck_of, pi_law
from mosaik_passive_dc.control.frequency.impedance import Impedance, least_damping
from mosaik_passive_dc.control.frequency.pade import pade_error
from mosaik_passive_dc.control.node import Buck
from mosaik_passive_dc.control.rounding import with_unit
from mosaik_passive_dc.control.synthesis.buck import cached_design, cost_limit
from mosaik_passive_dc.control.synthesis.damping import damped_design
from mosaik_passive_dc.devices.laws.law import Measurements
from mosaik_passive_dc.errors import DesignError
from mosaik_passive_dc.model.elements import Converter
from mosaik_passive_dc.model.refusals import refuse, validated
from mosaik_passive_dc.model.scenario import Scenario

#: The keys that each controller's design reads.
_KEYS = {
    "passive": ("sample_rate", "gains", "decay_rate", "bandwidth", "control_cost", "damping"),
    "pi": ("sample_rate", "current_bandwidth", "voltage_bandwidth"),
    "external": (),
}
#: The current limiter of every controller reads current_bandwidth.
_TUNING = (*_KEYS["passive"], "voltage_bandwidth")
_LOW_DAMPING = 0.1
#: A run may be this many volts off the sampled loop, in a dip of this part of the setpoint.
_SAMPLING_ERROR, _DIP = 4e-3, 0.05


def design_dgu(**parameters: object) -> Design:
    """Design one converter from the keys of a `[[dgu]]` table, without `bus`.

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
            keys = {key: getattr(each, key) for key in _KEYS[each.controller]}
            designs[each.name] = _design(buck_of(each), each.converter, each.controller, **keys)
        except DesignError as error:
            problems.append(f"{each.name}: {error}")
    refuse(problems, DesignError)
    return designs


def design_warnings(converter: Converter, design: Design) -> list[str]:
    """What a user should know before trusting a converter's design."""
    doubts = [design.flaw(), *_cautions(converter, design)]
    return [f"{converter.name}, from t = 0 s: {doubt}." for doubt in doubts if doubt]


def sampling_caution(converter: Converter, impedance: Impedance) -> str | None:
    """What to know if a run's form of the delay is noticeably off the exactly sampled loop."""
    if not (converter.sample_rate and impedance.delayed and least_damping(impedance.poles) > 0):
        return None
    error = pade_error(impedance)
    if error * _DIP * converter.setpoint <= _SAMPLING_ERROR:
        return None
    return (
        f"at sample_rate = {with_unit(converter.sample_rate, 'Hz')} the run's Padé form of the "
        f"delay can be {1e3 * error:.2g} mV off for each volt that a load step moves the bus; "
        "sample faster if that matters"
    )


def _cautions(converter: Converter, design: Design) -> Iterator[str]:
    given = [key for key in _TUNING if getattr(converter, key) is not None]
    if unused := [key for key in given if key not in _KEYS[converter.controller]]:
        yield f'controller = "{converter.controller}" does not use {" or ".join(unused)}'
    if design.impedance and (caution := sampling_caution(converter, design.impedance)):
        yield caution
    if converter.controller != "passive":
        return
    largest = design.max_control_cost
    if converter.decay_rate and largest:
        buck, fastest = buck_of(converter), abs(design.poles[2])
        if largest < 0.98 * cost_limit(buck) and fastest * buck.time_unit > 10:
            yield (
                f"decay_rate = {converter.decay_rate:g} lowers the largest control cost to "
                f"{largest:g} and needs a pole at {fastest:.3g} rad/s; lower it if "
                "the converter cannot switch that fast"
            )
    tuned = {"gains", "bandwidth", "control_cost", "damping"}.intersection(given)
    if not tuned and 0 < (damping := _damping(design)) < _LOW_DAMPING:
        yield (
            f"the default gains ring, with a damping ratio of {damping:.2g}; set damping = 0.6 "
            "for a design that settles sooner"
        )


@functools.lru_cache(maxsize=4096)
def _damping(design: Design) -> float:
    return float(least_damping(design.poles))


def _pi_design(buck: Buck, inner: float | None, outer: float | None) -> Design:
    """The PI is linear, so its commands for unit signals are its gains."""
    i, v, zeta, setpoint, i_out = np.eye(5)
    law, m = pi_law(buck, inner, outer), Measurements(i, v, i_out, setpoint)
    *gains, by_setpoint, by_output = law.command(zeta[None], m).tolist()
    return with_feedforward(buck.node, gains, (by_setpoint, by_output))


@functools.lru_cache(maxsize=4096)
def _design(
    buck: Buck,
    converter: str,
    controller: str,
    *,
    sample_rate: float | None = None,
    gains: tuple[float, float, float] | None = None,
    decay_rate: float | None = None,
    bandwidth: float | None = None,
    control_cost: float | None = None,
    damping: float | None = None,
    current_bandwidth: float | None = None,
    voltage_bandwidth: float | None = None,
) -> Design:
    if controller == "external":
        design = Design(buck.node, np.zeros((1, 3)), None, None, None, Certificate())
    elif controller == "pi":
        design = _pi_design(buck, current_bandwidth, voltage_bandwidth)
    elif gains is not None:
        design = analyse_gains(buck.node, gains)
    elif damping is not None:
        design = damped_design(buck, decay_rate, damping, sample_rate)
    else:
        design = cached_design(buck, decay_rate, bandwidth)
    design = replace(
        design, sample_rate=sample_rate, controller=controller, converter=converter, _buck=buck
    )
    return design if control_cost is None else design.retune(control_cost)
