"""How much each state of a nonlinear source matters, measured by what it does to the voltage.

A user's states come in any units, so this gives them a tolerance and a step for differences.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.devices.device import Device
from mosaik_passive_dc.dynamics.exchange.messages import CURRENT
from mosaik_passive_dc.dynamics.sources.newton.slopes import NonlinearModel, Slopes

#: A state's typical size is what moves the voltage by this part of its level.
_TYPICAL_MOVE = 1e-2
#: The typical size of a state of which nothing is known.
_UNKNOWN_SIZE = 1e-3
#: V for one unit of a state: below this, the state does not act on the voltage.
_NO_INFLUENCE = 1e-9
#: 1/s: stands for the fastest pole of a source whose poles are all 0.
_SLOWEST_RATE = 1e-9
#: As parts of the fastest pole, the complex frequencies at which that influence is measured. On
#: this ray no pole of a stable source is near, and one of an unstable source seldom.
_PROBING_RAY = np.logspace(-4, 1, 11) * np.exp(0.9j)


class Scales(NamedTuple):
    """Taken once, near the operating point with no load. Arrays run over the sources first."""

    slopes: Slopes
    #: V: each source's voltage level.
    level: Floats
    #: V for one unit of each state: the most that it does to the voltage.
    influence: Floats

    @classmethod
    def of(cls, device: Device, setpoints: Floats) -> Scales:
        """For a device with no limit acting. It may raise DeviceError."""
        guess = device.guess(setpoints)
        level = np.maximum(np.abs(device.voltage(guess[:, None])[0]), setpoints)
        level[level == 0] = 1.0
        model = NonlinearModel(device, np.full(guess.shape, _UNKNOWN_SIZE))
        J, _, C = slopes = model.slopes(guess, np.zeros(len(setpoints)), setpoints)
        fastest = np.abs(np.linalg.eigvals(J)).max(axis=1)[:, None] + _SLOWEST_RATE
        s = (fastest * _PROBING_RAY)[..., None, None]
        response = C[:, None, None] @ np.linalg.inv(np.eye(J.shape[1]) - J[:, None] / s)
        return cls(slopes, level, np.abs(response[:, :, 0]).max(axis=1))

    def first(self, count: int) -> Scales:
        """Those of the first states alone."""
        (J, b, C), own = self.slopes, slice(count)
        return Scales(
            Slopes(J[:, own, own], b[:, own], C[:, own]), self.level, self.influence[:, own]
        )

    @property
    def sizes(self) -> Floats:
        """A typical size of each state, as (states, sources)."""
        moving = _TYPICAL_MOVE * self.level[:, None] / np.maximum(self.influence, _NO_INFLUENCE)
        return np.where(self.influence > _NO_INFLUENCE, moving, _UNKNOWN_SIZE).T

    @property
    def error_weights(self) -> Floats:
        """For the network's error estimate. A state without influence counts by its own size."""
        return np.where(self.influence > _NO_INFLUENCE, self.influence, CURRENT)
