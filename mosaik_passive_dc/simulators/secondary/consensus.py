"""Consensus agents as a mosaik simulator."""

from __future__ import annotations

from collections.abc import Generator, Mapping
from typing import Any, ClassVar

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.control.secondary.consensus import Agent, Consensus
from mosaik_passive_dc.control.secondary.members import Members, Readings
from mosaik_passive_dc.control.secondary.messages import REQUIRED, Messages, no_messages
from mosaik_passive_dc.dynamics.exchange.messages import pack
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.refusals import show
from mosaik_passive_dc.simulators.attributes import Input, Inputs, Model, number, positive
from mosaik_passive_dc.simulators.base import Entity
from mosaik_passive_dc.simulators.config import SOURCE_MODELS
from mosaik_passive_dc.simulators.secondary.controller import (
    COMMAND,
    INBOX,
    MEASUREMENTS,
    MESSAGE,
    TEAM_ID,
    SecondarySimulator,
    array_models,
    packed_input,
)

#: In periods.
_DEFAULT_TIMEOUT = 10.0


class ConsensusSimulator(SecondarySimulator[Agent]):
    """Holds `Agent` entities, each of which uses only its own DGU and its own inbox.

    Settings for `world.start`: `step_size` (ticks, the period) and `timeout`, the number of
    periods without a new message after which a neighbour counts as lost.
    """

    EXTRA_KEY = "island_size"
    MODELS: ClassVar[Mapping[str, Model]] = {
        "Agent": Model(
            Agent.model_fields,
            (COMMAND, MESSAGE),
            {**MEASUREMENTS, EXTRA_KEY: Input(EXTRA_KEY, positive)},
            INBOX,
        ),
        **array_models(team_inputs=(INBOX,)),
    }

    def __init__(self) -> None:
        super().__init__(Agent)
        #: The receivers of the links whose messages arrive in one packed array. They come first.
        self._packed_links: list[int] = []
        #: The position of every other link, by its receiver's name and its sender's full id.
        self._single_links: dict[tuple[str, str], int] = {}
        #: Whether every DGU in the world has its agent in this simulator.
        self._has_all_agents = False

    def _configure(self, settings: dict[str, Any]) -> None:
        self._timeout = self._number("timeout", settings.pop("timeout", _DEFAULT_TIMEOUT))
        super()._configure(settings)

    def _create(self, model: str, params: dict[str, Any]) -> Entity:
        if model == "Team":
            self._packed_links = params["links"]
            self._has_all_agents = True
        return super()._create(model, params)

    def setup_done(self) -> Generator[Any, Any, None]:
        """Count the world's DGUs."""
        super().setup_done()
        if not self._has_all_agents:
            graph = yield self.mosaik.get_related_entities()
            dgus = sum(node["type"] in SOURCE_MODELS for node in graph["nodes"].values())
            self._has_all_agents = dgus == len(self._parameters)

    def _start(self, period: float) -> Members:
        # `build` puts all agents into one simulator, so their names are unique as they are.
        host = "" if self._packed_links else self._sid
        self._law = Consensus(self._parameters, period, self._timeout, host)
        self._law.add_links(self._packed_links)
        #: The last message on each link, with a row for each key and a column for each link.
        self._received = no_messages(len(self._packed_links))
        return self._law.members

    def _control(self, time: int, inputs: Inputs, readings: Readings) -> None:
        now = self._clock.seconds(time)
        new = self._receive(now, inputs)
        received = Messages(*self._received)
        sent = self._law.step(now, readings, self._island_sizes(readings), received, new)
        self._sent = np.array(sent)

    def _island_sizes(self, readings: Readings) -> Floats:
        """The number of DGUs in each agent's island, or 0 if that is unknown."""
        if self._has_all_agents and not np.isnan(self._measured["island"]).any():
            # Like its label, the size of a DGU's island follows from the breakers' states.
            _, island, sizes = np.unique(readings.island, return_inverse=True, return_counts=True)
            return sizes[island].astype(float)
        return np.nan_to_num(self._measured[self.EXTRA_KEY])

    def _receive(self, now: float, inputs: Inputs) -> Bools:
        """Keep the last message on each link, and return on which links it has changed."""
        single = self._single_messages(now, inputs)
        before = self._received
        self._received = before.copy()
        packed = packed_input(inputs, TEAM_ID, INBOX)
        if packed is not None:
            self._received[:, : len(self._packed_links)] = packed.reshape(len(before), -1)
        if single:
            self._received[:, list(single)] = np.transpose(list(single.values()))
        changed: Bools = (self._received != before).any(axis=0)
        return changed

    def _single_messages(self, now: float, inputs: Inputs) -> dict[int, list[float]]:
        """The messages in the agents' own inboxes, by link. A new sender adds a link."""
        messages = {}
        new_receivers = []
        for name, attributes in inputs.items():
            if name == TEAM_ID:
                continue
            for sender, raw in attributes.get(INBOX, {}).items():
                if (name, sender) not in self._single_links:
                    position = len(self._packed_links) + len(self._single_links)
                    self._single_links[name, sender] = position
                    new_receivers.append(self._positions[name])
                if message := _parse_message(raw, f"{name}, at t = {now:g} s", sender):
                    messages[self._single_links[name, sender]] = message
        if new_receivers:
            self._law.add_links(new_receivers)
            self._received = np.hstack([self._received, no_messages(len(new_receivers))])
        return messages

    def _output(self, eid: str, attribute: str) -> object:
        if attribute != MESSAGE:
            return super()._output(eid, attribute)
        if eid == TEAM_ID:
            return pack(self._sent)
        values = self._sent[:, self._positions[eid]].tolist()
        return dict(zip(Messages._fields, values, strict=True))


def _parse_message(raw: Any, where: str, sender: str) -> list[float] | None:
    """A value for each key of a message, or None for an empty one, which means "nothing yet".

    The optional keys count only if all of them are there.
    """
    if raw is None or (isinstance(raw, dict) and not raw):
        return None
    try:
        keys = Messages._fields if all(key in raw for key in Messages._fields) else REQUIRED
        return [number(raw[key]) if key in keys else 0.0 for key in Messages._fields]
    except (ValueError, TypeError, KeyError, IndexError):
        raise InputError(
            f"{where}: {INBOX} = {show(raw)} from {sender} is no message; send a dict with a "
            f"finite number for each of {', '.join(REQUIRED)}."
        ) from None
