"""From steps to rows: each step's end, its inner stages where it curves, its peaks and readings."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats, Ints
from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.collocation import (
    NODES,
    STAGES,
    before_the_end,
    interpolation,
)
from mosaik_passive_dc.dynamics.exchange.traces import StepTrace

_FRACTIONS = np.linspace(0.0, 1.0, 129)
_FINE = interpolation(_FRACTIONS)
#: A signal's change over this part of a step shows its direction, at the start and at each stage.
_NUDGE = 1e-4
_SLOPES = interpolation(np.append(0.0, NODES) + _NUDGE) - interpolation(np.append(0.0, NODES))
_MOST_PEAKS_IN_A_STEP = 6
#: A peak gets a row if the stages miss it by this part of the signal's change over the step.
_NOTICEABLE = 1e-4
#: A signal stands still if it moves by less than the least peak over this.
_STILL = 100
#: In ticks.
_ROUNDING = 1e-3


class Rows(NamedTuple):
    """Rows of all signals."""

    times: Floats
    values: Floats
    #: For each row: the position of its step, and whether it is that step's end.
    steps: Ints
    ends: Bools


class RowMaker:
    """A peak seldom falls on a stage. One that is the highest or lowest so far gets its own row."""

    def __init__(self, clock: Clock, least: Floats, bounds: Floats) -> None:
        """For each signal: by how much the stages must miss a peak, and its range."""
        self._clock = clock
        self._least = least
        self._bounds = bounds
        self._last: Floats | None = None
        self.reset()

    def reset(self) -> None:
        """Peaks count anew, as after an event."""
        #: The highest value of each signal so far, and of its negative.
        self._records = np.full((2, len(self._least)), -np.inf)

    def rows(self, steps: Sequence[StepTrace], values: Floats) -> Rows:
        """`values` are (steps, stages, signals)."""
        dense = np.array([step["dense"] for step in steps])
        step_of, stage = np.nonzero(dense[:, None] | (np.arange(STAGES) == STAGES - 1))
        fractions = NODES[stage]
        further = []
        starts = [values[0, 0] if self._last is None else self._last, *values[:-1, -1]]
        for k, at in self._peaks(steps, starts, values):
            row = starts[k] * (1 - _FINE[:, at].sum()) + _FINE[:, at] @ values[k]
            # The polynomial overshoots at a limit's corner, so it is clipped.
            further.append(np.clip(row, *self._bounds))
            step_of, fractions = np.append(step_of, k), np.append(fractions, _FRACTIONS[at])
        origins, ends = np.array([(step["origin"], step["end"]) for step in steps], dtype=float).T
        if len(read := np.flatnonzero([step.get("read", False) for step in steps])):
            lengths = (ends - origins)[read]
            weights = np.array([before_the_end(ticks) for ticks in lengths.tolist()])
            further += list((weights[:, None] @ values[read])[:, 0])
            step_of, fractions = np.append(step_of, read), np.append(fractions, 1 - 1 / lengths)
        order = np.lexsort((fractions, step_of))
        step_of, fractions = step_of[order], fractions[order]
        added = order >= len(stage)
        rows = values[step_of, stage[np.where(added, 0, order)]]
        if further:
            rows[added] = np.array(further)[order[added] - len(stage)]
        self._last = values[-1, -1]
        at_end = fractions == 1
        left = (1 - fractions) * (ends - origins)[step_of]
        # The row of a reading lies exactly one tick before its step's end.
        ticks = ends[step_of] - np.where(np.abs(left - 1) < _ROUNDING, 1.0, left)
        return Rows(self._clock.seconds(ticks), rows, step_of, at_end)

    def _peaks(
        self, steps: Sequence[StepTrace], starts: Sequence[Floats], values: Floats
    ) -> list[tuple[int, int]]:
        """The steps that need a further row, each with its place among the fine fractions."""
        smooth = [s["dense"] and not (s["after"] or s["kinked"]) for s in steps]
        if not any(smooth):
            return []
        # In a large grid most signals stand still, which two stages of each step show.
        moving = np.flatnonzero(
            np.abs(values[:, 1::3] - starts[0]).max(axis=(0, 1)) > self._least / _STILL
        )
        firsts = np.array([start[moving] for start in starts])
        values = values[..., moving]
        slopes = _SLOPES.T @ (values - firsts[:, None])
        least = _NUDGE * self._least[moving]
        turning = (slopes.max(axis=1) > least) & (slopes.min(axis=1) < -least)
        step, which = np.nonzero(turning & np.array(smooth)[:, None])
        # From here on there is one entry for each step and signal that turns round within it.
        start = firsts[step, which, None]
        stages = values[step, :, which]
        signal = moving[which]
        fine = (stages - start) @ _FINE
        least = np.maximum(self._least[signal], _NOTICEABLE * np.ptp(fine, axis=1))
        found: dict[int, dict[int, float]] = {}
        for side, sign in enumerate((1, -1)):
            at = (sign * fine).argmax(axis=1)
            peak = (sign * (start + fine)).max(axis=1)
            gain = (peak - np.maximum(sign * start[:, 0], (sign * stages).max(axis=1))) / least
            for k in np.flatnonzero((gain > 1) & (peak > self._records[side, signal])).tolist():
                if peak[k] > self._records[side, signal[k]]:
                    self._records[side, signal[k]] = peak[k]
                    here = found.setdefault(int(step[k]), {})
                    here[int(at[k])] = max(here.get(int(at[k]), 0.0), gain[k])
        return [
            (where, at)
            for where, gains in found.items()
            for at in sorted(gains, key=gains.__getitem__)[-_MOST_PEAKS_IN_A_STEP:]
        ]
