"""A mosaik simulator for communication links with delay, loss and outages."""

from __future__ import annotations

import random
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field, StrictInt

from mosaik_passive_dc.arrays import Bools, Floats, Ints
from mosaik_passive_dc.dynamics.exchange.messages import pack, unpack
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.fields import Flag, NotNegative, Number, Seconds, Table, to_flag
from mosaik_passive_dc.model.refusals import validated
from mosaik_passive_dc.simulators.attributes import Input, Inputs, Model
from mosaik_passive_dc.simulators.base import Entity, Simulator

SENT, DELIVERED, AGE = "sent", "delivered", "age[s]"
#: In the schedule: every link of the simulator.
ALL = ""


class _Settings(Table):
    name: Annotated[str, Field(min_length=1)]
    delay: Annotated[Seconds, NotNegative] = 0.0
    loss: Annotated[Number, Field(ge=0, le=1)] = 0.0
    seed: StrictInt = 0
    up: Flag = True
    initial: Any = None


@dataclass
class _Bundle:
    """Links that each carry one column of a packed table."""

    links: slice
    columns: Ints
    delivered: Floats


class _Batch(NamedTuple):
    """One step's messages: which links still carry theirs, and what each entity was sent."""

    carried: Bools
    values: dict[str, Any]


class LinkSimulator(Simulator):
    """Holds one-way `Link` entities, which carry any value from `sent` to `delivered`.

    Every `step_size` ticks a link takes one message. `delivered` holds the last one that has
    arrived, and `initial` before that. An outage also drops the messages on their way.
    """

    MODELS: ClassVar[Mapping[str, Model]] = {
        "Link": Model(_Settings.model_fields, (DELIVERED, AGE), {"up": Input("up", to_flag)}, SENT),
        # For `build`: many links with the same settings.
        "Bundle": Model(
            (*_Settings.model_fields, "links", "columns"), (), {}, SENT, (DELIVERED, AGE)
        ),
    }

    def __init__(self) -> None:
        super().__init__()
        self._settings: list[_Settings] = []
        self._positions: dict[str, int] = {}
        self._bundles: dict[str, _Bundle] = {}
        self._delivered: dict[str, object] = {}
        #: The latest first.
        self._travelling: deque[_Batch] = deque()

    def _configure(self, settings: dict[str, Any]) -> None:
        self._period = self._ticks("step_size", settings.pop("step_size", None))
        super()._configure(settings)

    def _create(self, model: str, params: dict[str, Any]) -> Entity:
        names, columns = params.pop("links", None), params.pop("columns", None)
        given, first = validated(_Settings, params, model), len(self._settings)
        entity = self._register(given.name, model)
        if names is None:
            names, self._delivered[given.name] = [given.name], given.initial
        else:
            table = unpack(given.initial).reshape(-1, len(names)).copy()
            links = slice(first, first + len(names))
            self._bundles[given.name] = _Bundle(links, np.array(columns), table)
        self._positions.update((name, k) for k, name in enumerate(names, first))
        self._settings += [given] * len(names)
        return entity

    def _start(self) -> None:
        settings = self._settings
        self._up = np.array([each.up for each in settings], dtype=bool)
        steps = np.array([-(-self._clock.ticks(each.delay) // self._period) for each in settings])
        #: By the number of steps that they take, the links.
        self._delays = {delay: steps == delay for delay in set(steps.tolist())}
        self._travelling = deque(maxlen=max(self._delays, default=0) + 1)
        #: The tick at which each link was sent what it delivers.
        self._sent_at = np.full(len(settings), -self._period)
        # Each link has dice of its own, so adding a link does not change the others' losses.
        lossy = {k: name for name, k in self._positions.items() if settings[k].loss}
        self._dice = [random.Random(f"{settings[k].seed} {name}") for k, name in lossy.items()]
        self._lossy = np.array(list(lossy), dtype=np.intp)
        self._loss = np.array([settings[k].loss for k in lossy])

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        """Take new messages, and deliver those that are due."""
        if not self._travelling:
            self._start()
        self._now = time
        self._collect(time, inputs)
        for name, _, up in self._inbox.take() + self._schedule.due(time):
            links = slice(None) if name == ALL else self._positions[name]
            self._up[links] = up
            for batch in () if up else self._travelling:
                batch.carried[links] = False
        batch = _Batch(self._up.copy(), {})
        batch.carried[self._lossy] &= [dice.random() for dice in self._dice] >= self._loss
        for name, attributes in inputs.items():
            if len(sent := attributes.get(SENT, {})) > 1:
                raise InputError(f"{name}: {SENT} comes from {' and '.join(sent)}; use two links.")
            batch.values.update((name, value) for value in sent.values())
        self._travelling.appendleft(batch)
        for delay, which in self._delays.items():
            if delay < len(self._travelling):
                carried, values = self._travelling[delay]
                self._deliver(carried & which, values, time - delay * self._period)
        return time + self._period

    def _deliver(self, arrived: Bools, values: Mapping[str, Any], sent_at: int) -> None:
        self._sent_at[arrived] = sent_at
        for name, value in values.items():
            if bundle := self._bundles.get(name):
                sent = unpack(value).reshape(len(bundle.delivered), -1)[:, bundle.columns]
                np.copyto(bundle.delivered, sent, where=arrived[bundle.links])
            elif arrived[self._positions[name]]:
                self._delivered[name] = value

    def _output(self, eid: str, attribute: str) -> object:
        bundle = self._bundles.get(eid)
        if attribute == DELIVERED:
            return pack(bundle.delivered) if bundle else self._delivered[eid]
        ticks = self._now - self._sent_at[bundle.links if bundle else self._positions[eid]]
        age = ticks * self._clock.resolution
        return pack(age) if bundle else float(age)
