"""What all of this package's simulators share."""

from __future__ import annotations

import abc
import numbers
import warnings
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

import mosaik_api_v3

from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.messages import Note
from mosaik_passive_dc.errors import GridWarning, InputError
from mosaik_passive_dc.model.refusals import show
from mosaik_passive_dc.simulators.attributes import Inbox, Inputs, Model, not_negative

#: (tick, entity, key, value).
Scheduled = tuple[int, str, str, float]
Entity = dict[str, Any]


class Schedule:
    """A scenario's events for one simulator."""

    def __init__(self, events: Iterable[Sequence[Any]] = ()) -> None:
        self._events: deque[Sequence[Any]] = deque(sorted(events, key=lambda event: event[0]))

    def due(self, tick: int) -> list[tuple[str, str, float]]:
        """Remove and return the events up to `tick`, as (entity, key, value)."""
        due = []
        while self._events and self._events[0][0] <= tick:
            _, name, key, value = self._events.popleft()
            due.append((name, key, value))
        return due

    @property
    def ticks(self) -> list[int]:
        """The times of the remaining events."""
        return [event[0] for event in self._events]


class Simulator(mosaik_api_v3.Simulator, abc.ABC):  # type: ignore[misc]
    """A time-based simulator whose entities are named by the user."""

    MODELS: ClassVar[Mapping[str, Model]]

    def __init__(self) -> None:
        models = {
            name: {
                "public": True,
                "params": list(model.params),
                "attrs": model.attributes,
            }
            for name, model in self.MODELS.items()
        }
        super().__init__({"type": "time-based", "models": models, "extra_methods": ["prepare"]})
        self._sid = ""
        self._clock = Clock(1.0)
        self._models: dict[str, Model] = {}
        self._inbox = Inbox()
        self._schedule = Schedule()
        #: The (entity, attribute) pairs that a recorder wants; None without a recorder.
        self._record: Sequence[Sequence[str]] | None = None

    def init(self, sid: str, time_resolution: float = 1.0, **settings: Any) -> Any:
        """Start the simulator. mosaik passes on the keywords of `world.start`."""
        self._sid, self._clock = sid, Clock(time_resolution)
        self._configure(settings)
        return self.meta

    def _configure(self, settings: dict[str, Any]) -> None:
        """Take the known settings out of `settings`, then call this to refuse the rest."""
        for key in settings:
            raise InputError(f"{self._sid}: unknown setting {key!r} in world.start; remove it.")

    def _number(self, key: str, value: object) -> float:
        try:
            return not_negative(value)
        except ValueError:
            raise InputError(
                f"{self._sid}: {key} = {show(value)} must be a number, 0 or more."
            ) from None

    def _ticks(self, key: str, value: object) -> int:
        ticks = float(value) if isinstance(value, numbers.Real) else 0.0
        if not (ticks >= 1 and ticks.is_integer()):
            raise InputError(
                f"{self._sid}: {key} = {show(value)} must be a whole number of ticks, 1 or more; "
                f"one tick is {self._clock.resolution:g} s."
            )
        return int(ticks)

    def create(self, num: int, model: str, **params: Any) -> list[Entity]:
        """Create one entity, whose id is its name."""
        if num != 1:
            raise InputError(f"{model}: each needs a name of its own, so create one at a time.")
        return [self._create(model, params)]

    @abc.abstractmethod
    def _create(self, model: str, params: dict[str, Any]) -> Entity:
        """Check the parameters and register the entity."""

    def _register(self, name: str, model: str, **details: Any) -> Entity:
        if name in self._models:
            raise InputError(f"{name}: duplicate name in {self._sid}; rename one.")
        self._models[name] = self.MODELS[model]
        return {"eid": name, "type": model, **details}

    def prepare(
        self, events: Sequence[Scheduled], record: Sequence[Sequence[str]] | None = None
    ) -> None:
        """For `build`: hand over a scenario's events and the columns to record."""
        self._schedule, self._record = Schedule(events), record

    def _collect(self, time: int, inputs: Inputs) -> None:
        """Put all inputs into the inbox, except the messages that the simulator reads itself."""
        for eid, attributes in inputs.items():
            model = self._models[eid]
            for attribute, values in attributes.items():
                if attribute != model.message_input:
                    self._inbox.put(self._clock.seconds(time), eid, attribute, model, values)

    def get_data(self, outputs: Mapping[str, Sequence[str]]) -> dict[str, dict[str, object]]:
        """Return the outputs at the present time."""
        data: dict[str, dict[str, object]] = {}
        for eid, attributes in outputs.items():
            model, data[eid] = self._models[eid], {}
            for attribute in attributes:
                if attribute in model.inputs or attribute == model.message_input:
                    choices = ", ".join(model.outputs)
                    raise InputError(f"{eid}: {attribute} is an input; its outputs are {choices}.")
                data[eid][attribute] = self._output(eid, attribute)
        return data

    @abc.abstractmethod
    def _output(self, eid: str, attribute: str) -> object:
        """One output at the present time."""

    def _report(self, notes: list[Note]) -> list[Note]:
        """Empty `notes`. Without a recorder to take them, raise their warnings here."""
        if not notes:
            return []
        taken = notes.copy()
        notes.clear()
        for note in taken if self._record is None else ():
            if note["kind"] == "warning":
                warnings.warn(note["text"], GridWarning, stacklevel=1)
        return taken
