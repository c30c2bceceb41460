"""The gains and timeouts that suit a scenario's grid, links, delay and loss."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.design_summary import Designs, DesignSummary
from mosaik_passive_dc.control.secondary.consensus import CONSENSUS_GAIN, ESTIMATE_GAIN
from mosaik_passive_dc.control.secondary.graph import SharingGraph
from mosaik_passive_dc.control.secondary.members import SHARING_GAIN, VOLTAGE_GAIN
from mosaik_passive_dc.model.scenario import Scenario, timeline_of

#: The chance, in one period, that losses alone make an agent drop a neighbour.
_FALSE_TIMEOUT = 1e-7
#: The chance, in one period, that losses alone make the central controller wait.
_FALSE_WAIT = 0.01
#: In periods: an agent's shortest timeout.
_LEAST_TIMEOUT = 3
#: A higher loss is tuned for as this one, since the wait for a message grows without bound.
_MAX_LOSS = 0.99
#: The voltage gain, as a fraction of the rate at which the agents agree.
_RESTORING = 0.45
#: The surplus's leak, as a fraction of the same rate, and its upper bound.
_LEAK = 0.3
_MAX_LEAK = 0.2
#: The damping ratios of the surplus's loop, for the shortest and the longest graphs.
_LEAST_DAMPING = 0.6
_MOST_DAMPING = 1.1
#: The consensus gain, as a fraction of that at which two agents oscillate.
_GAIN_MARGIN = 0.7
#: A pole that rings counts as at most this many times its decay rate, as it settles late.
_RINGING = 3
#: rad/s: a slower pole is an integrator that the setpoint does not move.
_LEAST_POLE = 1e-9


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
    # A line that has a profile is taken to close at some time.
    switchings = timeline_of(scenario).changes("closed")
    closing = {change.target for change in switchings if change.value or not change.is_event}
    graph = SharingGraph(scenario, [line.closed or line.name in closing for line in scenario.lines])
    # Rounding must not add a period to a delay that is a whole number of them.
    delay = math.ceil(secondary.delay / secondary.period - 1e-9)
    loss = min(secondary.loss, _MAX_LOSS)
    rates = _bandwidths(scenario, designs, graph.grid_resistance)
    response = np.maximum(1 / (rates * secondary.period), 1.0)
    # A team restores its voltage at one pace: any difference would upset the sharing.
    slowest = -graph.least(-response)
    ones, zeros = np.ones(len(response)), np.zeros(len(response))
    if graph.central:
        timeout = delay + _gap(_FALSE_WAIT / len(ones), loss)
        restoring = VOLTAGE_GAIN / (slowest + delay + _mean_wait(loss))
        sharing = SHARING_GAIN / (response + delay + _mean_wait(loss))
        gains = Gains(restoring, sharing, zeros, zeros, zeros)
    else:
        timeout = max(_LEAST_TIMEOUT, _gap(_FALSE_TIMEOUT, loss))
        if secondary.sharing_gain is None and secondary.consensus_gain is None:
            gains = _with_surplus(graph, response, delay, loss)
        else:
            agreeing = (secondary.consensus_gain or CONSENSUS_GAIN) * ones
            restoring = _RESTORING * agreeing * graph.slowest[0]
            gains = Gains(restoring, SHARING_GAIN / response, agreeing, zeros, zeros)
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
    The exponents and factors without a name are empirical: no formula gives them.
    """
    spreading, moved = graph.slowest
    waiting = _mean_wait(loss)
    estimating = ESTIMATE_GAIN / (1 + ESTIMATE_GAIN * (delay + waiting))
    # The slow patterns feel a delay less than the estimate itself does.
    slow = ESTIMATE_GAIN * (estimating / ESTIMATE_GAIN) ** (2 / 3)
    damping = np.clip(0.28 * spreading**-0.35, _LEAST_DAMPING, _MOST_DAMPING)
    damped = slow * spreading * (1 + _LEAK) ** 2 / (4 * damping**2 * moved)
    cap = 0.2 * spreading ** (1 / 3) / (response - 1 + 1 / estimating)
    direct = 1.5 * SHARING_GAIN / (response + 2 + delay) / (1 - loss / 2)
    # Two agents with this delay would oscillate at a consensus gain of this sine.
    critical = math.sin(math.pi / (4 * (delay + 2 * waiting) + 2))
    return Gains(
        voltage_gain=_RESTORING * slow * np.minimum(spreading, 1.0),
        sharing_gain=direct * (_LEAST_DAMPING / damping) ** 2 * np.clip(3 * moved, 0.5, 1.0),
        consensus_gain=np.full(len(response), _GAIN_MARGIN * critical),
        surplus_gain=np.minimum(damped, cap),
        surplus_leak=np.minimum(_LEAK * ESTIMATE_GAIN * spreading, _MAX_LEAK),
    )


def _mean_wait(loss: float) -> float:
    """The periods that pass, on average, until a message gets through."""
    return loss / (1 - loss)


def _gap(chance: float, loss: float) -> int:
    """The number of messages in a row that are lost only with this chance."""
    return math.ceil(math.log(chance) / math.log(loss)) if loss else 0


def _bandwidths(scenario: Scenario, designs: Designs, grid_resistance: Floats) -> Floats:
    """rad/s: how fast each DGU follows its setpoint, alone or against a stiff grid."""
    rates = np.full(len(grid_resistance), np.inf)
    known: dict[tuple[tuple[complex, ...], bool, float], float] = {}
    for k, dgu in enumerate(scenario.dgus):
        design = designs[dgu.name]
        key = design.poles, design.impedance is None, grid_resistance[k]
        if key not in known:
            known[key] = _bandwidth(design, grid_resistance[k])
        rates[k] = known[key]
    return rates


def _bandwidth(design: DesignSummary, grid_resistance: float) -> float:
    """rad/s: the slowest pole, with the terminals open or tied to a stiff grid by a resistance."""
    rates = [min(abs(pole), _RINGING * abs(pole.real)) for pole in design.poles]
    if design.impedance is not None:
        source = design.impedance.split()[0]
        drawn = np.outer(source.closed_B, source.C) / grid_resistance
        rates += np.abs(np.linalg.eigvals(source.closed - drawn)).tolist()
    return min((rate for rate in rates if rate > _LEAST_POLE), default=np.inf)
