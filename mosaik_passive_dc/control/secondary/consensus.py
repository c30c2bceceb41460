"""The consensus law. Agents are stepped as arrays, but each uses only its own DGU and inbox."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.control.secondary.members import Members, Readings, Share, Standing
from mosaik_passive_dc.control.secondary.messages import Inboxes, Messages
from mosaik_passive_dc.control.secondary.roll_call import RollCall
from mosaik_passive_dc.model.fields import NotNegative, Number

CONSENSUS_GAIN = 0.5
#: How fast the agents estimate their surplus. With its leak it must stay under 1.
ESTIMATE_GAIN = 0.7
#: Without a voltage gain, n agents take at most this over n², which suits rings and feeders.
_UNKNOWN_GRAPH = 5.0
#: After a roll call, the voltage gain comes in at this fraction of its own rate.
_TRUSTING = 0.75


class Agent(Share):
    """What a consensus agent is told."""

    consensus_gain: Annotated[Number, Field(gt=0, le=1)] = CONSENSUS_GAIN
    surplus_gain: Annotated[Number, NotNegative] = 0.0
    """The most of its estimated surplus over the island's mean share that it sheds each period.

    Above 0, it also compares a message with its own values from when that was sent. Then what all
    agents do alike cancels exactly, but the gains must fall with the delay.
    """
    surplus_leak: Annotated[Number, Field(ge=0, le=0.5)] = 0.01
    """The fraction of that estimate that is forgotten each period, and with it any lost message."""


class Consensus:
    """Some agents, and the links that lead to them."""

    def __init__(self, agents: Sequence[Agent], period: float, timeout: float, host: str) -> None:
        """`timeout` is in periods. `host` tells these agents from namesakes elsewhere."""
        self.members = Members(agents, period)
        self._period, self._timeout = period, timeout
        self._consensus_gain, self._surplus_gain, self._leak = np.array(
            [(each.consensus_gain, each.surplus_gain, each.surplus_leak) for each in agents]
        ).T
        self._untuned = np.array([each.voltage_gain is None for each in agents])
        #: These take their first silence like any other, and act until the timeout.
        self._eager = ~self._untuned & (self._surplus_gain == 0)
        self._inboxes = Inboxes(len(agents))
        self._weight = self.members.rating
        numbers = np.array([_number(each.name, host) for each in agents], dtype=float)
        self._roll = RollCall(numbers, self._inboxes, (timeout + 1) * period)
        self._omega, self._surplus, self._trust = np.zeros((3, len(agents)))
        #: The shares and Ω that were sent, the latest first.
        self._sent = np.zeros((1, 2, len(agents)))
        #: For each link: the periods since its last news, and its owner's share and Ω back then.
        self._silence: Floats = np.zeros(0)
        self._then: Floats = np.zeros((2, 0))

    def add_links(self, owners: Sequence[int]) -> None:
        """Add links that lead to the agents at these positions."""
        inboxes = self._inboxes
        inboxes.owner = np.append(inboxes.owner, np.array(owners, dtype=np.intp))
        self._weight = self.members.rating / np.maximum(inboxes.sum(inboxes.owner >= 0), 1)
        self._silence = np.append(self._silence, np.full(len(owners), np.inf))
        self._then = np.pad(self._then, ((0, 0), (0, len(owners))))
        self._roll.add_links(len(owners))

    def step(
        self, now: float, readings: Readings, size: Floats, heard: Messages, fresh: Bools
    ) -> Messages:
        """One period. `heard` is the last message on each link, and `fresh` if that is news."""
        members, roll, owner = self.members, self._roll, self._inboxes.owner
        standing = members.standing(readings)
        self._silence = np.where(fresh, 0, self._silence + 1)
        live = self._silence <= self._timeout
        roll.step(now, heard, live, readings.island, size)
        starting = self._eager & (now < self._timeout * self._period)
        agreed = starting | ((roll.result > 0) & (now >= roll.resume))
        sharing = starting | (roll.result >= 0)

        def mean(differences: Floats) -> Floats:
            return np.asarray(self._inboxes.sum(differences) / members.rating)

        # Both ends of a link weigh it alike, so the Ω terms cancel in the weighted sum of the
        # errors. Once every error is zero, so is the mean voltage error.
        common = np.minimum(self._weight[owner], heard.weight + heard.relay)
        common *= live & (heard.island == readings.island[owner])
        knows, free = heard.agent != 0, ~standing.limited[owner]
        aligned = knows & (self._surplus_gain[owner] > 0)
        self._recall(now, heard, fresh & aligned)
        omega = np.where(aligned, self._then[1], self._omega[owner])
        balance = mean(common * (knows | free) * (omega - heard.omega))
        self._omega += (
            agreed * self._consensus_gain * (standing.error * ~standing.limited - balance)
        )
        most = np.where(self._untuned, _UNKNOWN_GRAPH / np.maximum(roll.result, 1) ** 2, np.inf)
        gain = np.minimum(members.voltage_gain, most)
        # After a change of the links, Ω must settle anew. Acting on it at once would kick the DGUs.
        self._trust = agreed * np.minimum(self._trust + _TRUSTING * gain + starting, 1.0)
        restoring = self._trust**2 * gain * (balance - standing.error)

        # Share minus surplus estimates the mean share, and the agents agree on that.
        apart = self._then[0] - heard.share - self._surplus[owner] + heard.surplus
        self._surplus *= 1 - self._leak
        self._surplus += ESTIMATE_GAIN * mean(common * aligned * apart)
        self._surplus *= sharing
        aligned &= free
        share = np.where(aligned, self._then[0], members.offered(standing)[owner])
        shed = members.sharing_gain * mean(common * (fresh | ~aligned) * (share - heard.share))
        shed += self._surplus_gain * self._surplus * ~standing.limited
        members.correct(standing, restoring, shed * sharing)

        shares = self._passed_on(standing, common, heard)
        self._sent = np.concatenate([np.array([[shares, self._omega]]), self._sent[:-1]])
        return Messages(
            np.full(len(shares), now),
            readings.island,
            shares,
            self._omega,
            self._weight * ~standing.limited,
            self._weight * standing.limited,
            self._surplus,
            *(roll.agent, roll.call, roll.caller, roll.parent),
            *(roll.answers, roll.marks, roll.result, roll.resume),
        )

    def _recall(self, now: float, heard: Messages, news: Bools) -> None:
        """Look up what each agent sent at the time of its news."""
        links = np.flatnonzero(news)
        age = np.clip(np.rint((now - heard.time[links]) / self._period) - 1, 0, now / self._period)
        if (missing := int(age.max(initial=0)) + 1 - len(self._sent)) > 0:
            self._sent = np.pad(self._sent, ((0, missing), (0, 0), (0, 0)), "edge")
        self._then[:, links] = self._sent[age.astype(int), :, self._inboxes.owner[links]].T

    def _passed_on(self, standing: Standing, common: Floats, heard: Messages) -> Floats:
        """The shares to send. A limited DGU's own counts only if it should leave its limit."""
        if not standing.limited.any():
            return standing.share
        total = self._inboxes.sum(common)
        mean = self._inboxes.sum(common * heard.share) / np.where(total > 0, total, 1.0)
        leaving = ~standing.stopped & (standing.lag * (standing.share - mean) > 0)
        return np.where(standing.limited & ~leaving & (total > 0), mean, standing.share)


def _number(name: str, host: str) -> int:
    """Above 0, and short enough for floats to add many of them exactly."""
    return 1 + (zlib.crc32(name.encode()) << 8) + zlib.crc32(host.encode()) % 256
