"""Integrals over one step of what has a kink or a jump where a signal passes 0."""

from __future__ import annotations

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.devices import battery
from mosaik_passive_dc.dynamics.exchange.collocation import INTEGRAL, NODES, STAGES, extrapolation

#: The stretch up to each stage is cut into so many pieces, for the midpoint rule.
_PIECES = 100
_WIDTHS = np.repeat(np.diff(NODES, prepend=0.0) / _PIECES, _PIECES)
_AT_PIECES = extrapolation(_WIDTHS.cumsum() - _WIDTHS / 2)


def battery_energies(powers: Floats, seconds: float, efficiency: Floats) -> tuple[Floats, Floats]:
    """J, up to each stage: what batteries give at these stage powers, and what they lose."""
    given = seconds * powers @ INTEGRAL
    if efficiency.min() == 1:
        return given, np.zeros(given.shape)
    discharged = np.where(powers[:, -1:] > 0, given, 0.0)
    if (reverses := powers.min(axis=1) * powers.max(axis=1) < 0).any():
        discharged[reverses] = seconds * _by_pieces(np.maximum(powers[reverses] @ _AT_PIECES, 0.0))
    return given, battery.loss(given, discharged, efficiency[:, None])


def part_below_zero(stages: Floats) -> Floats:
    """For each signal, the part of the step in which it is negative."""
    return _by_pieces(stages @ _AT_PIECES < 0)[:, -1]


def _by_pieces(values: Floats | Bools) -> Floats:
    by_stage: Floats = (values * _WIDTHS).reshape(len(values), STAGES, _PIECES).sum(axis=2)
    return by_stage.cumsum(axis=1)
