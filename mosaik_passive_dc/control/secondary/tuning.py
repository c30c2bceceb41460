"""The gains and timeouts that suit a scenario's grid, links, delay and loss."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.frequency.impedance import Impedance
from mosaik_passive_dc.control.secondary.consensus import CONSENSUS_GAIN, ESTIMATE_GAIN
from mosaik_passive_dc.control.secondary.graph import SharingGraph
from mosaik_passive_dc.control.secondary.members import SHARING_GAIN, VOLTAGE_GAIN
from mosaik_passive_dc.model.scenario import Scenario

#: By DGU, as `Design.to_dict` gives them.
Designs = Mapping[str, Mapping[str, Any]]
#: The chance, in one period, that losses alone make an agent give up on a neighbour, and that they
#: make the central controller wait.
_FALSE_TIMEOUT, _FALSE_WAIT = 1e-7, 0.01
#: The voltage gain and the surplus's leak, as fractions of the rate at which the agents agree.
_RESTORING, _LEAK = 0.45, 0.3


class Gains(NamedTuple):
    """Each DGU's gains, under the names of the agents' parameters."""

    voltage_gain: Floats
    sharing_gain: Floats
    consensus_gain: Floats
    surplus_gain: Floats
    surplus_leak: Floats


class Tuning(NamedTuple):
    """What the controller or the agents are told. Times are in periods."""

    gains: Gains
    graph: SharingGraph
    #: How long a message travels, and how old the last one may be.
    delay: int
    timeout: float
    #: How long each DGU takes to follow its setpoint.
    response: Floats


def tune(scenario: Scenario, designs: Designs) -> Tuning:
    """Fill in what the scenario leaves open, for the grid with every line that ever closes."""
    secondary = scenario.secondary
    assert secondary is not None
    closing = {event.target for event in scenario.events if event.closed}
    closing |= {each.target for each in scenario.series if each.key == "closed"}
    graph = SharingGraph(scenario, [line.closed or line.name in closing for line in scenario.lines])
    delay, loss = math.ceil(secondary.delay / secondary.period - 1e-9), min(secondary.loss, 0.99)
    waiting = loss / (1 - loss)
    rates = _bandwidths(scenario, designs, graph.grid_resistance)
    response = np.maximum(1 / (rates * secondary.period), 1.0)
    # A team restores its voltage at one pace: any difference would upset the sharing.
    slowest, ones = -graph.least(-response), np.ones(len(response))
    if graph.central:
        timeout = delay + _gap(_FALSE_WAIT / len(ones), loss)
        restoring = VOLTAGE_GAIN / (slowest + delay + waiting)
        sharing = SHARING_GAIN / (response + delay + waiting)
        gains = Gains(restoring, sharing, 0 * ones, 0 * ones, 0 * ones)
    else:
        timeout = max(3, _gap(_FALSE_TIMEOUT, loss))
        if secondary.sharing_gain is None and secondary.consensus_gain is None:
            gains = _with_surplus(graph, response, delay, loss)
        else:
            agreeing = (secondary.consensus_gain or CONSENSUS_GAIN) * ones
            restoring = _RESTORING * agreeing * graph.slowest[0]
            gains = Gains(restoring, SHARING_GAIN / response, agreeing, 0 * ones, 0 * ones)
        gains = gains._replace(voltage_gain=np.minimum(gains.voltage_gain, VOLTAGE_GAIN / slowest))
    given = secondary.model_dump(include={"voltage_gain", "sharing_gain"}, exclude_none=True)
    gains = gains._replace(**{key: value * ones for key, value in given.items()})
    return Tuning(gains, graph, delay, timeout, response)


def _with_surplus(graph: SharingGraph, response: Floats, delay: int, loss: float) -> Gains:
    """The agents' defaults.

    In the slowest pattern, the surplus and the setpoints form a loop of second order. It is damped
    the more, and the gains are the lower, the longer the graph is. Otherwise a step in the loads
    along a feeder travels as a wave, which widens the spread by over a tenth where it reflects.
    Comparing neighbours directly overshoots beside such a step, most where the lines are weak.
    """
    spreading, moved = graph.slowest
    waiting = loss / (1 - loss)
    estimating = ESTIMATE_GAIN / (1 + ESTIMATE_GAIN * (delay + waiting))
    # The slow patterns feel a delay less than the estimate itself does.
    slow = ESTIMATE_GAIN * (estimating / ESTIMATE_GAIN) ** (2 / 3)
    damping = np.clip(0.28 * spreading**-0.35, 0.6, 1.1)
    damped = slow * spreading * (1 + _LEAK) ** 2 / (4 * damping**2 * moved)
    cap = 0.2 * spreading ** (1 / 3) / (response - 1 + 1 / estimating)
    direct = 1.5 * SHARING_GAIN / (response + 2 + delay) / (1 - loss / 2)
    # Two agents with this delay would oscillate at a consensus gain of this sine.
    critical = math.sin(math.pi / (4 * (delay + 2 * waiting) + 2))
    return Gains(
        voltage_gain=_RESTORING * slow * np.minimum(spreading, 1.0),
        sharing_gain=direct * (0.6 / damping) ** 2 * np.clip(3 * moved, 0.5, 1.0),
        consensus_gain=np.full(len(response), 0.7 * critical),
        surplus_gain=np.minimum(damped, cap),
        surplus_leak=np.minimum(_LEAK * ESTIMATE_GAIN * spreading, 0.2),
    )


def _gap(chance: float, loss: float) -> int:
    """The number of messages in a row that are lost only with this chance."""
    return math.ceil(math.log(chance) / math.log(loss)) if loss else 0


def _bandwidths(scenario: Scenario, designs: Designs, grid_resistance: Floats) -> Floats:
    """rad/s: how fast each DGU follows its setpoint, alone or against a stiff grid."""
    rates = np.full(len(grid_resistance), np.inf)
    known: dict[tuple[str, float], float] = {}
    for k, dgu in enumerate(scenario.dgus):
        design = designs[dgu.name]
        key = repr((design["poles"], design["impedance"] is None)), grid_resistance[k]
        if key not in known:
            # A pole that rings takes longer to settle than its size says.
            poles = [min(math.hypot(*pole), 3 * abs(pole[0])) for pole in design["poles"] or ()]
            if design["impedance"]:
                source = Impedance.from_dict(design["impedance"]).split()[0]
                drawn = np.outer(source.B - source.Bu * source.feed, source.C) / grid_resistance[k]
                poles += np.abs(np.linalg.eigvals(source.closed - drawn)).tolist()
            known[key] = min((pole for pole in poles if pole > 1e-9), default=np.inf)
        rates[k] = known[key]
    return rates
