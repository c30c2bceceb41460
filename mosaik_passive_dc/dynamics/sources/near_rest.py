"""How sources move near a point of their DC characteristic."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from mosaik_passive_dc.arrays import Floats


class NearRest(NamedTuple):
    """The sources behind one port. A source's point is its output current, and then its states.

    The functions take offsets from `point`, as (sources, entries of a point, times). They may raise
    DeviceError.
    """

    #: As (sources, entries).
    point: Floats
    #: For each source, the derivatives of its voltage and then of x' by its point.
    slopes: Floats
    #: The changes of those, in the shape of the offsets. None if `slopes` give them exactly.
    changes: Callable[[Floats], Floats] | None
    #: V, as (sources, margins, times): each changes its sign where a limit starts or ends.
    margins: Callable[[Floats], Floats]
