"""Writes what the network tells the sources at one exchange."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.dynamics.exchange.messages import Drive, pack


class Drives:
    """A message for each group of sources. `groups` says where each stands among all sources."""

    def __init__(self, groups: Sequence[slice], solved: int) -> None:
        """`solved` is the end of the step that the network has just solved."""
        self._groups = groups
        self._messages: list[Drive] = [{"next": 0, "end": 0, "solved": solved} for _ in groups]

    def share(self, key: Literal["currents", "equilibrium", "target"], values: Floats) -> None:
        """Give each group its rows of these values."""
        for message, group in zip(self._messages, self._groups, strict=True):
            message[key] = pack(values[group])

    def flag(self, key: Literal["again", "inputs_wait", "preview"]) -> None:
        """Tell all groups this."""
        for message in self._messages:
            message[key] = True

    def finish(self, next_exchange: int, end: int) -> list[Drive]:
        """The messages, with the next exchange and the end of the planned step."""
        for message in self._messages:
            message["next"], message["end"] = next_exchange, end
        return self._messages
