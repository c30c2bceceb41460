"""The central law: an integral controller that reads every DGU, and treats each island on its own.

With an island's rating-weighted means ē of the voltage errors and q̄ of the shares, each period:

    V_set,i −= k_v ē + k_q ρ_i w_i (q_i − q̄)

The rest of this module keeps that safe when commands are delayed or lost.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.control.secondary.members import (
    Member,
    Members,
    Readings,
    Status,
    response_periods,
)

#: A DGU is on its droop line if it is within this fraction of its droop.
_ON_DROOP_LINE = 1e-3
#: A DGU that has been on that line for this many periods in a row is known to follow it exactly.
_PERIODS_TO_CONFIRM = 2
#: Such a DGU has missed commands if it is this fraction of its setpoint off all recent ones.
_OFF_COMMANDS = 0.0025
#: A command counts as recent until it has arrived and the DGU has had this many response times.
_RESPONSE_TIMES = 2
#: A DGU that misses commands may always fall behind by this fraction of the island's droop.
_ALLOWED_LAG = 0.02


class _PerIsland:
    """Sums, means and maxima over islands. Each result has its island's value for every DGU."""

    def __init__(self, labels: Floats) -> None:
        _, self._index = np.unique(labels, return_inverse=True)

    def sum(self, values: Floats | Bools) -> Floats:
        return np.bincount(self._index, values)[self._index].astype(float)

    def any(self, flags: Bools) -> Bools:
        return self.sum(flags) > 0

    def mean(self, values: Floats, weights: Floats) -> Floats:
        return self.sum(weights * values) / self.sum(weights)

    def max(self, values: Floats) -> Floats:
        greatest = np.full(len(values), -np.inf)
        np.maximum.at(greatest, self._index, values)
        return greatest[self._index]

    def min(self, values: Floats) -> Floats:
        return -self.max(-values)


class Central:
    """One controller for some DGUs."""

    def __init__(
        self,
        members: Sequence[Member],
        period: float,
        latency: float,
        timeout: float,
        gap: float = 0,
    ) -> None:
        """`period` is in seconds, and the others are in periods.

        `latency` is the usual age of the command that a DGU has, and `timeout` the greatest that
        is accepted. `gap` is the number of commands in a row that a DGU may miss.
        """
        count = len(members)
        self.members = Members(members, period, latency)
        self._timeout = timeout
        self._gap = gap
        #: The corrections that were sent, the latest first.
        self._sent = [self.members.correction.copy()]
        #: The position in that list of the command that a DGU has when it times out.
        self._timed_out_command = int(timeout) + 1
        slowest = max(response_periods(each.bandwidth, period) for each in members)
        self._recent_commands = math.ceil(latency + _RESPONSE_TIMES * slowest)

        self._holding: Bools = np.zeros(count, dtype=bool)
        #: For each DGU, the widest spread of shares that its island has had.
        self._widest_spread = np.zeros(count)
        #: The periods in a row that each DGU has been on its droop line, until it is confirmed.
        self._periods_on_line = np.zeros(count, dtype=int)

    def step(self, readings: Readings, age: Floats) -> None:
        """One period. `age` is that of each DGU's command in periods, and NaN if unknown."""
        members, islands = self.members, _PerIsland(readings.island)
        self._hold(islands.any(age > self._timeout))
        status = members.status(readings)

        # A limited DGU is left out of the means, unless its whole island is limited.
        left_out = status.limited & islands.any(~status.limited)
        weights = np.where(left_out, 0.0, members.rating)
        mean_error = islands.mean(status.voltage_error, weights)
        mean_share = islands.mean(status.share, weights)
        restoration = -members.voltage_gain * mean_error
        shedding = members.sharing_gain * (members.prospective_share(status) - mean_share)

        unacknowledged = np.isnan(age)
        if unacknowledged.any():
            # A DGU that gets no commands would wind its integrator up, as one at a limit would.
            cut_off = unacknowledged & self._misses_commands(status, readings)
            status = status._replace(limited=status.limited | cut_off)
        if self._gap:
            shares = np.where(status.limited, mean_share, status.share)
            droop = np.abs(mean_error) + np.abs(islands.mean(members.correction, weights))
            limit = self._rate_limit(islands, shares, droop)
            restoration = np.clip(restoration, -limit, limit)

        restoration[self._holding] = 0.0
        shedding[self._holding] = 0.0
        members.integrate(status, restoration, shedding)
        self._sent.insert(0, members.correction.copy())
        del self._sent[max(self._timed_out_command + 1, self._recent_commands) :]

    def _hold(self, timed_out: Bools) -> None:
        """An island that times out goes back to the last commands that all its DGUs have."""
        begins = timed_out & ~self._holding
        if begins.any():
            common = self._sent[min(self._timed_out_command, len(self._sent) - 1)]
            self.members.correction[begins] = common[begins]
        self._holding = timed_out

    def _rate_limit(self, islands: _PerIsland, shares: Floats, droop: Floats) -> Floats:
        """V: the most that may be restored in one period, if commands can be lost.

        A DGU that misses commands falls behind by what the others restore meanwhile. That must not
        spread the shares more widely than they have been before.
        """
        spread = islands.max(shares) - islands.min(shares)
        self._widest_spread = np.maximum(self._widest_spread, spread)
        margin = (self._widest_spread - spread) * islands.min(self.members.volts_per_share)
        allowed_lag: Floats = np.maximum(margin, _ALLOWED_LAG * droop)
        return allowed_lag / self._gap

    def _misses_commands(self, status: Status, readings: Readings) -> Bools:
        """Which DGUs are on the droop line of none of the recent commands.

        The test is so close that it applies only to DGUs that are known to follow that line.
        """
        members = self.members
        droop = members.virtual_resistance * readings.output_current
        on_line = np.abs(status.droop_error) < _ON_DROOP_LINE * np.abs(droop)
        counting = self._periods_on_line < _PERIODS_TO_CONFIRM
        self._periods_on_line[counting & on_line] += 1
        self._periods_on_line[counting & ~on_line] = 0
        confirmed = self._periods_on_line == _PERIODS_TO_CONFIRM

        recent = np.array(self._sent[: self._recent_commands])
        in_effect = members.correction - status.droop_error
        distance = np.maximum(recent.min(axis=0) - in_effect, in_effect - recent.max(axis=0))
        missing: Bools = confirmed & (distance > _OFF_COMMANDS * members.setpoint)
        return missing
