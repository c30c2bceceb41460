"""A scenario: the grid, what happens to it, and how it is run."""

from __future__ import annotations

import functools
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, PrivateAttr, StrictInt, model_validator

from mosaik_passive_dc.model.elements import DGU, Line, Load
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
Count = Annotated[StrictInt, Positive]


class Integration(Table):
    """The settings of the network's integration."""

    tolerance: Annotated[Volts, Field(ge=1e-9)] = 1e-3
    """V: the error allowed in a step. Below 48 V and above 1 kV the default follows the level."""
    transients: Literal["all", "events"] = "all"
    """With "events", only events, switching and trips are resolved in time."""
    voltage_limits: tuple[Volts, Volts] | None = None
    """V: each excursion of a bus beyond these two is listed."""
    settling_band: Annotated[Volts, Positive] = 0.01
    """V: a transient has settled when every bus stays this close to its new value."""
    start: Literal["steady", "zero"] = "steady"
    """Start from the operating point, or with everything discharged."""
    max_steps: Count = 20_000
    """The run stops when a transient that does not decay takes more steps than this."""

    @model_validator(mode="after")
    def _limits_rise(self) -> Self:
        if self.voltage_limits and self.voltage_limits[0] >= self.voltage_limits[1]:
            raise ValueError(
                f"voltage_limits = {list(self.voltage_limits)} must rise; put the lower one first"
            )
        return self


class Simulation(Integration):
    """How the scenario is run."""

    duration: Annotated[Seconds, Field(gt=0, le=1e9)]
    """s."""
    step: Annotated[Seconds, Positive]
    """s: the longest step; every multiple of it is recorded."""
    record: Annotated[tuple[Name, ...], Field(min_length=1)] = ("*",)
    """Column patterns, where only * is special."""
    time_resolution: Annotated[Seconds, Positive] = 1e-9
    """s: mosaik's tick, which is the shortest step."""
    group_size: Count | None = None
    """DGUs in one simulator. Default: 1 for up to 8 DGUs, otherwise all."""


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

    @property
    def changes(self) -> dict[str, Any]:
        """The keys that the event sets, with their values."""
        return self.model_dump(exclude={"time", "target"}, exclude_none=True)


class Secondary(Table):
    """Secondary control: restores the mean voltage and shares current by rating."""

    kind: Literal["consensus", "central"]
    period: Annotated[Seconds, Positive]
    """s: the time between updates."""
    links: tuple[tuple[Name, Name], ...] | None = None
    """Pairs of DGUs that talk; consensus only. Default: the nearest DGUs along the lines."""
    delay: Annotated[Seconds, NotNegative] = 0.0
    """s: how long a message travels."""
    loss: Annotated[Number, Field(ge=0, le=1)] = 0.0
    """The fraction of messages that are lost."""
    seed: Annotated[StrictInt, NotNegative] = 0
    """Fixes which messages are lost."""
    voltage_gain: Annotated[Number, NotNegative] | None = None
    """The fraction of the voltage error removed each period."""
    sharing_gain: Annotated[Number, NotNegative] | None = None
    """The fraction of the sharing error removed each period."""
    consensus_gain: Annotated[Number, Field(gt=0, le=1)] | None = None
    """How fast the agents agree on the mean voltage; consensus only."""

    @model_validator(mode="after")
    def _keys_fit_kind(self) -> Self:
        for key in ("links", "consensus_gain"):
            if self.kind == "central" and getattr(self, key) is not None:
                raise ValueError(f'{key} needs kind = "consensus"; change the kind or remove it')
        return self


class Scenario(Table):
    """A DC microgrid with its events. Get one from `load_scenario` or `scenario_from_dict`."""

    model_config = ConfigDict(title="mosaik-passive-dc scenario")

    format: Literal[1] = 1
    """The version of the file format."""
    simulation: Simulation
    dgus: tuple[DGU, ...] = Field(alias="dgu", min_length=1)
    loads: tuple[Load, ...] = Field((), alias="load")
    lines: tuple[Line, ...] = Field((), alias="line")
    events: tuple[Event, ...] = Field((), alias="event")
    secondary: Secondary | None = None

    _warnings: list[str] = PrivateAttr(default_factory=list)

    @property
    def warnings(self) -> list[str]:
        """What looked suspicious when the scenario was read."""
        return self._warnings

    @functools.cached_property
    def buses(self) -> list[str]:
        """The names of all buses, in the order of their first mention."""
        names = [dgu.bus for dgu in self.dgus] + [load.bus for load in self.loads]
        names += [bus for line in self.lines for bus in (line.from_bus, line.to_bus)]
        return list(dict.fromkeys(names))

    @property
    def timeline(self) -> list[Event]:
        """The events in the order in which they act."""
        return sorted(self.events, key=lambda event: event.time)

    def to_dict(self) -> dict[str, Any]:
        """Return the scenario as its file would hold it, for `scenario_from_dict`."""
        tables = self.model_dump(mode="json", by_alias=True, exclude_defaults=True)
        if "tolerance" in self.simulation.model_fields_set:  # Left out, it follows the voltage.
            tables["simulation"]["tolerance"] = self.simulation.tolerance
        return tables
