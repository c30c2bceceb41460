"""Lets a consensus agent compare a delayed message with its own values from the same time.

Whatever all agents do alike then cancels in the difference, however long the delay is.
"""

from __future__ import annotations

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.control.secondary.messages import Links, Messages


class DelayCompensation:
    """Remembers the share and the Ω that each agent has sent."""

    def __init__(self, agents: int, links: Links, period: float) -> None:
        self._links = links
        self._period = period
        #: For each link: what its receiver sent at the time of the link's last message.
        self.own_share: Floats = np.zeros(0)
        self.own_omega: Floats = np.zeros(0)
        #: As (periods, 2, agents), the latest first. It grows to the longest delay so far.
        self._sent = np.zeros((1, 2, agents))

    def add_links(self, count: int) -> None:
        """Make room for more links."""
        self.own_share = np.append(self.own_share, np.zeros(count))
        self.own_omega = np.append(self.own_omega, np.zeros(count))

    def look_up(self, now: float, received: Messages, new: Bools) -> None:
        """Update `own_share` and `own_omega` for the links that have a new message."""
        age = np.rint((now - received.time[new]) / self._period)
        # The first row was sent one period ago, and nothing was sent before time 0.
        rows = np.clip(age - 1, 0, now / self._period).astype(int)
        missing = rows.max(initial=0) + 1 - len(self._sent)
        if missing > 0:
            self._sent = np.pad(self._sent, ((0, missing), (0, 0), (0, 0)), "edge")
        self.own_share[new], self.own_omega[new] = self._sent[rows, :, self._links.receiver[new]].T

    def record(self, share: Floats, omega: Floats) -> None:
        """Store what the agents send in this period."""
        self._sent = np.concatenate([np.array([[share, omega]]), self._sent[:-1]])
