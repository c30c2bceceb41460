"""What an environment observes, sets and rewards."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.refusals import show
from mosaik_passive_dc.model.scenario import Scenario
from mosaik_passive_dc.study.own_code import OwnCode

Scenarios = Scenario | Callable[[np.random.Generator], Scenario]
Reward = Callable[[Floats, Floats], Any]
#: The bound of every observation. Gymnasium's checker objects to infinity.
_HUGE = float(np.finfo(np.float32).max)
#: An action may pass its bounds by this part of them, as one that was rounded to float32 does.
_ROUNDING = 1e-6


@dataclass
class Task:
    """The arguments of an environment."""

    scenario: Scenarios
    period: float | str | None
    observations: Sequence[str]
    actions: Mapping[str, tuple[float, float]]
    reward: Reward
    own: OwnCode

    def __post_init__(self) -> None:
        if not (isinstance(self.scenario, Scenario) or callable(self.scenario)):
            raise InputError(
                f"{show(self.scenario)} is no scenario; pass what load_scenario returns, or a "
                "function that makes one from a NumPy Generator."
            )
        if isinstance(self.observations, str) or not len(self.observations):
            raise InputError(
                f'observations = {show(self.observations)} must list columns, as in ["bus1.V[V]"].'
            )
        if not (isinstance(self.actions, Mapping) and self.actions):
            raise InputError(
                f"actions = {show(self.actions)} must give inputs with their bounds, as in "
                '{"dgu1.V_set[V]": (46, 52)}.'
            )
        if not callable(self.reward):
            raise InputError(
                f"reward = {show(self.reward)} must be a function of (observation, action)."
            )
        low, high = np.array([_bounds(*each) for each in self.actions.items()]).T
        self.action_space = Box(low, high, dtype=np.float64)
        self.observation_space = Box(-_HUGE, _HUGE, (len(self.observations),), np.float64)
        slack = _ROUNDING * np.maximum(np.abs(low), np.abs(high))
        self._least, self._greatest = low - slack, high + slack

    def scenario_from(self, generator: np.random.Generator) -> Scenario:
        """That of one episode."""
        made = self.scenario if isinstance(self.scenario, Scenario) else self.scenario(generator)
        if not isinstance(made, Scenario):
            raise InputError(
                f"The function returned {show(made)}; return what scenario_from_dict does."
            )
        return made

    def checked(self, actions: object, shape: tuple[int, ...]) -> Floats:
        """The actions as an array of this shape. Raises InputError."""
        try:
            values = np.array(actions, dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                f"The action {show(actions)} must be numbers of shape {shape}."
            ) from None
        if values.shape != shape:
            raise InputError(f"The action has the shape {values.shape}; give it the shape {shape}.")
        inside = (values >= self._least) & (values <= self._greatest)
        if not inside.all():
            place = tuple(np.argwhere(~inside)[0])
            name = list(self.actions)[place[-1]]
            raise InputError(
                f"{name} = {values[place]:g} is outside its bounds {tuple(self.actions[name])}; "
                "widen them, or wrap the environment in Gymnasium's ClipAction."
            )
        return values

    def rewards(self, observations: Floats, actions: Floats) -> Floats:
        """One for each row, or a single one for a single observation."""
        answer, shape = self.reward(observations, actions), observations.shape[:-1]
        try:
            values = np.array(answer, dtype=float)
            return values.reshape(shape) if values.ndim else np.full(shape, values)
        except (TypeError, ValueError):
            wanted = f"one number for each of the {shape[0]} rows" if shape else "one number"
            raise InputError(
                f"reward returned {show(answer)}; return {wanted}, as with observation[..., 0]."
            ) from None


def _bounds(name: str, given: Any) -> tuple[float, float]:
    try:
        low, high = map(float, given)
    except (TypeError, ValueError):
        low = high = math.nan
    if not (low < high and math.isfinite(high - low)):
        raise InputError(f"actions: {name} has {show(given)}; give it a lower and a higher number.")
    return low, high
