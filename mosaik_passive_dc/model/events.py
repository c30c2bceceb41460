"""What changes during a run, and the one place where those changes are put in order."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Any, NamedTuple, TypeVar

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.model.elements import Named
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
E = TypeVar("E", bound=Named)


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
        return {
            key: value
            for key, value in vars(self).items()
            if value is not None and key not in ("time", "target")
        }


class Series(NamedTuple):
    """The values of one key over a run, in SI units. Each holds from its time on."""

    target: str
    key: str
    #: s: rising from 0.
    times: Floats
    #: Flags are 0 and 1.
    values: Floats

    def at(self, times: Floats) -> Floats:
        """The values at these times. A change counts from its own time on."""
        return held_values(self.times, self.values, times)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Series)
            and (self.target, self.key) == (other.target, other.key)
            and np.array_equal(self.times, other.times)
            and np.array_equal(self.values, other.values)
        )

    def __ne__(self, other: object) -> bool:
        return not self == other


def held_values(times: Floats, values: Floats, at: Floats) -> Floats:
    """A zero-order hold: at each time of `at`, the last of the values whose time has come."""
    return values[np.searchsorted(times, at, side="right") - 1]


class TimedChange(NamedTuple):
    """One key of one element gets a value, from an event or from a profile's row."""

    #: s.
    time: float
    target: str
    key: str
    value: float
    is_event: bool
    #: The one link of secondary control that an event means. None is all of them.
    link: tuple[str, str] | None


class Timeline:
    """All changes of a run in the order in which they act, and what follows from them.

    A value holds until the next change of its key. At one time the profiles act first, and then
    the events as they are listed, so the last event wins. Profiles stay arrays, because a year
    has tens of thousands of rows.
    """

    def __init__(
        self,
        elements: Sequence[Named] = (),
        events: Iterable[Event] = (),
        series: Sequence[Series] = (),
    ) -> None:
        """The elements hold the values at the start, with those of each profile's first row."""
        self._elements = elements
        self.events = sorted(events, key=lambda event: event.time)
        self.series = series
        #: A change for each key of each event.
        self.event_changes = [
            TimedChange(event.time, event.target, key, value, is_event=True, link=event.link)
            for event in self.events
            for key, value in event.changes.items()
            if key != "link"
        ]
        # Both are by target and key. An event for a single link is in no key's history.
        self._profile_of = {(each.target, each.key): each for each in series}
        self._events_of: dict[tuple[str, str], list[TimedChange]] = {}
        for change in self.event_changes:
            if change.link is None:
                self._events_of.setdefault((change.target, change.key), []).append(change)

    @functools.cached_property
    def _by_name(self) -> dict[str, Named]:
        return {element.name: element for element in self._elements}

    def without_profiles(self) -> Timeline:
        """The same events, with each profile left at its first value."""
        return Timeline(self._elements, self.events)

    def changes(self, *keys: str) -> list[TimedChange]:
        """The changes of these keys, or of all, in order. Each profile begins with one at 0 s."""
        rows = [_rows(each) for each in self.series if not keys or each.key in keys]
        events = [change for change in self.event_changes if not keys or change.key in keys]
        return sorted(itertools.chain(*rows, events), key=operator.attrgetter("time"))

    @functools.cached_property
    def changed_keys(self) -> dict[str, list[str]]:
        """By target, the keys that an event or a profile sets."""
        keys: dict[str, list[str]] = {}
        for target, key in dict.fromkeys([*self._events_of, *self._profile_of]):
            keys.setdefault(target, []).append(key)
        return keys

    @property
    def last_change(self) -> float:
        """s: from this time on, nothing changes."""
        ends = [float(each.times[-1]) for each in self.series]
        return max([0.0, *ends, *(event.time for event in self.events)])

    def history(self, target: str, key: str) -> Series:
        """One key over the whole run, from time 0. A key that is not set counts as NaN."""
        # Links are no elements, and start up.
        start = getattr(self._by_name[target], key) if target in self._by_name else True
        times, values = np.zeros(1), np.array([start], dtype=float)
        if (target, key) not in self._profile_of and (target, key) not in self._events_of:
            return Series(target, key, times, values)
        if profile := self._profile_of.get((target, key)):
            times, values = np.append(times, profile.times), np.append(values, profile.values)
        events = self._events_of.get((target, key), [])
        times = np.append(times, [change.time for change in events])
        values = np.append(values, [change.value for change in events])
        order = np.argsort(times, kind="stable")
        last_at_its_time = order[np.diff(times[order], append=np.inf) > 0]
        return Series(target, key, times[last_at_its_time], values[last_at_its_time])

    def histories(self, key: str) -> list[Series]:
        """The history of this key for each target in which it changes, in the order of names."""
        targets = [target for target, keys in self.changed_keys.items() if key in keys]
        return [self.history(target, key) for target in sorted(targets)]

    def values_at(self, time: float) -> dict[str, dict[str, Any]]:
        """By target and key, what the changes up to and including this time have set."""
        found: dict[str, dict[str, Any]] = {}
        for target, key in dict.fromkeys([*self._profile_of, *self._events_of]):
            if (target, key) in self._profile_of or self._events_of[target, key][0].time <= time:
                (value,) = self.history(target, key).at(np.array([time])).tolist()
                found.setdefault(target, {})[key] = bool(value) if key in FLAG_KEYS else value
        return found

    def elements_at(self, elements: Iterable[E], time: float) -> list[E]:
        """These elements as they are after the changes up to and including this time."""
        values = self.values_at(time)
        return [
            each.model_copy(update=values[each.name]) if each.name in values else each
            for each in elements
        ]


def _rows(profile: Series) -> Iterator[TimedChange]:
    target, key = profile.target, profile.key
    for time, value in zip(profile.times.tolist(), profile.values.tolist(), strict=True):
        yield TimedChange(time, target, key, value, False, None)
