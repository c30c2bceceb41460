"""The network's view of the DGUs: their messages, joined into arrays and split again."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Literal

import numpy as np

from mosaik_passive_dc.arrays import Complexes, Floats, from_list
from mosaik_passive_dc.dynamics.exchange.collocation import (
    FROM_MODES,
    MODES,
    STAGES,
    TO_MODES,
    interpolation,
)
from mosaik_passive_dc.dynamics.exchange.messages import Offer, Port
from mosaik_passive_dc.dynamics.network.stages import Ports

_SAMPLES = np.linspace(0.0, 1.0, 41)
_SAMPLING = interpolation(_SAMPLES)


class Sources:
    """All DGUs, in the order of their messages."""

    def __init__(self, offers: Sequence[Offer]) -> None:
        self.names = [name for offer in offers for name in offer["names"]]
        self.buses = [bus for offer in offers for bus in offer["buses"]]
        self.terminals = [terminal for offer in offers for terminal in offer["terminals"]]
        self.initial_voltages = [v for offer in offers for v in offer["initial_voltages"]]
        ends = [0, *itertools.accumulate(len(offer["names"]) for offer in offers)]
        self.slices = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.limited = any("ceiling" in terminal for terminal in self.terminals)
        self.passive = all(terminal["passive"] for terminal in self.terminals)
        self.steered = False
        #: V: the highest setpoint or initial voltage so far.
        self.highest_voltage = max(
            [1.0, *(t["voltage"] for t in self.terminals), *filter(None, self.initial_voltages)]
        )
        self._ports: Sequence[Port] = ()
        self._versions: tuple[int, ...] = ()

    def receive(self, ports: Sequence[Port]) -> tuple[bool, bool]:
        """Take the ports for a step. Return whether any DGU has changed, and whether its gains."""
        self._ports, self._versions = ports, tuple([port["version"] for port in ports])
        changed = retuned = False
        for port, part in zip(ports, self.slices, strict=True):
            self.steered |= port["steered"]
            for k, terminal in port.get("changed", ()):
                retuned |= terminal["impedance"] != self.terminals[part.start + k]["impedance"]
                self.terminals[part.start + k], changed = terminal, True
                self.highest_voltage = max(self.highest_voltage, terminal["voltage"])
        if retuned:
            self.passive = all(terminal["passive"] for terminal in self.terminals)
        return changed, retuned

    def ports(self, which: Literal["planned", "tick"], seconds: float) -> Ports:
        """Join the ports for the planned step or for a single tick."""
        ports = self._ports
        return Ports(
            seconds,
            from_list(*[port[which]["e"] for port in ports]).reshape(-1, STAGES),
            self._versions,
            lambda: _phasors([port[which]["Z"] for port in ports]),
        )

    def limit_crossing(self, currents: Floats, tolerance: float) -> float | None:
        """The fraction of the planned step at which a DGU has just reached or left a limit.

        None if no DGU overruns such a point by more than `tolerance` volts.
        """
        guarded = [
            (port["planned"]["guard"], part)
            for port, part in zip(self._ports, self.slices, strict=True)
            if "guard" in port["planned"]
        ]
        loads = np.concatenate([currents[part] for _, part in guarded]) @ TO_MODES
        drops = (_phasors([guard["Z"] for guard, _ in guarded]) * loads) @ FROM_MODES
        changes = from_list(*[guard["e"] for guard, _ in guarded]).reshape(-1, STAGES) - drops.real
        low = from_list(*[guard["low"] for guard, _ in guarded])[:, None]
        high = from_list(*[guard["high"] for guard, _ in guarded])[:, None]

        def overrun(weights: Floats) -> Floats:
            values = changes @ weights
            worst: Floats = np.maximum(low - values, values - high).max(axis=0)
            return worst

        fractions, beyond = _SAMPLES, overrun(_SAMPLING)
        if beyond.max() <= tolerance:
            return None
        for _ in range(3):
            first = max(int((beyond > tolerance / 2).argmax()), 1)
            fractions = fractions[first - 1] + _SAMPLES * (fractions[first] - fractions[first - 1])
            beyond = overrun(interpolation(fractions))
        return float(fractions[(beyond > tolerance / 2).argmax()])


def _phasors(lists: Sequence[list[float]]) -> Complexes:
    return from_list(*lists).view(complex).reshape(-1, MODES)
