"""An event: what a scenario changes at a given time."""

from __future__ import annotations

import decimal
import math
from typing import Annotated, Any, Self

from pydantic import model_validator

from mosaik_passive_dc.model.fields import (
    Amperes,
    Flag,
    Name,
    NotNegative,
    Number,
    Positive,
    Seconds,
    Siemens,
    Table,
    Volts,
    Watts,
)

#: The `target` of events that act on the secondary controller's links.
SECONDARY = "secondary"
#: What an event may change, by the kind of its target.
EVENT_KEYS = {
    "dgu": ("setpoint", "control_cost", "enabled", "max_current", "min_current"),
    "load": ("conductance", "current", "power"),
    "line": ("closed",),
    SECONDARY: ("up", "link"),
}
#: The keys that are true or false. A series holds them as 1 and 0.
FLAG_KEYS = ("closed", "enabled", "up")
#: The keys that can move along a ramp, and those that say when and how fast an event acts.
SMOOTH_KEYS = ("conductance", "current", "power", "setpoint", "max_current", "min_current")
TIMING_KEYS = ("time", "ramp", "every", "until")
#: The relative rounding error of a quotient of times.
_ROUNDING = 1e-12


class Event(Table):
    """A change to one element at a given time."""

    time: Annotated[Seconds, NotNegative]
    """s."""
    target: Name
    """The name of a load, line or DGU, or "secondary"."""
    conductance: Annotated[Siemens, NotNegative] | None = None
    """S: for a load."""
    current: Amperes | None = None
    """A: for a load."""
    power: Watts | None = None
    """W: for a load."""
    closed: Flag | None = None
    """For a line."""
    setpoint: Annotated[Volts, NotNegative] | None = None
    """V: for a DGU."""
    control_cost: Annotated[Number, Positive] | None = None
    """For a DGU."""
    enabled: Flag | None = None
    """For a DGU."""
    max_current: Amperes | None = None
    """A: for a DGU."""
    min_current: Amperes | None = None
    """A: for a DGU."""
    up: Flag | None = None
    """For "secondary": whether its links carry messages."""
    link: tuple[Name, Name] | None = None
    """For "secondary": the one link that is meant. Default: all."""
    ramp: Annotated[Seconds, NotNegative] = 0.0
    """s: its numbers move in a straight line for this long, from their present values."""
    every: Annotated[Seconds, Positive] | None = None
    """s: it repeats with this period."""
    until: Annotated[Seconds, NotNegative] | None = None
    """s: it repeats up to and including this time. Default: the end of the run."""

    @model_validator(mode="after")
    def _check_timing(self) -> Self:
        if self.until is not None and self.every is None:
            raise ValueError(
                f"until = {self.until:g} ends the repeats of an event, and needs every; add that, "
                "or undo the change with a second event"
            )
        if self.until is not None and self.until < self.time:
            raise ValueError(
                f"until = {self.until:g} is before time = {self.time:g}; it counts from the start "
                "of the run, so raise it"
            )
        keys = [key for key in self.changes if key != "link"]
        if self.ramp and keys and ("control_cost" in keys or not set(keys) & set(SMOOTH_KEYS)):
            key = "control_cost" if "control_cost" in keys else keys[0]
            raise ValueError(
                f"ramp = {self.ramp:g} cannot move {key}, which changes at once; remove ramp"
            )
        return self

    def count(self, duration: float) -> int:
        """How often it acts in a run of this many seconds."""
        if self.every is None:
            return 1
        last = duration if self.until is None else min(self.until, duration)
        return math.floor((last - self.time) / self.every * (1 + _ROUNDING)) + 1

    def occurrences(self, duration: float) -> list[Event]:
        """The event, and a copy of it for each repeat."""
        if self.every is None:
            return [self]
        # In floats, 0.1 + 0.2 is not 0.3.
        first, period = (decimal.Decimal(repr(each)) for each in (self.time, self.every))
        times = (float(first + k * period) for k in range(self.count(duration)))
        return [self.model_copy(update={"time": time}) for time in times]

    @property
    def changes(self) -> dict[str, Any]:
        """The keys that the event sets, with their values."""
        return {
            key: value
            for key, value in vars(self).items()
            if value is not None and key not in TIMING_KEYS and key != "target"
        }
