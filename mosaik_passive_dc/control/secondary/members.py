"""The DGUs under secondary control, as arrays: what is known of them, and their corrections.

Both laws end with current over rating equal at the DGUs of an island that are at no limit, and
with their rating-weighted mean of voltage minus setpoint at zero.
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

VOLTAGE_GAIN, SHARING_GAIN = 0.2, 0.3
#: A DGU further than this fraction from its droop line is at a limit, whether it says so or not.
_FOLLOWING = 0.05
#: A limited DGU whose bus is further than this fraction from its setpoint is in a fault.
_FAULT = 0.1
#: A limited DGU with less than this fraction of its rating has stopped.
_STOPPED = 1e-4


class Share(Named):
    """What a secondary controller is told about one DGU."""

    setpoint: Annotated[Volts, NotNegative]
    virtual_resistance: Annotated[Ohms, NotNegative]
    rating: Annotated[Amperes, Positive] = 1.0
    grid_resistance: Annotated[Ohms, NotNegative] = 0.0
    """Ω: a lower bound on the resistance from this DGU's terminals to the other DGUs."""
    bandwidth: Annotated[RadiansPerSecond, Positive] | None = None
    """rad/s: how fast the DGU follows its setpoint. The default gains drop for a slow one."""
    voltage_gain: Annotated[Number, NotNegative] | None = None
    sharing_gain: Annotated[Number, NotNegative] | None = None


class Readings(NamedTuple):
    """The DGUs' measurements."""

    voltage: Floats
    #: A: the current that is shared.
    current: Floats
    output_current: Floats
    limited: Floats
    island: Floats


class Standing(NamedTuple):
    """What the measurements say of each DGU."""

    #: V: voltage minus setpoint.
    error: Floats
    share: Floats
    #: V: how far it is below its droop line.
    lag: Floats
    limited: Bools
    stopped: Bools


def response(bandwidth: float | None, period: float) -> float:
    """The periods that a DGU takes to follow its setpoint."""
    return max(1 / (bandwidth * period), 1.0) if bandwidth else 1.0


class Members:
    """Corrections to the setpoints of some DGUs."""

    def __init__(self, shares: Sequence[Share], period: float, latency: float = 0.0) -> None:
        """The default gains fall with the periods that a command takes to act."""
        self.setpoint = np.array([each.setpoint for each in shares])
        #: V: the setpoints that the DGUs will have when the next commands reach them.
        self.base = self.setpoint.copy()
        self.rating = np.array([each.rating for each in shares])
        self.droop = np.array([each.virtual_resistance for each in shares])
        #: Ω: one volt of setpoint moves the current by at most its inverse, in any grid.
        self.resistance = self.droop + [each.grid_resistance for each in shares]
        delay = np.array([response(each.bandwidth, period) + latency for each in shares])
        self.voltage_gain = _or([each.voltage_gain for each in shares], VOLTAGE_GAIN / delay)
        self.sharing_gain = _or([each.sharing_gain for each in shares], SHARING_GAIN / delay)
        self.correction = np.zeros(len(shares))

    @property
    def command(self) -> Floats:
        """V: the setpoints to send."""
        return np.maximum(self.base + self.correction, 0.0)

    def standing(self, readings: Readings) -> Standing:
        """Judge the measurements."""
        error, share = readings.voltage - self.setpoint, readings.current / self.rating
        lag = self.correction - self.droop * readings.output_current - error
        limited = (readings.limited != 0) | (np.abs(lag) > _FOLLOWING * self.setpoint)
        return Standing(error, share, lag, limited, limited & (np.abs(share) < _STOPPED))

    def offered(self, standing: Standing) -> Floats:
        """The shares. For a DGU that has stopped: the most that it would take on restarting."""
        waiting: Floats = standing.stopped * standing.lag / (self.resistance * self.rating)
        return standing.share + waiting

    def correct(self, standing: Standing, restoring: Floats, shed: Floats) -> None:
        """Add `restoring` volts, and lower the shares by at most `shed`.

        A limited DGU's setpoint only moves back towards its droop line, and none goes below 0.
        """
        fault = standing.limited & (np.abs(standing.error) > _FAULT * self.setpoint)
        change = restoring - self.resistance * self.rating * shed * ~fault
        self.correction += change * ~(standing.limited & (change * standing.lag >= 0))
        np.maximum(self.correction, -self.setpoint, out=self.correction)


def _or(given: Sequence[float | None], default: Floats) -> Floats:
    values = np.array(given, dtype=float)
    return np.where(np.isnan(values), default, values)
