"""How agents find out, from their inboxes alone, whether their links reach their whole island.

This is the echo algorithm with extinction, in states instead of one-off messages. An agent that
notices a change begins a call, and the latest call displaces all others. It spreads along a tree,
the answers add up on their way back, and the caller's result spreads again.
"""

from __future__ import annotations

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.control.secondary.messages import Inboxes, Messages

#: The result gets this fraction of the call's round trip to spread, and time for some losses, so
#: that all resume together.
_SPREADING = 0.6


class RollCall:
    """Each agent's part in the latest call. The arrays are the fields of its message."""

    def __init__(self, agent: Floats, inboxes: Inboxes, patience: float) -> None:
        """`patience` is the time in seconds for which a link may lose every message."""
        self.agent, self._inboxes, self._patience = agent, inboxes, patience
        self.call, self.caller, self.parent, self.answers, self.marks, self.result, self.resume = (
            np.zeros((7, len(agent)))
        )
        self._joined, self._switched = np.zeros((2, len(agent)))
        self._island = self._size = np.full(len(agent), np.nan)
        #: Whether each neighbour is heard, and was in the same island when it was last heard.
        self._live = self._near = np.zeros(0, dtype=bool)

    def add_links(self, count: int) -> None:
        """A neighbour that has never been heard may be in the same island."""
        self._live = np.append(self._live, np.zeros(count, dtype=bool))
        self._near = np.append(self._near, np.ones(count, dtype=bool))

    def step(self, now: float, heard: Messages, live: Bools, island: Floats, size: Floats) -> None:
        """Take one period's inboxes. `size` is the number of DGUs in the island, or 0."""
        owner = self._inboxes.owner
        near = np.where(live, heard.island == island[owner], self._near)
        switched = (island != self._island) | (size != self._size)
        changed = switched | (self._inboxes.sum((live != self._live) | (near != self._near)) > 0)
        self._live, self._near, self._island, self._size = live, near, island, size
        self._switched[switched] = now
        self._join(changed, now, np.full(len(island), now), self.agent, 0 * self.agent)

        callers = live & near & (heard.agent != 0)
        news = callers & (heard.call >= self.call[owner])
        news &= (heard.call > self.call[owner]) | (heard.caller > self.caller[owner])
        if news.any():
            best = []
            for field in (heard.call, heard.caller, heard.agent):
                best.append(self._inboxes.max(field, news))
                news &= field == best[-1][owner]
            self._join(np.isfinite(best[0]), now, *best)
        if not self.result.all():
            self._answer(now, heard, callers)

    def _join(self, who: Bools, now: float, call: Floats, caller: Floats, parent: Floats) -> None:
        if who.any():
            self.call[who], self.caller[who], self.parent[who] = call[who], caller[who], parent[who]
            self.answers[who] = self.marks[who] = self.result[who] = self.resume[who] = 0.0
            self._joined[who] = now

    def _answer(self, now: float, heard: Messages, callers: Bools) -> None:
        inboxes, owner = self._inboxes, self._inboxes.owner
        along = callers & (heard.call == self.call[owner]) & (heard.caller == self.caller[owner])
        children = along & (heard.parent == self.agent[owner])
        # A neighbour that stays out of the call for this long cannot hear it.
        expected = now - self._joined[owner] <= 2 * (now - heard.time + self._patience)
        outdated = self._live & (heard.agent != 0) & (heard.time < self._switched[owner])
        waiting = (children & (heard.answers == 0)) | (expected & ((callers & ~along) | outdated))
        done = (inboxes.sum(waiting) == 0) & (self.answers == 0)
        # The two ends of a silent link leave opposite marks, which cancel if both answer.
        marks = (self._near & ~self._live) * (self.agent[owner] - heard.agent)
        self.answers[done] = 1 + inboxes.sum(children * heard.answers)[done]
        self.marks[done] = inboxes.sum(marks + children * heard.marks)[done]

        whole = np.where(self._size > 0, self.answers >= self._size, self.marks == 0)
        ended = done & (self.parent == 0)
        self.result[ended] = np.where(whole, self.answers, -1.0)[ended]
        self.resume[ended] = now + _SPREADING * (now - self.call[ended]) + self._patience / 4
        told = along & (heard.result != 0) & (self.result[owner] == 0)
        self.result[owner[told]], self.resume[owner[told]] = heard.result[told], heard.resume[told]
