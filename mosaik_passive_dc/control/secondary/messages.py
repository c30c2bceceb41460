"""What consensus agents send each other. A message holds states, so a loss leaves no error."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats, Ints

#: In place of an agent's id: none.
NO_AGENT = 0
#: The `time` of a link on which nothing has arrived yet.
_NEVER = -1.0


class Messages(NamedTuple):
    """Many messages, with an array for each key of the `message` attribute."""

    #: s: when it was sent.
    time: Floats
    island: Floats
    #: q: current over rating. A limited DGU passes on its neighbours' mean.
    share: Floats
    #: V: Ω, the integrator of the sender's voltage observer.
    omega: Floats
    #: A: rating over the number of neighbours; 0 while the DGU is at a limit.
    weight: Floats

    # A user's own agent may leave out the following keys, which then count as 0.

    #: A: the weight while the DGU is at a limit and only passes values on; otherwise 0.
    relay: Floats
    #: The sender's estimate of how far its share is above the island's mean.
    surplus: Floats
    #: The sender's id. It is `NO_AGENT` for a sender that leaves these keys out.
    agent: Floats

    # The sender's state in the echo algorithm, which `echo.py` explains.

    #: The wave that it is in: the time in seconds at which that began, and its initiator's id.
    call: Floats
    caller: Floats
    #: Its parent in the wave's spanning tree; `NO_AGENT` for the initiator.
    parent: Floats
    #: Its echo: the number of agents in its subtree, and their checksum. Both are 0 before that.
    answers: Floats
    marks: Floats
    #: The wave's result: the number of agents, −1 if some are missing, or 0 if there is none yet.
    result: Floats
    #: The time in seconds at which the agents go on restoring the voltage.
    resume: Floats


#: The keys that every message must have.
REQUIRED = ("time", "island", "share", "omega", "weight")


def no_messages(count: int) -> Floats:
    """A table with a row for each key, for so many links on which nothing has arrived yet."""
    table = np.zeros((len(Messages._fields), count))
    table[Messages._fields.index("time")] = _NEVER
    return table


class Links:
    """The one-way links that lead to some agents, and sums and maxima over each agent's own."""

    def __init__(self, agents: int) -> None:
        #: For each link, the position of the agent that it leads to.
        self.receiver: Ints = np.zeros(0, dtype=np.intp)
        self._agents = agents

    def add(self, receivers: Sequence[int]) -> None:
        """Add links that lead to the agents at these positions."""
        self.receiver = np.append(self.receiver, np.array(receivers, dtype=np.intp))

    def count(self) -> Ints:
        """The number of each agent's links."""
        return np.bincount(self.receiver, minlength=self._agents)

    def sum(self, values: Floats | Bools) -> Floats:
        """For each agent, the sum over its links."""
        return np.bincount(self.receiver, values, self._agents).astype(float)

    def any(self, flags: Bools) -> Bools:
        """For each agent, whether the flag is set on one of its links."""
        return self.sum(flags) > 0

    def max(self, values: Floats, where: Bools) -> Floats:
        """For each agent, the maximum over the chosen links; −∞ if it has none."""
        greatest = np.full(self._agents, -np.inf)
        np.maximum.at(greatest, self.receiver[where], values[where])
        return greatest
