"""How agents find out, from their messages alone, whether their links connect their whole island.

This is the echo algorithm with extinction, in states instead of one-off messages:

1. An agent that notices a change initiates a wave. The latest wave extinguishes all others.
2. The wave spreads. An agent's parent is the neighbour that it came from, which makes a tree.
3. When all its children have echoed, an agent echoes the size of its subtree to its parent.
4. The initiator compares the total with the island's size, and that result spreads again.

Where the island's size is unknown, a checksum takes its place. Each end of a silent link adds its
own id minus the other's. The sum is zero if the wave has reached both ends of every such link.
"""

from __future__ import annotations

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.control.secondary.messages import NO_AGENT, Links, Messages

#: A wave's result is one of these, or else the number of agents in the connected island.
_PENDING, _DISCONNECTED = 0, -1
#: All agents should resume together. So the result gets this fraction of the wave's round trip to
#: spread, which is a little more than one way, and this fraction of the timeout for lost messages.
_SPREADING_TIME, _TIME_FOR_LOSSES = 0.6, 0.25


class EchoAlgorithm:
    """Each agent's part in the latest wave. The public arrays go into its message."""

    def __init__(self, ids: Floats, links: Links, timeout: float) -> None:
        """`timeout` is the time in seconds for which a link may lose every message."""
        count = len(ids)
        self.ids = ids
        self._links = links
        self._timeout = timeout

        #: A wave is named by the time in seconds at which it began, and by its initiator's id.
        self.wave_time = np.zeros(count)
        self.initiator = np.zeros(count)
        self.parent = np.zeros(count)
        #: The echo. It is 0 until all the agent's children have echoed.
        self.subtree_size = np.zeros(count)
        self.checksum = np.zeros(count)
        self.result = np.zeros(count)
        #: s: when the agents go on restoring the voltage.
        self.resume_time = np.zeros(count)

        #: s: when each agent joined its wave, and when its island last changed.
        self._joined_at = np.zeros(count)
        self._island_changed_at = np.zeros(count)
        #: The inputs of the period before. NaN makes the first period count as a change.
        self._island: Floats = np.full(count, np.nan)
        self._island_size: Floats = np.full(count, np.nan)
        #: For each link: whether it has not timed out, and whether its last message came from the
        #: receiver's island.
        self._live: Bools = np.zeros(0, dtype=bool)
        self._same_island: Bools = np.zeros(0, dtype=bool)

    @property
    def connected(self) -> Bools:
        """For each agent, whether the links are known to connect its island."""
        return self.result > 0

    @property
    def disconnected(self) -> Bools:
        """For each agent, whether they are known not to. While a wave runs, neither is known."""
        return self.result < 0

    def add_links(self, count: int) -> None:
        """A neighbour from which nothing has arrived yet may be in the same island."""
        self._live = np.append(self._live, np.zeros(count, dtype=bool))
        self._same_island = np.append(self._same_island, np.ones(count, dtype=bool))

    def step(
        self, now: float, received: Messages, live: Bools, island: Floats, island_size: Floats
    ) -> None:
        """Take one period's messages. `island_size` is a number of DGUs, or 0 if unknown."""
        changed = self._detect_changes(now, received, live, island, island_size)
        if changed.any():
            self._join(changed, now, now, self.ids[changed], NO_AGENT)
        # The links from the agents in the same island that take part in this algorithm.
        peers = live & self._same_island & (received.agent != NO_AGENT)
        self._join_later_waves(now, received, peers)
        if (self.result == _PENDING).any():
            receiver = self._links.receiver
            in_wave = peers & (received.call == self.wave_time[receiver])
            in_wave &= received.caller == self.initiator[receiver]
            echoed = self._echo(now, received, peers, in_wave)
            self._decide(now, echoed & (self.parent == NO_AGENT))
            self._adopt_results(received, in_wave)

    def _detect_changes(
        self, now: float, received: Messages, live: Bools, island: Floats, island_size: Floats
    ) -> Bools:
        """For each agent, whether its island or one of its links differs from the period before."""
        links = self._links
        same_island = np.where(live, received.island == island[links.receiver], self._same_island)
        link_changed = (live != self._live) | (same_island != self._same_island)
        island_changed: Bools = (island != self._island) | (island_size != self._island_size)
        self._live, self._same_island = live, same_island
        self._island, self._island_size = island, island_size
        self._island_changed_at[island_changed] = now
        return island_changed | links.any(link_changed)

    def _join_later_waves(self, now: float, received: Messages, peers: Bools) -> None:
        """Extinction: the latest wave wins. A tie goes to the highest initiator, then sender."""
        links = self._links
        own_time = self.wave_time[links.receiver]
        wins_tie = (received.call == own_time) & (received.caller > self.initiator[links.receiver])
        offers = peers & ((received.call > own_time) | wins_tie)
        if not offers.any():
            return
        wave_time = links.max(received.call, offers)
        offers &= received.call == wave_time[links.receiver]
        initiator = links.max(received.caller, offers)
        offers &= received.caller == initiator[links.receiver]
        parent = links.max(received.agent, offers)
        joining = links.any(offers)
        self._join(joining, now, wave_time[joining], initiator[joining], parent[joining])

    def _join(
        self,
        agents: Bools,
        now: float,
        wave_time: Floats | float,
        initiator: Floats,
        parent: Floats | float,
    ) -> None:
        self._joined_at[agents] = now
        self.wave_time[agents] = wave_time
        self.initiator[agents] = initiator
        self.parent[agents] = parent
        self.subtree_size[agents] = 0
        self.checksum[agents] = 0
        self.result[agents] = _PENDING
        self.resume_time[agents] = 0.0

    def _echo(self, now: float, received: Messages, peers: Bools, in_wave: Bools) -> Bools:
        """Let the agents echo that wait for no neighbour any more, and return which those are."""
        links, receiver = self._links, self._links.receiver
        children = in_wave & (received.parent == self.ids[receiver])
        unfinished_children = children & (received.answers == 0)
        # A neighbour may still become a child if it is outside the wave, or if its last message is
        # older than the island. After a round trip with timeouts, the wave cannot be reaching it.
        outdated = self._live & (received.agent != NO_AGENT)
        outdated &= received.time < self._island_changed_at[receiver]
        round_trip = 2 * (now - received.time + self._timeout)
        in_time = now - self._joined_at[receiver] <= round_trip
        possible_children = in_time & ((peers & ~in_wave) | outdated)
        waiting = links.any(unfinished_children | possible_children)
        echoing: Bools = (self.subtree_size == 0) & ~waiting

        silent = self._same_island & ~self._live
        own_terms = np.where(silent, self.ids[receiver] - received.agent, 0.0)
        checksum = links.sum(own_terms + np.where(children, received.marks, 0.0))
        subtree_size = 1 + links.sum(np.where(children, received.answers, 0.0))
        self.checksum[echoing] = checksum[echoing]
        self.subtree_size[echoing] = subtree_size[echoing]
        return echoing

    def _decide(self, now: float, initiators: Bools) -> None:
        """Set the result at the initiators whose echo is complete."""
        size_is_known = self._island_size > 0
        whole = np.where(size_is_known, self.subtree_size >= self._island_size, self.checksum == 0)
        self.result[initiators] = np.where(whole, self.subtree_size, _DISCONNECTED)[initiators]
        round_trip = now - self.wave_time[initiators]
        self.resume_time[initiators] = (
            now + _SPREADING_TIME * round_trip + _TIME_FOR_LOSSES * self._timeout
        )

    def _adopt_results(self, received: Messages, in_wave: Bools) -> None:
        """An agent without a result takes that of a neighbour in its wave."""
        receiver = self._links.receiver
        informing = in_wave & (received.result != _PENDING) & (self.result[receiver] == _PENDING)
        self.result[receiver[informing]] = received.result[informing]
        self.resume_time[receiver[informing]] = received.resume[informing]
