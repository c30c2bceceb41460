"""The state of charge, for any converter and law."""

from __future__ import annotations

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats, Ints, within

#: An empty or full battery is released when it has moved back by this part of its capacity.
HYSTERESIS = 1e-6
#: The moment at which a battery becomes empty or full is found to this part of its capacity.
_RESOLUTION = 1e-9


class Batteries:
    """Those of one or many DGUs. A DGU without one has an infinite capacity."""

    def __init__(self, capacity: Floats, initial_soc: Floats) -> None:
        #: J.
        self.capacity = capacity
        self.present: Bools = np.isfinite(capacity)
        self.any = bool(self.present.any())
        #: J: what each holds.
        self.energy: Floats = np.where(self.present, capacity, 0.0) * initial_soc
        self.empty: Bools = self.present & (self.energy <= 0)
        self.full: Bools = self.energy >= capacity

    def after(self, given: Floats) -> Floats:
        """J: what each holds once it has given these energies, a column for each time."""
        return self.energy[:, None] - given * self.present[:, None]

    def state_of_charge(self, energy: Floats) -> Floats:
        """For columns of energies."""
        return within(energy / self.capacity[:, None], 0.0, 1.0)

    def update(self, latched: Bools) -> Ints:
        """Find which are empty or full. Return the positions of those that have changed.

        A `latched` one is held at a current of 0. What its inductor gives back does not release it.
        """
        margin = HYSTERESIS * np.where(self.present, self.capacity, 0.0)
        empty_below = np.where(self.empty, margin, 0.0)
        full_above = self.capacity - np.where(self.full, margin, 0.0)
        empty = (self.present & (self.energy <= empty_below)) | (self.empty & latched)
        full = (self.energy >= full_above) | (self.full & latched)
        changed = np.flatnonzero((empty != self.empty) | (full != self.full))
        self.empty, self.full = empty, full
        return changed

    def thresholds(self, releasing: Bools | np.bool_) -> Floats:
        """J, a row for each: the least and the most that it may give, and the resolution of that.

        Beyond them it becomes empty or full or, if it is one of `releasing`, stops being so.
        """
        capacity = np.where(self.present, self.capacity, 1.0)
        margin, room = capacity * np.where(releasing, HYSTERESIS, 1.0), capacity - self.energy
        least = np.where(self.empty, self.energy - margin, np.where(self.full, -np.inf, -room))
        most = np.where(self.full, margin - room, np.where(self.empty, np.inf, self.energy))
        bounds = np.where(self.present, [least, most], [[-np.inf], [np.inf]])
        return np.column_stack([*bounds, _RESOLUTION * capacity])
