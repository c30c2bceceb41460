"""Consensus agents as a mosaik simulator."""

from __future__ import annotations

from collections.abc import Generator, Mapping
from typing import Any, ClassVar

import numpy as np

from mosaik_passive_dc.arrays import Bools
from mosaik_passive_dc.control.secondary.consensus import Agent, Consensus
from mosaik_passive_dc.control.secondary.members import Members, Readings
from mosaik_passive_dc.control.secondary.messages import REQUIRED, Messages, no_messages
from mosaik_passive_dc.dynamics.exchange.messages import pack
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.refusals import show
from mosaik_passive_dc.simulators.attributes import Input, Inputs, Model, number, positive
from mosaik_passive_dc.simulators.base import Entity
from mosaik_passive_dc.simulators.secondary import (
    COMMAND,
    INBOX,
    MEASUREMENTS,
    MESSAGE,
    TEAM,
    SecondarySimulator,
    arrays,
    bulk_models,
)

_SOURCES = ("DGU", "Node", "Custom")


class ConsensusSimulator(SecondarySimulator[Agent]):
    """Holds `Agent` entities, each of which sees only its own DGU and its own inbox.

    Settings for `world.start`: `step_size` (ticks, the period) and `timeout`, the number of
    periods without news after which a neighbour counts as lost.
    """

    EXTRA = "island_size"
    MODELS: ClassVar[Mapping[str, Model]] = {
        "Agent": Model(
            Agent.model_fields,
            (COMMAND, MESSAGE),
            {**MEASUREMENTS, EXTRA: Input(EXTRA, positive)},
            INBOX,
        ),
        **bulk_models(team=(INBOX,)),
    }

    def __init__(self) -> None:
        super().__init__(Agent)
        #: The agents that the team's links lead to. Those links come first.
        self._team: list[int] = []
        #: The position of every other link, by its agent and its source.
        self._links: dict[tuple[str, str], int] = {}
        #: Whether every source in the world has its agent here.
        self._everyone = False

    def _configure(self, settings: dict[str, Any]) -> None:
        self._timeout = self._number("timeout", settings.pop("timeout", 10.0))
        super()._configure(settings)

    def _create(self, model: str, params: dict[str, Any]) -> Entity:
        if model == "Team":
            self._team, self._everyone = params["links"], True
        return super()._create(model, params)

    def setup_done(self) -> Generator[Any, Any, None]:
        """Count the world's sources."""
        super().setup_done()
        if not self._everyone:
            nodes = (yield self.mosaik.get_related_entities())["nodes"].values()
            self._everyone = sum(node["type"] in _SOURCES for node in nodes) == len(self._given)

    def _start(self, period: float) -> Members:
        host = "" if self._team else self._sid  # A team's names are unique as they are.
        self._law = Consensus(self._given, period, self._timeout, host)
        self._law.add_links(self._team)
        self._heard = no_messages(len(self._team))
        return self._law.members

    def _control(self, time: int, inputs: Inputs, readings: Readings) -> None:
        seconds, size = self._clock.seconds(time), self._measured[self.EXTRA]
        if self._everyone and not np.isnan(self._measured["island"]).any():
            # Like its label, the size of a DGU's island follows from the breakers' states.
            _, island, sizes = np.unique(readings.island, return_inverse=True, return_counts=True)
            size = sizes[island].astype(float)
        fresh = self._listen(seconds, inputs)
        heard = Messages(*self._heard)
        self._sent = np.array(self._law.step(seconds, readings, np.nan_to_num(size), heard, fresh))

    def _listen(self, seconds: float, inputs: Inputs) -> Bools:
        """Keep the last message on each link, and return which are news."""
        news, owners = {}, []
        for name, attributes in inputs.items():
            for source, raw in attributes.get(INBOX, {}).items() if name != TEAM else ():
                if (name, source) not in self._links:
                    self._links[name, source] = len(self._team) + len(self._links)
                    owners.append(self._positions[name])
                if message := _checked(raw, f"{name}, at t = {seconds:g} s", source):
                    news[self._links[name, source]] = message
        if owners:
            self._law.add_links(owners)
            self._heard = np.hstack([self._heard, no_messages(len(owners))])
        before, self._heard = self._heard, self._heard.copy()
        for table in arrays(inputs.get(TEAM, {}), INBOX):
            self._heard[:, : len(self._team)] = table.reshape(len(before), -1)
        if news:
            self._heard[:, list(news)] = np.transpose(list(news.values()))
        fresh: Bools = (self._heard != before).any(axis=0)
        return fresh

    def _output(self, eid: str, attribute: str) -> object:
        if attribute != MESSAGE:
            return super()._output(eid, attribute)
        if eid == TEAM:
            return pack(self._sent)
        return dict(
            zip(Messages._fields, self._sent[:, self._positions[eid]].tolist(), strict=True)
        )


def _checked(raw: Any, where: str, source: str) -> list[float] | None:
    """A message's fields, or None for an empty one, which means "nothing yet"."""
    if raw is None or (isinstance(raw, dict) and not raw):
        return None
    try:
        keys = Messages._fields if all(key in raw for key in Messages._fields) else REQUIRED
        return [number(raw[key]) if key in keys else 0.0 for key in Messages._fields]
    except (ValueError, TypeError, KeyError, IndexError):
        raise InputError(
            f"{where}: {INBOX} = {show(raw)} from {source} is no message; send a dict with a "
            f"finite number for each of {', '.join(REQUIRED)}."
        ) from None
