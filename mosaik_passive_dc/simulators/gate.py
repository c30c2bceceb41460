"""The mosaik simulator through which a script steps a world from outside.

It is a recorder that stops the event loop at each multiple of its period. The script then reads the
traces, leaves its commands, and starts the loop again. The others get them a tick later.
Mostly the network has solved the step that holds that moment ahead, and its preview is read.
"""

from __future__ import annotations

import asyncio
from collections.abc import Generator, Mapping, Sequence
from typing import Any

from mosaik_passive_dc.simulators.attributes import Command, Inputs
from mosaik_passive_dc.simulators.recorder import Recorder, Sink


class Pause:
    """What a gate and its script share."""

    def __init__(self, period: int, end: int) -> None:
        """Both are in ticks. The world pauses at the end too."""
        self.period, self.end = period, end
        #: The tick at which the world waits, and what it waits for. That is None while it runs.
        self.tick = 0
        self.resume: asyncio.Future[None] | None = None
        #: Whether it is to pause at the next step boundary, whenever that is.
        self.leaving = False
        #: By the gate's output, the commands that its receiver may not have taken yet.
        self.commands: dict[str, list[Command]] = {}


class Gate(Recorder):
    """Its outputs are named by the script, one for each receiver."""

    def __init__(
        self, sink: Sink, network: str, extras: Sequence[str], pause: Pause, outputs: Sequence[str]
    ) -> None:
        super().__init__(sink, network, extras, outputs)
        self._pause = pause

    def step(self, time: int, inputs: Inputs, max_advance: int) -> Generator[Any, Any, int]:  # type: ignore[override]
        """Pass on one exchange, and wait for the script if it is due."""
        following, pause = super().step(time, inputs, max_advance), self._pause
        trace = self._trace(inputs)
        is_due = "step" in trace and (
            time % pause.period == 0 or time == pause.end or pause.leaving
        )
        if is_due or "preview" in trace:
            loop = asyncio.get_running_loop()
            pause.tick = time if is_due else trace["preview"][1] - 1
            pause.resume = loop.create_future()
            loop.stop()
            yield pause.resume
        return following

    def get_data(self, outputs: Mapping[str, Sequence[str]]) -> dict[str, dict[str, object]]:
        """The commands so far. Each has its tick, by which a receiver knows a new one."""
        commands = self._pause.commands
        return {eid: {name: commands[name] for name in names} for eid, names in outputs.items()}
