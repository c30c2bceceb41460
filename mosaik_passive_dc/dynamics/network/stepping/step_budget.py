"""Tells a transient that decays, however slowly, from an oscillation that lasts."""

from __future__ import annotations

import math

#: The amplitude is averaged over blocks of steps: so many in the budget, each at least so long.
_BLOCKS, _SHORTEST_BLOCK = 4, 100
#: A block's amplitude is a new low if it is below this part of the lowest so far.
_DECAY = 0.999


class StepBudget:
    """A transient gets `max_steps` steps, and more for as long as its amplitude keeps falling."""

    def __init__(self, max_steps: int) -> None:
        self._max_steps, self._block = max_steps, max(max_steps // _BLOCKS, _SHORTEST_BLOCK)
        self.restart()

    def restart(self) -> None:
        """A new transient begins."""
        self._steps = self._lowest_at = 0
        self._cubic_parts = self._cubed_lengths = 0.0
        self._lowest = math.inf

    def spend(self, length: int, cubic_part: float) -> bool:
        """Count a step that error control shortened. Return whether the budget is used up."""
        self._steps += 1
        self._cubic_parts += cubic_part
        self._cubed_lengths += float(length) ** 3
        if self._steps % self._block:
            return False
        # A step's cubic part, over its length cubed, is in proportion to the amplitude.
        amplitude = self._cubic_parts / self._cubed_lengths
        self._cubic_parts = self._cubed_lengths = 0.0
        if amplitude < _DECAY * self._lowest:
            self._lowest, self._lowest_at = amplitude, self._steps
        return self._steps >= max(self._max_steps, 2 * self._lowest_at)
