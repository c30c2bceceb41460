"""The DGUs under secondary control, as arrays: what is known of them, and their corrections.

A DGU's share is its current over its rating. Both laws add a correction to each setpoint, until the
shares are equal at the DGUs of an island that are at no limit, and their rating-weighted mean of
voltage minus setpoint is zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.model.elements import Named
from mosaik_passive_dc.model.fields import (
    Amperes,
    NotNegative,
    Number,
    Ohms,
    Positive,
    RadiansPerSecond,
    Volts,
)

#: The default k_v and k_q, for a DGU that follows its setpoint within one period.
VOLTAGE_GAIN, SHARING_GAIN = 0.2, 0.3
#: A DGU that is this fraction of its setpoint off its droop line counts as limited, even if its
#: `limited` input is not set.
_DROOP_TOLERANCE = 0.05
#: A limited DGU whose bus is further than this fraction from its setpoint is in a fault.
_FAULT_DEVIATION = 0.1
#: A limited DGU with less than this share has stopped.
_STOPPED_SHARE = 1e-4


class Member(Named):
    """The parameters of one DGU that a secondary controller needs."""

    setpoint: Annotated[Volts, NotNegative]
    virtual_resistance: Annotated[Ohms, NotNegative]
    rating: Annotated[Amperes, Positive] = 1.0
    grid_resistance: Annotated[Ohms, NotNegative] = 0.0
    """Ω: a lower bound on the resistance from this DGU's terminals to the other DGUs."""
    bandwidth: Annotated[RadiansPerSecond, Positive] | None = None
    """rad/s: how fast the DGU follows its setpoint. The default gains drop for a slow one."""
    voltage_gain: Annotated[Number, NotNegative] | None = None
    """k_v: the fraction of the voltage error that is removed each period."""
    sharing_gain: Annotated[Number, NotNegative] | None = None
    """k_q: the most of the sharing error that is removed each period."""


class Readings(NamedTuple):
    """The DGUs' measurements."""

    #: V.
    voltage: Floats
    #: A: the current that is shared.
    current: Floats
    #: A: the current that the droop acts on.
    output_current: Floats
    #: 1 for a DGU that reports a limit, and otherwise 0.
    limited: Floats
    #: A label that the DGUs of one island have in common.
    island: Floats


class Status(NamedTuple):
    """What follows from the measurements, for each DGU."""

    #: V: voltage minus setpoint.
    voltage_error: Floats
    share: Floats
    #: V: how far its voltage is below the droop line of its corrected setpoint.
    droop_error: Floats
    limited: Bools
    stopped: Bools


def response_periods(bandwidth: float | None, period: float) -> float:
    """The periods that a DGU takes to follow its setpoint, which are at least one."""
    return max(1 / (bandwidth * period), 1.0) if bandwidth else 1.0


class Members:
    """The integrators that correct the setpoints of some DGUs."""

    def __init__(self, members: Sequence[Member], period: float, latency: float = 0.0) -> None:
        """`period` is in seconds. `latency` is the periods that a command takes to arrive."""
        #: V: the voltages that are to be restored.
        self.setpoint = np.array([each.setpoint for each in members])
        #: V: the setpoints that the DGUs will have when the next commands reach them.
        self.base = self.setpoint.copy()
        #: V: what is added to them.
        self.correction = np.zeros(len(members))
        self.rating = np.array([each.rating for each in members])
        self.virtual_resistance = np.array([each.virtual_resistance for each in members])
        resistance = self.virtual_resistance + [each.grid_resistance for each in members]
        #: V: ρ w. In any grid, a setpoint must move at least this far to change its share by 1.
        self.volts_per_share = resistance * self.rating
        # An integrator with dead time stays well damped if its gain falls with that time.
        delay = np.array([response_periods(each.bandwidth, period) + latency for each in members])
        self.voltage_gain = _filled([each.voltage_gain for each in members], VOLTAGE_GAIN / delay)
        self.sharing_gain = _filled([each.sharing_gain for each in members], SHARING_GAIN / delay)

    @property
    def command(self) -> Floats:
        """V: the setpoints to send."""
        return np.maximum(self.base + self.correction, 0.0)

    def status(self, readings: Readings) -> Status:
        """Compare the measurements with the setpoints and the droop lines."""
        voltage_error = readings.voltage - self.setpoint
        share = readings.current / self.rating
        droop = self.virtual_resistance * readings.output_current
        droop_error = self.correction - droop - voltage_error
        limited = (readings.limited != 0) | (np.abs(droop_error) > _DROOP_TOLERANCE * self.setpoint)
        stopped = limited & (np.abs(share) < _STOPPED_SHARE)
        return Status(voltage_error, share, droop_error, limited, stopped)

    def prospective_share(self, status: Status) -> Floats:
        """The shares, but for a DGU that has stopped, the most that it would take on restarting."""
        on_restart = status.share + status.droop_error / self.volts_per_share
        return np.where(status.stopped, on_restart, status.share)

    def integrate(self, status: Status, restoration: Floats, shedding: Floats) -> None:
        """Add `restoration` volts to the setpoints, and lower the shares by at most `shedding`."""
        # The current into a fault is no measure of how the load is shared.
        far_off = np.abs(status.voltage_error) > _FAULT_DEVIATION * self.setpoint
        shedding = np.where(status.limited & far_off, 0.0, shedding)
        change = restoration - self.volts_per_share * shedding
        # Anti-windup: a limited DGU's setpoint only moves back towards its droop line.
        winds_up = status.limited & (change * status.droop_error >= 0)
        self.correction += np.where(winds_up, 0.0, change)
        self.correction = np.maximum(self.correction, -self.setpoint)  # No setpoint is below 0.


def _filled(given: Sequence[float | None], defaults: Floats) -> Floats:
    """The given values, with the default in place of each None."""
    values = np.array(given, dtype=float)
    return np.where(np.isnan(values), defaults, values)
