"""The DC characteristics of piecewise affine sources, which are made of straight branches."""

from __future__ import annotations

import functools
from typing import Literal

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats, Ints
from mosaik_passive_dc.control.frequency.impedance import Impedance
from mosaik_passive_dc.devices.device import APPLIED, BASE, COMMAND, LIMIT, OUTPUT, VOLTAGE
from mosaik_passive_dc.devices.limits import (
    BLOCKED,
    BOTTOM,
    FREE,
    HIGH,
    LOW,
    SIDES,
    TOP,
    side_margins,
    side_of,
)
from mosaik_passive_dc.dynamics.exchange.messages import WAVE_RESISTANCE, Branch, unpack
from mosaik_passive_dc.dynamics.sources.near_rest import NearRest

#: A branch at a current limit has a slope of about 1. That of a stiff node without one is 0.
_LEAST_SLOPE = 1e-9


class Polylines:
    """See `Characteristics`."""

    def __init__(self, branches: list[list[Branch]], kinds: list[int], settings: Floats) -> None:
        self._branches, self._kinds = branches, kinds
        lines = [[branch["line"] for branch in kind] for kind in branches]
        #: Each has a row for each side, and a column for each source.
        self._by_wave, self._by_setpoint, self._by_limit = np.array(lines)[kinds].T
        self._models: dict[tuple[int, int], Impedance | None] = {}
        self.update(settings)

    def update(self, settings: Floats) -> None:
        self._settings = by_side = settings[: len(SIDES)]
        finite = np.isfinite(by_side)
        limits = np.where(finite, by_side, 0.0)
        limits[FREE] = 0.0
        offsets = self._by_setpoint * by_side[FREE] + self._by_limit * limits
        self._offsets = np.where(finite, offsets, by_side)
        self.straight = not finite[HIGH:].any()
        self.delivering: Bools = by_side[HIGH] > 0

    def sides(self, waves: Floats) -> Ints:
        """The branch at each wave. At one wave, a higher voltage means a higher current too."""
        if self.straight:
            return np.full(len(waves), FREE)
        return side_of(*(self._by_wave * waves + self._offsets))

    def tangents(self, waves: Floats) -> tuple[Floats, Floats]:
        if self.straight:
            return self._by_wave[FREE], self._offsets[FREE]
        chosen = self.sides(waves), np.arange(len(waves))
        return self._by_wave[chosen], self._offsets[chosen]

    def impedances(self, waves: Floats) -> tuple[list[Impedance | None], Bools]:
        sides = self.sides(waves)
        keys = list(zip(self._kinds, sides.tolist(), strict=True))
        for kind, side in set(keys) - self._models.keys():
            plain = self._branches[kind][side]["impedance"]
            self._models[kind, side] = Impedance.from_dict(plain) if plain else None
        return [self._models[key] for key in keys], sides != FREE

    @functools.cached_property
    def _regimes(self) -> tuple[Floats, Floats]:
        """By kind and side: the branches' `regime` and `at_rest`."""

        def table(key: Literal["regime", "at_rest"]) -> Floats:
            return np.array([[unpack(branch[key]) for branch in kind] for kind in self._branches])

        at_rest = table("at_rest").reshape(len(self._branches), len(SIDES), -1, 3)
        return table("regime").reshape(*at_rest.shape[:2], -1, at_rest.shape[2]), at_rest

    def near_rest(self, waves: Floats) -> NearRest:
        regimes, at_rest = self._regimes
        kinds, sides, settings = self._kinds, self.sides(waves), self._settings
        rows, states = regimes[kinds, sides], range(regimes.shape[3] - 3)
        limit = np.where(sides == FREE, 0.0, settings[sides, np.arange(len(waves))])
        column = at_rest[kinds, sides] @ np.array([waves, settings[FREE], limit]).T[..., None]
        entries = [OUTPUT, *states]
        slopes = rows[:, [VOLTAGE, *(k - len(states) for k in states)]][..., entries]
        # A source without a limiter has infinite limits, which any stiffness above 0 keeps.
        stiffness = regimes[kinds, HIGH, APPLIED, LIMIT, None]
        high, low, floor = settings[[HIGH, LOW, BLOCKED], :, None] * np.where(
            stiffness, stiffness, 1
        )
        top, bottom = settings[[TOP, BOTTOM], :, None]

        def margins(offsets: Floats) -> Floats:
            signals = rows[:, COMMAND : BASE + 1]
            command, base = (signals @ column + signals[..., entries] @ offsets).swapaxes(0, 1)
            found = side_margins(command, base + high, base + low, top, bottom, base + floor)
            return found.swapaxes(0, 1)

        return NearRest(column[:, entries, 0], slopes, None, margins)

    def most_currents(self, voltages: Floats) -> Floats:
        slope = np.maximum(self._by_wave[HIGH], _LEAST_SLOPE)
        most: Floats = (self._offsets[HIGH] - (1 - slope) * voltages) / (slope * WAVE_RESISTANCE)
        return most
