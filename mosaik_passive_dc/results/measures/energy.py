"""Integrates each element's power with the collocation rule's own weights."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.dynamics.exchange.collocation import INTEGRAL
from mosaik_passive_dc.dynamics.exchange.messages import unpack
from mosaik_passive_dc.dynamics.network.ledger import CURTAILED, PREVENTED, TAKEN, UNSERVED
from mosaik_passive_dc.results.measures.signals import Signals
from mosaik_passive_dc.results.summary import EnergyTotals


class Energies(NamedTuple):
    """The summary's keys on energy."""

    energy: dict[str, float]
    curtailed: dict[str, float]
    unserved: dict[str, float]
    prevented: dict[str, float]
    totals: EnergyTotals


class EnergyMeter:
    """J: what each DGU gives to its bus, each load takes and each line loses."""

    def __init__(self, signals: Signals, first: Floats) -> None:
        self._signals = signals
        grid = signals.grid
        self._given = np.zeros(len(grid["dgus"]))
        self._taken = np.zeros(len(grid["loads"]))
        self._heat = np.zeros(len(grid["lines"]))
        self._first = self._last = first

    def add(self, seconds: Floats, values: Floats) -> None:
        """Take steps of these lengths, with values as (steps, stages, signals)."""
        signals = self._signals
        rows = values.reshape(-1, values.shape[2])
        weights = np.outer(seconds, INTEGRAL[:, -1]).ravel()
        self._given += weights @ (rows[:, signals.dgu_buses] * rows[:, signals.outputs])
        self._taken += weights @ rows[:, signals.loads]
        products = rows[:, signals.lines] * rows.take(signals.loss_signal, axis=1)
        self._heat += signals.loss_factor * (weights @ products)
        self._last = rows[-1]

    def totals(self, ledger: Floats, cut: Floats, battery_loss: float) -> Energies:
        """`ledger` has the rows of a `Ledger`, and `cut` what lines lost at breakers."""
        grid, count = self._signals.grid, len(self._taken)
        sinks = grid["loads"] + grid["buses"]
        took, curtailed, unserved, prevented = ledger[[TAKEN, CURTAILED, UNSERVED, PREVENTED]]
        lost = _by_name(grid["lines"], self._heat + cut)
        taken = np.append(self._taken, took[count:])
        storage = unpack(grid["storage"])  # The C of each bus, then the L of each line.
        stored = storage @ (self._last[: len(storage)] ** 2 - self._first[: len(storage)] ** 2) / 2
        return Energies(
            {
                **_by_name(grid["dgus"], self._given),
                **_by_name(grid["loads"], self._taken),
                **_nonzero(grid["buses"], took[count:]),
                **lost,
            },
            _nonzero(sinks, curtailed),
            _nonzero(sinks, unserved),
            _nonzero(sinks, prevented),
            {
                "supplied": float(self._given.sum()),
                "generated": float(np.maximum(-taken, 0).sum()),
                "consumed": float(np.maximum(taken, 0).sum()),
                "lost": sum(lost.values()) + 0.0,
                "stored": float(stored),
                "curtailed": float(curtailed.sum()),
                "unserved": float(unserved.sum()),
                "prevented": float(prevented.sum()),
                "battery_loss": battery_loss,
            },
        )


def _by_name(names: Sequence[str], values: Floats) -> dict[str, float]:
    return dict(zip(names, (values + 0.0).tolist(), strict=True))  # Adding 0.0 removes a −0.0.


def _nonzero(names: Sequence[str], values: Floats) -> dict[str, float]:
    return {names[k]: float(values[k]) for k in np.flatnonzero(values).tolist()}
