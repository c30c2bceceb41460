"""The consensus law. Agents are stepped as arrays, but each uses only its own DGU and its links.

Agent i has the rating w_i, the share q_i and n_i neighbours. With the weights
a_ij = min(w_i/n_i, w_j/n_j) and the graph Laplacian Δx = Σ_j a_ij (x_i − x_j) / w_i, each period:

    e_i  = V_i − setpoint_i − ΔΩ            voltage observer: estimates the mean voltage error
    Ω_i += k_Ω e_i
    s_i  = (1 − leak) s_i + 0.7 Δ(q − s)    surplus observer: estimates q_i minus the mean share
    V_set,i −= k_v e_i + ρ_i w_i (k_q Δq + k_s s_i)

Both observers are dynamic average consensus. The ends of a link weigh it alike, so ΔΩ cancels in
the rating-weighted sum of the e_i. Once every e_i is zero, so is the mean voltage error.

That needs links that connect the island, which `echo.py` checks after every change. The voltage is
not restored during the check, and the setpoints hold if it fails.
"""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.control.secondary.delay_compensation import DelayCompensation
from mosaik_passive_dc.control.secondary.echo import EchoAlgorithm
from mosaik_passive_dc.control.secondary.members import Member, Members, Readings, Status
from mosaik_passive_dc.control.secondary.messages import NO_AGENT, Links, Messages
from mosaik_passive_dc.model.fields import NotNegative, Number

#: The default k_Ω.
CONSENSUS_GAIN = 0.5
#: The gain of the surplus observer. With its leak it must stay under 1.
ESTIMATE_GAIN = 0.7
#: If no k_v is given, n agents take at most this over n². Estimates spread at a rate that falls
#: with n² on rings and feeders, and k_v must stay below that rate.
_DEFAULT_GAIN_BOUND = 5.0
#: Each period, the soft start of the voltage restoration advances by this times k_v.
_SOFT_START_RATE = 0.75


class Agent(Member):
    """The parameters of one consensus agent."""

    consensus_gain: Annotated[Number, Field(gt=0, le=1)] = CONSENSUS_GAIN
    """k_Ω: the gain of the voltage observer."""
    surplus_gain: Annotated[Number, NotNegative] = 0.0
    """k_s: the most of its estimated surplus over the mean share that it sheds each period.

    Above 0, the agent also compensates the links' delay, and its gains must fall with that delay.
    """
    surplus_leak: Annotated[Number, Field(ge=0, le=0.5)] = 0.01
    """The fraction of that estimate that is forgotten each period, and with it any lost message."""


class _LinkInputs(NamedTuple):
    """One period's inputs, with an entry for each link."""

    received: Messages
    #: Whether the message has arrived in this period.
    new: Bools
    #: a_ij. It is 0 for a link that has timed out or comes from another island.
    weight: Floats
    #: Whether the sender is one of these agents, which sends all keys and understands `relay`.
    built_in: Bools
    #: Whether the receiver compensates the link's delay.
    compensated: Bools


class Consensus:
    """Some agents, and the links that lead to them."""

    def __init__(self, agents: Sequence[Agent], period: float, timeout: float, host: str) -> None:
        """`period` is in seconds and `timeout` in periods.

        `host` tells these agents from those with the same names in other simulators.
        """
        count = len(agents)
        self.members = Members(agents, period)
        self._period = period
        self._timeout = timeout
        self._consensus_gain = np.array([each.consensus_gain for each in agents])
        self._surplus_gain = np.array([each.surplus_gain for each in agents])
        self._surplus_leak = np.array([each.surplus_leak for each in agents])
        self._has_default_gain = np.array([each.voltage_gain is None for each in agents])
        #: These agents need neither the island's size nor their history, so they act from the
        #: first period on. Until the timeout they do not wait for the connectivity check.
        self._starts_at_once = ~self._has_default_gain & (self._surplus_gain == 0)

        self._links = Links(count)
        #: A: w_i/n_i.
        self._own_weight = self.members.rating
        #: For each link, the periods since its last message.
        self._silent_periods: Floats = np.zeros(0)
        ids = np.array([_agent_id(each.name, host) for each in agents], dtype=float)
        self._echo = EchoAlgorithm(ids, self._links, (timeout + 1) * period)
        self._delayed = DelayCompensation(count, self._links, period)

        self._omega: Floats = np.zeros(count)
        self._surplus: Floats = np.zeros(count)
        #: From 0 to 1. Its square multiplies k_v.
        self._soft_start: Floats = np.zeros(count)

    def add_links(self, receivers: Sequence[int]) -> None:
        """Add links that lead to the agents at these positions."""
        self._links.add(receivers)
        self._own_weight = self.members.rating / np.maximum(self._links.count(), 1)
        self._silent_periods = np.append(self._silent_periods, np.full(len(receivers), np.inf))
        self._delayed.add_links(len(receivers))
        self._echo.add_links(len(receivers))

    def step(
        self, now: float, readings: Readings, island_size: Floats, received: Messages, new: Bools
    ) -> Messages:
        """Run one period, and return each agent's message.

        `received` holds the last message on each link, and `new` whether that has just arrived.
        """
        status, echo = self.members.status(readings), self._echo
        self._silent_periods = np.where(new, 0, self._silent_periods + 1)
        live = self._silent_periods <= self._timeout
        inputs = self._link_inputs(received, new, live, readings.island)
        self._delayed.look_up(now, received, new & inputs.compensated)

        echo.step(now, received, live, readings.island, island_size)
        starting = self._starts_at_once & (now < self._timeout * self._period)
        may_restore = starting | (echo.connected & (now >= echo.resume_time))
        may_share = starting | ~echo.disconnected

        mean_error = self._observe_voltage(status, inputs, may_restore)
        restoration = -self._voltage_gain(may_restore, starting) * mean_error
        self._observe_surplus(inputs, may_share)
        shedding = np.where(may_share, self._shedding(status, inputs), 0.0)
        self.members.integrate(status, restoration, shedding)

        share = self._share_to_send(status, inputs)
        self._delayed.record(share, self._omega)
        return Messages(
            time=np.full(len(share), now),
            island=readings.island,
            share=share,
            omega=self._omega,
            weight=np.where(status.limited, 0.0, self._own_weight),
            relay=np.where(status.limited, self._own_weight, 0.0),
            surplus=self._surplus,
            agent=echo.ids,
            call=echo.wave_time,
            caller=echo.initiator,
            parent=echo.parent,
            answers=echo.subtree_size,
            marks=echo.checksum,
            result=echo.result,
            resume=echo.resume_time,
        )

    def _link_inputs(
        self, received: Messages, new: Bools, live: Bools, island: Floats
    ) -> _LinkInputs:
        receiver = self._links.receiver
        usable = live & (received.island == island[receiver])
        weight = np.minimum(self._own_weight[receiver], received.weight + received.relay)
        built_in = received.agent != NO_AGENT
        compensated = built_in & (self._surplus_gain[receiver] > 0)
        return _LinkInputs(received, new, np.where(usable, weight, 0.0), built_in, compensated)

    def _laplacian(self, inputs: _LinkInputs, differences: Floats, where: Bools) -> Floats:
        """Δx over the chosen links, from x_i − x_j on each link."""
        terms = np.where(where, inputs.weight * differences, 0.0)
        laplacian: Floats = self._links.sum(terms) / self.members.rating
        return laplacian

    def _observe_voltage(self, status: Status, inputs: _LinkInputs, may_restore: Bools) -> Floats:
        """Update Ω. Return e in volts: each agent's estimate of the mean voltage error."""
        receiver = self._links.receiver
        own_omega = np.where(inputs.compensated, self._delayed.own_omega, self._omega[receiver])
        # A user's agent gives its link to a limited DGU no weight, so this end must do the same.
        symmetric = inputs.built_in | ~status.limited[receiver]
        delta_omega = self._laplacian(inputs, own_omega - inputs.received.omega, symmetric)
        # A limited DGU's own voltage is left out of the mean, and its agent only passes Ω on.
        counted_error = np.where(status.limited, 0.0, status.voltage_error)
        change = self._consensus_gain * (counted_error - delta_omega)
        self._omega = np.where(may_restore, self._omega + change, self._omega)
        return status.voltage_error - delta_omega

    def _voltage_gain(self, may_restore: Bools, starting: Bools) -> Floats:
        """Advance the soft start, and return the k_v of this period.

        After a change of the links, Ω must settle anew. Acting on it at once would kick the DGUs.
        """
        gain = self.members.voltage_gain
        agents = np.maximum(self._echo.result, 1)
        bounded = np.minimum(gain, _DEFAULT_GAIN_BOUND / agents**2)
        gain = np.where(self._has_default_gain, bounded, gain)
        self._soft_start = np.minimum(self._soft_start + _SOFT_START_RATE * gain, 1.0)
        self._soft_start[starting] = 1.0
        self._soft_start[~may_restore] = 0.0
        return self._soft_start**2 * gain

    def _observe_surplus(self, inputs: _LinkInputs, may_share: Bools) -> None:
        """Update s. The agents agree on q − s, which then is the island's mean share."""
        received, own_surplus = inputs.received, self._surplus[self._links.receiver]
        differences = self._delayed.own_share - received.share - own_surplus + received.surplus
        disagreement = self._laplacian(inputs, differences, inputs.compensated)
        surplus = self._surplus * (1 - self._surplus_leak) + ESTIMATE_GAIN * disagreement
        self._surplus = np.where(may_share, surplus, 0.0)

    def _shedding(self, status: Status, inputs: _LinkInputs) -> Floats:
        """k_q Δq + k_s s: the most by which each DGU is to lower its share."""
        receiver = self._links.receiver
        # A limited DGU has sent its neighbours' share, so its history does not hold its own.
        compensated = inputs.compensated & ~status.limited[receiver]
        present_share = self.members.prospective_share(status)[receiver]
        own_share = np.where(compensated, self._delayed.own_share, present_share)
        # A compensated difference stays the same until the next message, so it acts only once.
        acting = inputs.new | ~compensated
        delta_share = self._laplacian(inputs, own_share - inputs.received.share, acting)
        surplus = np.where(status.limited, 0.0, self._surplus)
        shedding: Floats = self.members.sharing_gain * delta_share + self._surplus_gain * surplus
        return shedding

    def _share_to_send(self, status: Status, inputs: _LinkInputs) -> Floats:
        """A limited DGU sends its neighbours' mean share, unless sharing would end its limit."""
        if not status.limited.any():
            return status.share
        total_weight = self._links.sum(inputs.weight)
        has_neighbours = total_weight > 0
        weighted_shares = self._links.sum(inputs.weight * inputs.received.share)
        mean_share = weighted_shares / np.where(has_neighbours, total_weight, 1.0)
        leaves_limit = ~status.stopped & (status.droop_error * (status.share - mean_share) > 0)
        relays = status.limited & has_neighbours & ~leaves_limit
        return np.where(relays, mean_share, status.share)


def _agent_id(name: str, host: str) -> int:
    """A hash above `NO_AGENT`. It has 40 bits, so that floats add thousands of them exactly."""
    return 1 + 256 * zlib.crc32(name.encode()) + zlib.crc32(host.encode()) % 256
