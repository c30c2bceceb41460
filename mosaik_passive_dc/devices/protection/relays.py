"""Definite-time relays: each acts once its signal has stayed past a setting for a delay.

An overcurrent trip, a pre-charge's bypass, and a load's lock-out and restart are all such relays.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from mosaik_passive_dc.arrays import Bools, Floats, Ints
from mosaik_passive_dc.devices.protection.ranges import Probes, Ranges

#: A signal may pass a setting by this part of the tolerance before the relay picks up.
OVERRUN = 0.01
#: A tick beyond any run.
NEVER = 2**62


class Relays:
    """The relays of one kind, which belong to these `elements`. Times are in ticks."""

    def __init__(
        self,
        elements: Ints,
        probes: Probes,
        settings: tuple[ArrayLike, ArrayLike],
        delays: Sequence[int] = (0,),
        *,
        inside: bool = False,
    ) -> None:
        """A relay picks up outside its two `settings`, or with `inside` between them."""
        self.elements, self._probes, self._inside = elements, probes, inside
        #: The lower settings, and the upper ones.
        self.settings: Floats = np.array([np.broadcast_to(s, elements.shape) for s in settings])
        self._delays = np.array([min(ticks, NEVER // 2) for ticks in delays], dtype=np.int64)
        #: When each will act, if its signal stays as it is.
        self._due = np.full(len(elements), NEVER, dtype=np.int64)

    def picked_up(self, state: Floats, armed: Bools) -> Bools:
        """For each relay, whether it is past its setting. `armed` has an entry for each element."""
        values, (low, high) = self._probes.read(state), self.settings
        picked_up: Bools = armed[self.elements] & (
            ((values < low) | (values > high)) != self._inside
        )
        return picked_up

    def update(self, state: Floats, armed: Bools, now: int) -> list[int]:
        """Start and reset the timers. Return the elements whose relays act now."""
        started = np.minimum(self._due, now + self._delays)
        self._due = np.where(self.picked_up(state, armed), started, NEVER)
        acting = self._due <= now
        self._due[acting] = NEVER
        elements: list[int] = self.elements[acting].tolist()
        return elements

    @property
    def deadline(self) -> int:
        """When the first timer runs out."""
        return int(self._due.min(initial=NEVER))

    def ranges(self, state: Floats, armed: Bools) -> Ranges:
        """Where the armed relays neither pick up nor drop out."""
        chosen = armed[self.elements]
        probes = self._probes.only(chosen)
        settings = self.settings.compress(chosen, axis=1)  # Indexing would give a slow layout.
        return Ranges.around(probes, probes.read(state), settings, OVERRUN)
