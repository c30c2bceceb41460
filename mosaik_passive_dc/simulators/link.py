"""A mosaik simulator for communication links with delay, loss and outages."""

from __future__ import annotations

import random
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar

from pydantic import Field, StrictInt

from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.fields import Flag, NotNegative, Number, Seconds, Table, to_flag
from mosaik_passive_dc.model.refusals import validated
from mosaik_passive_dc.simulators.attributes import Input, Inputs, Model
from mosaik_passive_dc.simulators.base import Entity, Simulator

SENT, DELIVERED = "sent", "delivered"


class _Settings(Table):
    name: Annotated[str, Field(min_length=1)]
    delay: Annotated[Seconds, NotNegative] = 0.0
    loss: Annotated[Number, Field(ge=0, le=1)] = 0.0
    seed: StrictInt = 0
    up: Flag = True
    initial: Any = None


@dataclass
class _Link:
    delay: int
    loss: float
    dice: random.Random
    up: bool
    delivered: object
    travelling: deque[tuple[int, object]] = field(default_factory=deque)


class LinkSimulator(Simulator):
    """Holds one-way `Link` entities, which carry any value from `sent` to `delivered`.

    Every `step_size` ticks a link takes one message. `delivered` holds the last one that has
    arrived, and `initial` before that. An outage also drops the messages on their way.
    """

    MODELS: ClassVar[Mapping[str, Model]] = {
        "Link": Model(_Settings.model_fields, (DELIVERED,), {"up": Input("up", to_flag)}, SENT)
    }

    def __init__(self) -> None:
        super().__init__()
        self._links: dict[str, _Link] = {}

    def _configure(self, settings: dict[str, Any]) -> None:
        self._period = self._ticks("step_size", settings.pop("step_size", None))
        super()._configure(settings)

    def _create(self, model: str, params: dict[str, Any]) -> Entity:
        given = validated(_Settings, params, model)
        entity = self._register(given.name, model)
        # Each link has dice of its own, so adding a link does not change the others' losses.
        dice = random.Random(f"{given.seed} {given.name}")
        delay = self._clock.ticks(given.delay)
        self._links[given.name] = _Link(delay, given.loss, dice, given.up, given.initial)
        return entity

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        """Take new messages, and deliver those that are due."""
        self._collect(time, inputs)
        for name, _, up in self._inbox.take() + self._schedule.due(time):
            self._links[name].up = bool(up)
            if not up:
                self._links[name].travelling.clear()
        for name, link in self._links.items():
            sent = inputs.get(name, {}).get(SENT, {})
            if len(sent) > 1:
                raise InputError(f"{name}: {SENT} comes from {' and '.join(sent)}; use two links.")
            if link.dice.random() >= link.loss and link.up:
                link.travelling.extend((time + link.delay, value) for value in sent.values())
            while link.travelling and link.travelling[0][0] <= time:
                link.delivered = link.travelling.popleft()[1]
        return time + self._period

    def _output(self, eid: str, attribute: str) -> object:
        return self._links[eid].delivered
