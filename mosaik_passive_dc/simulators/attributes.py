"""Attribute tables, from which both a simulator's META and its handling of inputs follow."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.dynamics.exchange.notes import Notes
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.refusals import show
from mosaik_passive_dc.simulators.schedule import Setting

#: The attributes of the port exchange and of the record. `connect_dgu` and `build` hide them.
PORT, DRIVE, TRACE = "port", "drive", "trace"
#: A group's measurements and setpoints, and all buses' islands, as packed arrays.
READINGS, SETPOINTS, ISLANDS = "readings", "setpoints", "islands"
#: The commands of a live run.
COMMANDS = "commands"
RECORDER = "PassiveDCRecorder"
Inputs = Mapping[str, Mapping[str, Mapping[str, Any]]]


class Command(NamedTuple):
    """At this tick, a live run's script has set one key of these elements."""

    tick: int
    key: str
    names: tuple[str, ...]
    values: Floats

    @property
    def settings(self) -> list[Setting]:
        """One for each element."""
        pairs = zip(self.names, self.values.tolist(), strict=True)
        return [Setting(name, self.key, value) for name, value in pairs]


def number(value: object) -> float:
    """Read an input that must be a finite number."""
    if isinstance(value, bool) or not isinstance(value, float | numbers.Real):
        raise ValueError("is not a number; send a float")
    if not math.isfinite(value):
        raise ValueError("is not finite; fill the gap at its source")
    return float(value)


def not_negative(value: object) -> float:
    """Read an input that must be 0 or more."""
    if (result := number(value)) < 0:
        raise ValueError("is negative; send 0 or more")
    return result


def positive(value: object) -> float:
    """Read an input that must be above 0."""
    if (result := number(value)) <= 0:
        raise ValueError("is not positive; send a value above 0")
    return result


@dataclass(frozen=True)
class Input:
    """An input that sets the parameter `key`."""

    key: str
    read: Callable[[object], float] = number
    #: Whether several sources add up. Otherwise there may be only one.
    summed: bool = False


@dataclass(frozen=True)
class Model:
    """One mosaik model."""

    params: Collection[str]
    outputs: Sequence[str] = ()
    inputs: Mapping[str, Input] = field(default_factory=dict)
    #: One or more inputs that carry messages, which the simulator reads itself.
    message_input: str | tuple[str, ...] = ()
    #: Outputs that are not meant for users.
    hidden: Sequence[str] = ()

    @functools.cached_property
    def messages(self) -> tuple[str, ...]:
        """The inputs that carry messages."""
        given = self.message_input
        return (given,) if isinstance(given, str) else given

    @property
    def attributes(self) -> list[str]:
        """All inputs and outputs."""
        return [*self.outputs, *self.inputs, *self.messages, *self.hidden]


class Inbox:
    """Checks other simulators' inputs, and holds their changes until the next step boundary.

    mosaik repeats a held value at every step. Only a change of it acts, so an event can override
    an input. A value from an event-based output acts each time that it is sent.
    """

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        #: Whether None can come from mosaik's cache, in place of a value that has arrived before.
        self.cached = True
        self._sources: dict[tuple[str, str], dict[str, float]] = {}
        self._pending: dict[tuple[str, str], float] = {}
        #: As (entity, attribute, source): the values of the last step, which mosaik may repeat, and
        #: those of this one. A value that was missing at the last step has been sent anew.
        self._held: set[tuple[str, str, str]] = set()
        self._present: set[tuple[str, str, str]] = set()

    def begin_step(self) -> None:
        """What is put from now on belongs to a new step."""
        self._held, self._present = self._present, set()

    def announce(self, eid: str, attribute: str, source: str) -> None:
        """This source has sent a value for this step, so mosaik does not merely repeat one."""
        self._held.discard((eid, attribute, source))

    def put(
        self, seconds: float, eid: str, attribute: str, model: Model, values: Mapping[str, object]
    ) -> None:
        """Take the values that arrived on one attribute."""
        if attribute not in model.inputs:
            inputs = f"its inputs are {', '.join(model.inputs)}" if model.inputs else "it has none"
            raise InputError(
                f"{eid}: {next(iter(values))} is connected to {attribute}, which is an output; "
                f"{inputs}."
            )
        spec, known = model.inputs[attribute], self._sources.setdefault((eid, attribute), {})
        changed = False
        for source, raw in values.items():
            self._present.add(place := (eid, attribute, source))
            if raw is None and seconds == 0:  # A time-shifted connection has no value yet.
                continue
            if raw is None and self.cached and source in known:
                text = (
                    f"{eid}, at t = {seconds:g} s: {attribute} from {source} is None, so its last "
                    "value holds. mosaik's cache does that to a time-shifted connection, and loses "
                    "values if the shift is over 1; call record, or pass cache=False to "
                    "mosaik.World if no simulator gets both events and held values."
                )
                self._notes.warn("cache", (source, attribute), text)
                continue
            try:
                value = spec.read(raw)
            except ValueError as error:
                raise InputError(
                    f"{eid}, at t = {seconds:g} s: {attribute} = {show(raw)} from {source} {error}."
                ) from None
            changed |= known.get(source) != value or place not in self._held
            known[source] = value
        if len(known) > 1 and not spec.summed:
            raise InputError(
                f"{eid}: {attribute} comes from {' and '.join(known)}; connect only one."
            )
        if changed:
            self._pending[eid, spec.key] = math.fsum(known.values())

    def take(self, names: Collection[str] | None = None) -> list[Setting]:
        """Remove and return the changes, for all or some entities."""
        if not self._pending:
            return []
        due = [place for place in self._pending if names is None or place[0] in names]
        return [Setting(*place, self._pending.pop(place)) for place in due]
