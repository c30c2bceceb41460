"""What consensus agents tell each other. A message holds states, so a loss leaves no error."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats, Ints


class Messages(NamedTuple):
    """The fields of many messages. Times are in seconds."""

    time: Floats
    island: Floats
    #: Current over rating. A limited DGU passes on its neighbours'.
    share: Floats
    omega: Floats
    #: A: rating over the number of neighbours; 0 while the DGU is at a limit.
    weight: Floats
    #: A: what `weight` lacks at a limit. It counts for those who know that it passes things on.
    relay: Floats
    #: Its estimate of how far its share is above the island's mean.
    surplus: Floats
    #: A number that names the sender; 0 for one that sends only the fields above `relay`.
    agent: Floats
    #: The roll call that the sender is in: when it began, and who began it.
    call: Floats
    caller: Floats
    #: The agent that it first heard the call from.
    parent: Floats
    #: The number of agents that have answered through it, and their marks; 0 until all have.
    answers: Floats
    marks: Floats
    #: The call's result: the number of agents, −1 if some are missing, or 0 if there is none yet.
    result: Floats
    #: When the agents go on restoring the voltage.
    resume: Floats


#: The fields that every message must have.
REQUIRED = Messages._fields[:5]


def no_messages(count: int) -> Floats:
    """A table with a row for each field, for inboxes that are still empty."""
    table = np.zeros((len(Messages._fields), count))
    table[0] = -1.0
    return table


class Inboxes:
    """Sums and maxima over each agent's own inbox, of values that are given for each link."""

    def __init__(self, agents: int) -> None:
        #: For each link, the agent that it leads to.
        self.owner: Ints = np.zeros(0, dtype=np.intp)
        self._agents = agents

    def sum(self, values: Floats | Bools) -> Floats:
        """0 for an agent without links."""
        return np.bincount(self.owner, values, self._agents).astype(float)

    def max(self, values: Floats, where: Bools) -> Floats:
        """−∞ for an agent without such links."""
        greatest = np.full(self._agents, -np.inf)
        np.maximum.at(greatest, self.owner[where], values[where])
        return greatest
