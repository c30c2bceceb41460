"""Warns of inputs that fall between the network's steps."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.notes import Notes
from mosaik_passive_dc.simulators.scheduler.taps import Arrival, Tap

_FOR_A_PERIOD = (
    "Pass the sender's period in ticks as feedback_period, to build or to "
    'world.start("Network"); a list may hold several.'
)
_FOR_THE_GRID = (
    "A grid sends at each of its own steps, so the result depends on their length; shorten "
    "step_size, or the scenario's step, until it no longer does."
)


class InputTiming:
    """For a simulator that applies its inputs at step boundaries."""

    def __init__(self, grids: Collection[str], clock: Clock, notes: Notes) -> None:
        """`grids` are the simulators that have no period, as they step with a network."""
        self._grids, self._clock, self._notes = grids, clock, notes
        #: What has arrived since the last boundary, and who had sent anything before that one.
        self._arrived: dict[Tap, list[Arrival]] = {}
        self._sent_before: Collection[Tap] = ()

    def add(self, tap: Tap, arrivals: list[Arrival]) -> None:
        """These values have arrived."""
        self._arrived.setdefault(tap, []).extend(arrivals)

    def check(self, time: int, exact: Sequence[str] = ()) -> None:
        """At a step boundary: warn of values that were overwritten, or have had to wait for it.

        A wait of one tick, as after a weak connection, counts only on the `exact` inputs.
        """
        for tap, arrivals in self._arrived.items():
            changes = sorted({each.tick for each in arrivals if each.is_change})
            # A command that is repeated after a silence is meant as a new one.
            news = changes or ([] if tap in self._sent_before else [arrivals[0].tick])
            if len(changes) > 1:
                what = f"changed {len(changes)} times within one step, and only its last value acts"
                self._warn("lost", tap, time, what)
            elif news and news[0] < time - (0 if tap.attribute in exact else 1):
                what = f"acts {self._clock.seconds(time - news[0]):g} s late, at the step's end"
                self._warn("late", tap, time, what)
        self._sent_before, self._arrived = self._arrived.keys(), {}

    def _warn(self, kind: str, tap: Tap, time: int, what: str) -> None:
        remedy = _FOR_THE_GRID if tap.sender_id in self._grids else _FOR_A_PERIOD
        text = (
            f"{tap.entity}, at t = {self._clock.seconds(time):g} s: {tap.attribute} from "
            f"{tap.source} {what}. {remedy}"
        )
        self._notes.warn(kind, (tap.source, tap.attribute), text)
