"""What stepping is told of the equilibrium that a disturbance leads to."""

from __future__ import annotations

from typing import NamedTuple

from mosaik_passive_dc.arrays import Bools, Complexes
from mosaik_passive_dc.dynamics.network.start import Point


class Outlook(NamedTuple):
    """The default is that nothing is known."""

    point: Point | None = None
    #: Whether it is known to be stable.
    stable: bool = False
    #: Whether the DGUs are to add their part of the optimal cost of getting there.
    costed: bool = False
    #: 1/s: the grid's modes there, if transients may be skipped.
    modes: Complexes | None = None
    #: Whether the grid is too large for all of them, so that a slow one may be missing.
    partial: bool = False
    #: Whether a DGU has another linearisation there, as when a limit starts or ends.
    shifts: bool = False
    #: s: about how long the buses drift until a DGU leaves its limit. No mode shows that.
    drift: float = 0.0
    #: The dead buses that generation will raise, and how fast that begins, in 1/s.
    waking: Bools | None = None
    growth: float = 0.0
