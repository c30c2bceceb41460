"""What all of this package's simulators share."""

from __future__ import annotations

import abc
import numbers
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, TypeVar

import mosaik_api_v3
from pydantic import BaseModel

from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.notes import Note, Notes
from mosaik_passive_dc.errors import GridWarning, InputError
from mosaik_passive_dc.model.refusals import show, validated
from mosaik_passive_dc.model.slips import value_warnings, wrong_keys
from mosaik_passive_dc.simulators.attributes import (
    COMMANDS,
    Command,
    Inbox,
    Inputs,
    Model,
    not_negative,
)
from mosaik_passive_dc.simulators.schedule import Profile, Schedule, Scheduled, Setting
from mosaik_passive_dc.simulators.scheduler.access import OURS, Scheduler, ask_for_world
from mosaik_passive_dc.simulators.scheduler.taps import Tap
from mosaik_passive_dc.simulators.timing import InputTiming

Entity = dict[str, Any]
T = TypeVar("T", bound=BaseModel)


class Simulator(mosaik_api_v3.Simulator, abc.ABC):  # type: ignore[misc]
    """A time-based simulator whose entities are named by the user."""

    MODELS: ClassVar[Mapping[str, Model]]

    def __init__(self) -> None:
        models = {
            name: {
                "public": True,
                # mosaik would refuse a usual slip by itself, without our advice.
                "params": [*model.params, *wrong_keys(model.params)],
                "attrs": model.attributes,
            }
            for name, model in self.MODELS.items()
        }
        super().__init__(
            {"type": "time-based", "models": models, "extra_methods": ["prepare"], OURS: True}
        )
        self._sid = ""
        self._clock = Clock(1.0)
        self._models: dict[str, Model] = {}
        self._notes = Notes()
        self._inbox = Inbox(self._notes)
        self._schedule = Schedule(self._clock)
        self._scheduler: Scheduler | None = None
        self._request: dict[str, str] = {}
        self._taps: list[Tap] = []
        #: By entity: the tick of the last commands that it has taken from a live run.
        self._commanded: dict[str, int] = {}
        self._timing: InputTiming | None = None

    def init(self, sid: str, time_resolution: float = 1.0, **settings: Any) -> Any:
        """Start the simulator. mosaik passes on the keywords of `world.start`."""
        self._sid, self._clock = sid, Clock(time_resolution)
        self._request = ask_for_world(self.mosaik)
        self._configure(settings)
        return self.meta

    def _configure(self, settings: dict[str, Any]) -> None:
        """Take the known settings out of `settings`, then call this to refuse the rest."""
        if settings:
            key = next(iter(settings))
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
        entity = self._create(model, params)
        if self._request:
            for each in (entity, *entity.get("children", ())):
                each.setdefault("extra_info", {}).update(self._request)
        return [entity]

    @abc.abstractmethod
    def _create(self, model: str, params: dict[str, Any]) -> Entity:
        """Check the parameters and register the entity."""

    def _register(self, name: str, model: str, **details: Any) -> Entity:
        if name in self._models:
            raise InputError(f"{name}: duplicate name in {self._sid}; rename one.")
        self._models[name] = self.MODELS[model]
        return {"eid": name, "type": model, **details}

    def _element(self, kind: type[T], given: Any, model: str) -> T:
        """Check an element's parameters, unless `build` has handed over one that is checked."""
        if isinstance(given, kind):
            return given
        element = validated(kind, given, model)
        for text in value_warnings(kind, given):
            self._notes.warn("value", (given["name"], text), f"{given['name']}: {text}")
        return element

    def prepare(self, events: Sequence[Scheduled], profiles: Sequence[Profile] = ()) -> None:
        """For `build`: hand over a scenario's events and profiles."""
        self._schedule = Schedule(self._clock, events, profiles)

    def setup_done(self) -> Any:
        """Adjust mosaik's scheduler for our connections, if it can be reached."""
        self._scheduler = Scheduler.of(self.mosaik)
        if self._scheduler:
            self._inbox.cached = False
            self._taps = self._scheduler.tap(
                self._sid, lambda eid, attribute: attribute in self._models[eid].inputs
            )

    def finalize(self) -> None:
        """The world shuts down."""
        if self._scheduler:
            self._scheduler.close()

    def _watch_timing(self) -> None:
        """Keep the times of what is sent to this simulator, for `_warn_of_lost_inputs`."""
        if self._scheduler and self._taps:
            grids = self._scheduler.wiring.grid_simulators()
            self._timing = InputTiming(grids, self._clock, self._notes)

    def _warn_of_lost_inputs(self, time: int, exact: Sequence[str] = ()) -> None:
        if self._timing:
            self._timing.check(time, exact)

    def _collect(self, time: int, inputs: Inputs) -> None:
        """Put all inputs into the inbox, except the messages that the simulator reads itself."""
        self._inbox.begin_step()
        for tap in self._taps:
            if arrivals := tap.take(time):
                self._inbox.announce(tap.entity, tap.attribute, tap.source)
                if self._timing:
                    self._timing.add(tap, arrivals)
        for eid, attributes in inputs.items():
            model = self._models[eid]
            for attribute, values in attributes.items():
                if attribute not in model.messages:
                    self._inbox.put(self._clock.seconds(time), eid, attribute, model, values)

    def _new_commands(self, time: int, inputs: Inputs, eid: str) -> list[Command]:
        """Those of a live run for this entity. mosaik repeats them, and they may come early."""
        by_sender = inputs.get(eid, {}).get(COMMANDS)
        if not by_sender:
            return []
        (sent,), taken = by_sender.values(), self._commanded.get(eid, -1)
        if new := [command for command in sent if taken < command.tick < time]:
            self._commanded[eid] = new[-1].tick
        return new

    def _commanded_settings(self, time: int, inputs: Inputs, eid: str) -> list[Setting]:
        commands = self._new_commands(time, inputs, eid)
        return [each for command in commands for each in command.settings]

    def get_data(self, outputs: Mapping[str, Sequence[str]]) -> dict[str, dict[str, object]]:
        """Return the outputs at the present time."""
        data: dict[str, dict[str, object]] = {}
        for eid, attributes in outputs.items():
            model, data[eid] = self._models[eid], {}
            for attribute in attributes:
                if attribute in model.inputs or attribute in model.messages:
                    choices = ", ".join(model.outputs)
                    raise InputError(f"{eid}: {attribute} is an input; its outputs are {choices}.")
                data[eid][attribute] = self._output(eid, attribute)
        self._report(self._notes)
        return data

    @abc.abstractmethod
    def _output(self, eid: str, attribute: str) -> object:
        """One output at the present time."""

    @staticmethod
    def _report(notes: Notes) -> None:
        """Raise the warnings that no recorder has taken."""
        taken: list[Note] = notes.take() if notes else []
        for note in taken:
            if note["kind"] == "warning":
                warnings.warn(note["text"], GridWarning, stacklevel=1)
