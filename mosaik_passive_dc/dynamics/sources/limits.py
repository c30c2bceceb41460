"""What limits DGUs, whatever their converter and law: ratings, trips and batteries."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats, Ints
from mosaik_passive_dc.devices.limits import current_limits
from mosaik_passive_dc.dynamics.exchange.notes import SATURATING, Cause, Notes
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.elements import Converter

#: The sides: no limit acts, the greatest or least current, the greatest or least voltage.
FREE, HIGH, LOW, TOP, BOTTOM = range(5)
#: V: a command this close to a limit is not beyond it, so that rounding is no saturation.
SLACK = 1e-6
#: An empty or full battery is released when it has moved back by this part of its capacity.
_HYSTERESIS = 1e-6


def side_of(free: Floats, high: Floats, low: Floats, top: Floats, bottom: Floats) -> Ints:
    """Which value acts in clip(clip(free, low, high), bottom, top)."""
    inner = np.minimum(np.maximum(free, low), high)
    side = np.where((free > high + SLACK) | (low == high), HIGH, LOW * (free < low - SLACK))
    return np.where(inner > top + SLACK, TOP, np.where(inner < bottom - SLACK, BOTTOM, side))


class Limits:
    """The limits of one or many DGUs, and the time that each spends at them.

    A trip, an empty battery and a full one all act as current limits of 0.
    """

    def __init__(
        self, names: Sequence[str], converters: Sequence[Converter | None], notes: Notes
    ) -> None:
        def column(key: str, default: float) -> Floats:
            values = (getattr(each, key, None) for each in converters)
            return np.array([default if value is None else value for value in values], dtype=float)

        self._names, self._notes = names, notes
        self._given = {
            "max_current": column("max_current", math.inf),
            "min_current": column("min_current", math.nan),
            "enabled": column("enabled", 1.0),
        }
        self.source_voltage = column("source_voltage", math.inf)
        #: J. They are infinite and 0 for a DGU that is no battery.
        self.capacity = column("energy_capacity", math.inf)
        self.batteries = np.isfinite(self.capacity)
        self.has_batteries = bool(self.batteries.any())
        self.energy = np.where(self.batteries, self.capacity, 0.0) * column("initial_soc", 0.0)
        self.empty = self.batteries & (self.energy <= 0)
        self._full = self.energy >= self.capacity
        #: For each DGU that is held: by what, and since when.
        self._held: dict[int, tuple[Cause, float]] = {}
        self._saturated_for = np.zeros(len(names))
        self.side: Ints = np.zeros(len(names), dtype=np.intp)
        self.refresh(0.0)

    def set(self, k: int, key: str, value: float) -> bool:
        """Set `max_current`, `min_current` or `enabled`. Return whether that is a change."""
        old, self._given[key][k] = self._given[key][k], value
        return bool(old != value)

    def refresh(self, time: float) -> None:
        """Derive the limits in force, after all changes of one moment."""
        high, least, enabled = self._given.values()
        low = np.where(np.isnan(least), -high, least)
        for k in np.flatnonzero(low > high).tolist():
            try:
                current_limits(None if np.isnan(least[k]) else least[k], high[k])
            except ValueError as error:
                raise InputError(f"{self._names[k]}, at t = {time:g} s: {error}.") from None
        bounds = np.where(enabled, [high, low], 0.0)
        bounds = np.where(self.empty, np.minimum(bounds, 0.0), bounds)
        #: A: the greatest and the least filter current.
        self.high, self.low = np.where(self._full, np.maximum(bounds, 0.0), bounds)
        floor = np.where(np.isfinite(self.source_voltage), 0.0, -np.inf)
        #: Four rows, for HIGH, LOW, TOP and BOTTOM: the value of each limit.
        self.values = np.array([self.high, self.low, self.source_voltage, floor])
        self.any = bool(np.isfinite([self.high, self.low, self.source_voltage]).any())
        self._stale = True

    def check_batteries(self) -> Ints:
        """Update which are empty or full. Return the positions of those that have changed."""
        margin, latched = (
            _HYSTERESIS * np.where(self.batteries, self.capacity, 0.0),
            self._latched(),
        )
        empty = self.batteries & (self.energy <= margin * self.empty) | (self.empty & latched)
        full = (self.energy >= self.capacity - margin * self._full) | (self._full & latched)
        changed = np.flatnonzero((empty != self.empty) | (full != self._full))
        self.empty, self._full = empty, full
        return changed

    def _latched(self) -> Bools:
        """Those that their limit holds. What the inductor gives back then must not release them."""
        held: Bools = (self.side == HIGH) & (self.high == 0) | (self.side == LOW) & (self.low == 0)
        return held

    def reserve(self, *, releases: bool) -> Floats:
        """J: how little and how much each may give before that changes, and a negligible part.

        `releases` is for a bank whose steps do not end where a limit starts: there a battery must
        be released on time, or the limit of 0 could act again.
        """
        capacity = np.where(self.batteries, self.capacity, 1.0)
        margin = capacity * np.where(releases & ~self._latched(), _HYSTERESIS, 1.0)
        room = capacity - self.energy
        least = np.where(self.empty, self.energy - margin, np.where(self._full, -np.inf, -room))
        most = np.where(self._full, margin - room, np.where(self.empty, np.inf, self.energy))
        bounds = np.where(self.batteries, [least, most], [[-np.inf], [np.inf]])
        return np.column_stack([*bounds, 1e-9 * capacity])

    def enter(self, side: Ints, time: float) -> bool:
        """Note the sides that act from `time` on. Return whether any is new."""
        moved = side != self.side
        due = moved | (self._stale & (side != FREE))
        self.side, self._stale = side, False
        for k in np.flatnonzero(due).tolist():
            cause, (old, _) = self._cause(k), self._held.get(k, (None, time))
            if cause == old:
                continue
            self._saturated_for[k] = self.saturated_for(k, time)
            self._held.pop(k, None)
            if cause:
                self._held[k] = cause, time
                self._warn(k, cause, time)
            self._notes.append(
                {"kind": "limit", "dgu": self._names[k], "time": time, "cause": cause}
            )
        return bool(moved.any())

    @property
    def holding(self) -> bool:
        """Whether a limit acts on any DGU."""
        return bool(self._held)

    def saturated_for(self, k: int, time: float) -> float:
        """s: how long a DGU has been at its limits of voltage and current."""
        cause, since = self._held.get(k, (None, time))
        return float(self._saturated_for[k]) + (time - since if cause in SATURATING else 0.0)

    def _cause(self, k: int) -> Cause | None:
        if self.side[k] not in (HIGH, LOW):
            return "source_voltage" if self.side[k] else None
        if not self._given["enabled"][k]:
            return "disabled"
        if self.side[k] == HIGH and self.empty[k]:
            return "empty"
        if self._full[k] and self.low[k] == 0 and (self.side[k] == LOW or self.high[k] == 0):
            return "full"
        return "max_current" if self.side[k] == HIGH else "min_current"

    def _warn(self, k: int, cause: Cause, time: float) -> None:
        name, when = self._names[k], f"at t = {time:g} s"
        if cause == "source_voltage":
            end = "greatest" if self.side[k] == TOP else "least"
            said = f"saturates {when} (the {end} u of source_voltage = {self.source_voltage[k]:g})"
        elif cause in SATURATING:
            value = self.high[k] if cause == "max_current" else self.low[k]
            said = f"saturates {when} (the filter current at {cause} = {value + 0.0:g})"
        else:
            said = f"is {cause} {when}"
        text = f"{name} {said}, which the certificate does not cover."
        self._notes.warn("limit", (k, cause), text, certified=False)
