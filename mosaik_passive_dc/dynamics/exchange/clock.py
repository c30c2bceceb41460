"""Converts between mosaik's ticks and seconds."""

from __future__ import annotations

import math
from typing import overload

from mosaik_passive_dc.arrays import Floats


class Clock:
    """A time resolution."""

    def __init__(self, resolution: float) -> None:
        self.resolution = resolution
        # Dividing by a whole number gives 0.3 s exactly, where multiplying by 1e-9 would not.
        rate = 1 / resolution
        self._rate = float(round(rate)) if math.isclose(rate, round(rate), rel_tol=1e-12) else rate

    @overload
    def seconds(self, ticks: float) -> float: ...
    @overload
    def seconds(self, ticks: Floats) -> Floats: ...
    def seconds(self, ticks: float | Floats) -> float | Floats:
        """The time of a tick."""
        return ticks / self._rate

    def ticks(self, seconds: float) -> int:
        """The tick nearest to a time."""
        return round(seconds * self._rate)
