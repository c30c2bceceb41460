"""Consensus agents as a mosaik simulator."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, cast

from mosaik_passive_dc.control.secondary.laws import Message, Share, consensus_update
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.refusals import show, validated
from mosaik_passive_dc.simulators.attributes import Inputs, Model, number
from mosaik_passive_dc.simulators.base import Entity
from mosaik_passive_dc.simulators.secondary import (
    COMMAND,
    INBOX,
    MEASUREMENTS,
    MESSAGE,
    SecondarySimulator,
)


class ConsensusSimulator(SecondarySimulator):
    """Holds `Agent` entities, each of which sees only its own DGU and its own inbox.

    Settings for `world.start`: `step_size` (ticks, the period) and `timeout`, the number of
    periods without news after which a neighbour is ignored.
    """

    MODELS: ClassVar[Mapping[str, Model]] = {
        "Agent": Model(Share.model_fields, (COMMAND, MESSAGE), MEASUREMENTS, INBOX)
    }

    def __init__(self) -> None:
        super().__init__()
        #: For each agent and source: the last message, if any, and the tick of its arrival.
        self._heard: dict[str, dict[str, tuple[Message | None, int]]] = {}

    def _configure(self, settings: dict[str, Any]) -> None:
        self._timeout = self._number("timeout", settings.pop("timeout", 10.0))
        super()._configure(settings)

    def _create(self, model: str, params: dict[str, Any]) -> Entity:
        entity = self._enrol(validated(Share, params, model), model)
        self._heard[entity["eid"]] = {}
        return entity

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        """Run one period of every agent."""
        readings, seconds = self._read(time, inputs), self._clock.seconds(time)
        for (name, member), reading in zip(self._members.items(), readings, strict=True):
            heard = self._heard[name]
            for source, raw in inputs[name].get(INBOX, {}).items():
                message = _checked(raw, f"{name}, at t = {seconds:g} s", source)
                if source not in heard or (message and message != heard[source][0]):
                    heard[source] = message, time
            live = {
                source: message
                for source, (message, arrival) in heard.items()
                if message and time - arrival <= self._timeout * self._period
            }
            sent = consensus_update(member, reading, live, len(heard), seconds)
            self._outputs[name] = {COMMAND: member.command, MESSAGE: sent}
        return time + self._period


def _checked(raw: Any, where: str, source: str) -> Message | None:
    """A message with all its keys, or None for an empty one, which means "nothing yet"."""
    if raw is None or (isinstance(raw, dict) and not raw):
        return None
    keys = Message.__annotations__
    try:
        return cast(Message, {key: number(raw[key]) for key in keys})
    except (ValueError, TypeError, KeyError, IndexError):
        raise InputError(
            f"{where}: {INBOX} = {show(raw)} from {source} is no message; send a dict with a "
            f"finite number for each of {', '.join(keys)}."
        ) from None
