"""What a group of sources asks of its stepper, and the state that the two share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.frequency.impedance import Impedance
from mosaik_passive_dc.devices.limits import CurrentLimits, Limits
from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.messages import Drive, Port, Terminals
from mosaik_passive_dc.dynamics.sources.designed import DesignedSource


@dataclass
class GroupState:
    """Where a group's sources are. Each array has a row for each source."""

    clock: Clock
    #: The states, and the output currents in A, at the start of the step under way.
    x: Floats
    currents: Floats
    #: A: the output currents at the stages of that step's latest solution.
    stage_currents: Floats
    #: V: the setpoints, and what drives each law: its setpoint, or the command from outside.
    setpoints: Floats
    references: Floats
    #: Ticks: the step's start, and the present exchange.
    origin: int = 0
    now: int = 0
    #: The step's end, while the network has solved it ahead of the present.
    ahead: int | None = None
    #: Whether the network wants the states among the watched signals.
    watch_states: bool = False
    #: While there is a ramp: what a second adds to each reference, max_current and min_current.
    rates: Floats | None = None

    @property
    def time(self) -> float:
        """s: the present."""
        return self.clock.seconds(self.now)

    def seconds_to(self, end: int) -> float:
        """s: the length of the step, if it ends at this tick."""
        return self.clock.seconds(end - self.origin)

    def references_after(self, elapsed: Floats) -> Floats:
        """V: a row for each of these times, in s from the step's start, if a ramp moves them."""
        if self.rates is None:
            return self.references
        references: Floats = self.references + np.outer(elapsed, self.rates[0])
        return references

    def limits_after(self, limits: Limits, elapsed: Floats) -> CurrentLimits:
        """The limits in force, likewise."""
        if self.rates is None:
            return limits.in_force
        return limits.moved_by(np.outer(elapsed, self.rates[1]), np.outer(elapsed, self.rates[2]))


class StageOutputs(NamedTuple):
    """The sources' outputs at some times."""

    #: As (attributes, sources, times).
    values: Floats
    #: V: times the filter current, this is the power that a battery gives.
    source_side_voltage: Floats


class Stepper(Protocol):
    """Solves the sources' side of each step."""

    #: The outputs that `read` gives. They begin with `V[V]` and `I_filter[A]`.
    attributes: Sequence[str]
    state: GroupState

    def terminals(self) -> Terminals:
        """What the network may know of the sources as they are set now."""

    def elastances(self) -> Floats:
        """1/F: the rate at which each voltage falls for one ampere drawn."""

    def no_load_impedances(self) -> Sequence[Impedance | None]:
        """The small-signal models with no load and no limit acting."""

    def rest(self, waves: Floats) -> Floats:
        """The states at these points of the DC characteristics."""

    def set_voltages(self, voltages: Floats) -> None:
        """Move the states as little as it takes to give these voltages."""

    def port(self, drive: Drive, *, disturbed: bool) -> Port:
        """The ports for the step that the network has planned."""

    def stages(self, end: int) -> Floats:
        """The states, as (sources, stages, states), of the step to `end`."""

    def read(self, states: Floats, currents: Floats, elapsed: Floats) -> StageOutputs:
        """The outputs at such states and output currents, so many seconds into the step."""

    def step_taken(self, origin: int) -> None:
        """The step from `origin` to the present stands. It is the last that was read."""

    def limits_changed(self) -> None:
        """Go on under the limits that are now in force."""

    def retuned(self, k: int, source: DesignedSource) -> None:
        """Go on with the k-th source's new equations."""

    def cost(self, waves: Floats) -> float | None:
        """The optimal cost of settling at these waves, if the theory gives one."""
