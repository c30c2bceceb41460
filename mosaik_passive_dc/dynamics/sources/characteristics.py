"""DGUs at rest: their voltage as a function of the wave, and their impedance there."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats, Ints
from mosaik_passive_dc.control.frequency.impedance import Impedance
from mosaik_passive_dc.dynamics.exchange.messages import WAVE_RESISTANCE, Branch, Terminals, unpack
from mosaik_passive_dc.dynamics.sources.equations import Equations, SourceError
from mosaik_passive_dc.dynamics.sources.limits import FREE, HIGH, side_of


class Characteristics(Protocol):
    """Those of the DGUs behind one port."""

    #: Whether one tangent holds everywhere.
    straight: bool
    #: Whether each can give power.
    delivering: Bools

    def update(self, terminals: Terminals) -> None:
        """Take new settings."""

    def tangents(self, waves: Floats) -> tuple[Floats, Floats]:
        """Return (a, b) such that v = a·wave + b near these waves."""

    def impedances(self, waves: Floats) -> tuple[list[Impedance | None], Bools]:
        """The small-signal models at these waves, and whether a limit acts."""

    def most_currents(self, voltages: Floats) -> Floats:
        """A: what each gives at these voltages when it is at its max_current."""


class Polylines:
    """Characteristics made of straight branches."""

    def __init__(self, terminals: Terminals) -> None:
        self._branches: list[list[Branch]] = []
        self.update(terminals)

    def update(self, terminals: Terminals) -> None:
        """Take new settings."""
        if terminals["branches"] is not self._branches:
            self._branches, self._kinds = terminals["branches"], terminals["kinds"]
            lines = [[branch["line"] for branch in kind] for kind in self._branches]
            self._lines: Floats = np.array(lines)[self._kinds].T
            self._models: dict[tuple[int, int], Impedance | None] = {}
        settings = unpack(terminals["settings"]).reshape(5, -1)
        finite = np.isfinite(settings)
        limits = np.where(finite, settings, 0.0)
        limits[FREE] = 0.0
        offsets = self._lines[1] * settings[0] + self._lines[2] * limits
        self._offsets = np.where(finite, offsets, settings)
        self.straight = not finite[1:].any()
        self.delivering = settings[1] > 0

    def sides(self, waves: Floats) -> Ints:
        """The branch at each wave. At one wave, a higher voltage means a higher current too."""
        if self.straight:
            return np.zeros(len(waves), dtype=np.intp)
        return side_of(*(self._lines[0] * waves + self._offsets))

    def tangents(self, waves: Floats) -> tuple[Floats, Floats]:
        """Return (a, b) such that v = a·wave + b near these waves."""
        if self.straight:
            return self._lines[0, FREE], self._offsets[FREE]
        chosen = self.sides(waves), np.arange(len(waves))
        return self._lines[0][chosen], self._offsets[chosen]

    def impedances(self, waves: Floats) -> tuple[list[Impedance | None], Bools]:
        """The small-signal models at these waves, and whether a limit acts."""
        sides = self.sides(waves)
        keys = list(zip(self._kinds, sides.tolist(), strict=True))
        for kind, side in set(keys) - self._models.keys():
            plain = self._branches[kind][side]["impedance"]
            self._models[kind, side] = Impedance.from_dict(plain) if plain else None
        return [self._models[key] for key in keys], sides != FREE

    def most_currents(self, voltages: Floats) -> Floats:
        """A: what each gives at these voltages when it is at its max_current."""
        gain = np.maximum(self._lines[0, HIGH], 1e-9)
        most: Floats = (self._offsets[HIGH] - (1 - gain) * voltages) / (gain * WAVE_RESISTANCE)
        return most


class Curves:
    """Characteristics that are found from the sources' equations, point by point."""

    straight = False

    def __init__(self, terminals: Terminals) -> None:
        self._models: dict[bytes, Impedance] = {}
        self.update(terminals)

    def update(self, terminals: Terminals) -> None:
        """Take new settings."""
        equations = Equations.revive(terminals["model"])
        if equations is None:
            raise SourceError(
                0,
                "is a Python object, which a network in another process cannot reach; start the "
                "Network simulator in mosaik's own process",
            )
        self._equations, self._setpoints = (
            equations,
            unpack(terminals["settings"]).reshape(5, -1)[0],
        )
        self.delivering = np.broadcast_to(equations.delivering(), len(self._setpoints))
        self._guess = self._states = equations.guess(self._setpoints)
        self._waves = np.full(len(self._setpoints), np.nan)

    def _settle(self, waves: Floats) -> None:
        if (waves != self._waves).any():
            # From afar the guess is the better start: it lies on the high-voltage branch.
            near = np.abs(waves - self._waves) < 0.1 * np.abs(self._setpoints)
            start = np.where(near, self._states, self._guess)
            self._states, self._slopes, gain = self._equations.rest(waves, self._setpoints, start)
            self._gain = np.where(np.abs(gain - gain.round()) < 1e-7, gain.round(), gain)
            self._waves = waves.copy()

    def tangents(self, waves: Floats) -> tuple[Floats, Floats]:
        """Return (a, b) such that v = a·wave + b near these waves."""
        self._settle(waves)
        return self._gain, self._equations.voltage(self._states[:, None])[0] - self._gain * waves

    def impedances(self, waves: Floats) -> tuple[list[Impedance | None], Bools]:
        """The small-signal models at these waves. Those that agree to four digits are shared."""
        self._settle(waves)
        if len(self._models) > 10 * len(waves) + 1000:
            self._models.clear()
        J, b, C = self._slopes
        entries = np.concatenate([J.reshape(len(J), -1), b, C], axis=1)
        mantissas, exponents = np.frexp(entries * (np.abs(entries) > 1e-9))
        rounded = np.ldexp(np.round(mantissas * 2**14) + 0.0, exponents)
        found: list[Impedance | None] = []
        for k, row in enumerate(rounded):
            model = self._models.get(key := row.tobytes())
            if model is None and (model := self._equations.impedance(self._slopes, k)):
                self._models[key] = model
            found.append(model)
        return found, np.zeros(len(waves), dtype=bool)

    def most_currents(self, voltages: Floats) -> Floats:
        """A: what each gives at these voltages when it is at its max_current."""
        return self._equations.most_currents(voltages)


def characteristics(terminals: Terminals) -> Characteristics:
    """Read a message."""
    return Curves(terminals) if "model" in terminals else Polylines(terminals)
