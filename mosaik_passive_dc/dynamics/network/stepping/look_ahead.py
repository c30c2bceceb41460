"""The states of the step under way.

The sources send their ports for a step before the network can know whether that step is accurate,
and mosaik cannot take a step back. Usually the last step's error predicts the next one well. Where
it cannot, the network looks ahead: it asks for an exchange after one tick, and tries the planned
step then.

    BLIND ─────────────────┬──► ACCEPTED: the planned step is taken at its end
    TO_TRY ──► ITERATING ──┤
       └───────────────────┴──► REPLACED: the ticks so far are taken as a step instead
"""

from __future__ import annotations

import enum

from mosaik_passive_dc.dynamics.network.stepping.error_estimate import Trial
from mosaik_passive_dc.dynamics.network.stepping.source_iteration import SourceIteration


class Phase(enum.Enum):
    """Where a planned step stands."""

    #: The step is solved at its end, and stands whatever its error.
    BLIND = enum.auto()
    #: It is tried after one tick.
    TO_TRY = enum.auto()
    #: It has been tried, and nonlinear sources get one more tick to improve their ports.
    ITERATING = enum.auto()
    #: It stands, so only its end remains to be reached.
    ACCEPTED = enum.auto()
    #: It is given up for the step that ends at this exchange.
    REPLACED = enum.auto()


class PlannedStep:
    """From `origin` to `end`, in ticks. `shortened` says that error control chose that end."""

    def __init__(self, origin: int, end: int, *, shortened: bool, look_ahead: bool) -> None:
        self.origin, self.end, self.shortened = origin, end, shortened
        self.length = end - origin
        self.phase = Phase.TO_TRY if look_ahead else Phase.BLIND
        #: When the sources are to answer next.
        self.next_exchange = origin + 1 if look_ahead else end
        #: Its latest solution, or that of the step which replaces it.
        self.trial: Trial | None = None
        self.iteration = SourceIteration()

    def iterate(self, trial: Trial) -> None:
        """This solution needs another round."""
        self.phase, self.trial = Phase.ITERATING, trial
        self.next_exchange += 1

    def accept(self, trial: Trial) -> None:
        """This solution stands."""
        self.phase, self.trial, self.next_exchange = Phase.ACCEPTED, trial, self.end

    def replace(self, short: Trial) -> None:
        """This shorter step stands instead."""
        self.phase, self.trial = Phase.REPLACED, short
