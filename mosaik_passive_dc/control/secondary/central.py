"""The central law, which reads every DGU and treats each island on its own."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.control.secondary.members import Members, Readings, Share, Standing, response

#: Fractions: of the setpoint that a DGU may be off its commands, and of the droop that confirms it.
_OFF_COMMANDS, _ON_LINE = 0.0025, 1e-3
#: A DGU that misses commands may always fall behind by this fraction of the droop.
_LEEWAY = 0.02


class Central:
    """One controller for some DGUs."""

    def __init__(
        self, shares: Sequence[Share], period: float, latency: float, timeout: float, gap: float = 0
    ) -> None:
        """In periods: the usual age of the command that a DGU has, the greatest, and the number
        of commands in a row that a DGU may miss.
        """
        self.members = members = Members(shares, period, latency)
        self._timeout, self._gap = timeout, gap
        #: For each DGU, the widest spread of shares that its island has had.
        self._widest = np.zeros(len(shares))
        slowest = max(response(each.bandwidth, period) for each in shares)
        self._acting = math.ceil(latency + 2 * slowest)
        #: The corrections that were sent, the latest first.
        self._sent = [members.correction.copy()]
        self._waiting, self._on_line, self._confirmed = np.zeros((3, len(shares)), dtype=bool)

    def step(self, readings: Readings, age: Floats) -> None:
        """One period. `age` is that of each DGU's command in periods, and NaN if unknown."""
        members = self.members
        island = np.unique(readings.island, return_inverse=True)[1]

        def total(values: Floats | Bools) -> Floats:
            return np.bincount(island, values)[island].astype(float)

        def greatest(values: Floats) -> Floats:
            found = np.full(len(values), -np.inf)
            np.maximum.at(found, island, values)
            return found[island]

        # An island goes back to the last commands that all its DGUs have, and waits there.
        waiting = total(age > self._timeout) > 0
        if (stopping := waiting & ~self._waiting).any():
            members.correction[stopping] = self._sent[: int(self._timeout) + 2][-1][stopping]
        self._waiting = waiting
        standing = members.standing(readings)
        weight = members.rating * (~standing.limited | (total(~standing.limited) == 0))
        error, share = (total(weight * each) / total(weight) for each in standing[:2])
        shed = members.sharing_gain * (members.offered(standing) - share)
        if (unknown := np.isnan(age)).any():
            behind = unknown & self._behind(standing, readings)
            standing = standing._replace(limited=standing.limited | behind)
        restoring = -members.voltage_gain * error
        if self._gap:
            # Whoever misses commands falls behind by what the others restore meanwhile. So the
            # pace is set by the room that sharing has made.
            shares = np.where(standing.limited, share, standing.share)
            spread = greatest(shares) + greatest(-shares)
            self._widest = np.maximum(self._widest, spread)
            room = (self._widest - spread) * -greatest(-members.resistance * members.rating)
            droop = np.abs(error) + np.abs(total(weight * members.correction) / total(weight))
            most = np.maximum(room, _LEEWAY * droop) / self._gap
            restoring = np.clip(restoring, -most, most)
        members.correct(standing, restoring * ~waiting, shed * ~waiting)
        self._sent.insert(0, members.correction.copy())
        del self._sent[max(int(self._timeout) + 2, self._acting) :]

    def _behind(self, standing: Standing, readings: Readings) -> Bools:
        """Which DGUs are on the droop line of none of the commands that should be acting.

        Only a DGU that has been seen exactly on its line twice running can be judged so closely.
        """
        members = self.members
        on_line = np.abs(standing.lag) < _ON_LINE * np.abs(members.droop * readings.output_current)
        self._confirmed |= on_line & self._on_line
        self._on_line = on_line
        recent, taken = np.array(self._sent[: self._acting]), members.correction - standing.lag
        off = np.maximum(recent.min(axis=0) - taken, taken - recent.max(axis=0))
        behind: Bools = self._confirmed & (off > _OFF_COMMANDS * members.setpoint)
        return behind
