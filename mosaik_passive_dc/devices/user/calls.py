"""Calls a user's methods, and turns whatever goes wrong into a message that names the place."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.devices.device import DeviceError

Arguments = tuple[Any, ...]


class CheckedCalls:
    """The methods of one object that has `states`.

    `inputs` gives the names and values of the arguments after x, for messages.
    """

    def __init__(self, owner: Any, inputs: Callable[[Arguments], dict[str, float]]) -> None:
        self._owner, self._inputs = owner, inputs
        self.states: Sequence[str] = tuple(owner.states)

    def each(self, name: str, calls: Sequence[Arguments], shape: tuple[int, ...]) -> Floats:
        """Call a method with each set of arguments. The result has the shape (*shape, calls)."""
        values, method = np.empty((len(calls), *shape)), getattr(self._owner, name)
        for k, arguments in enumerate(calls):
            try:
                answer = method(*arguments)
            except Exception as error:
                cause = f"{name} raised {error!r}{_place(error)}{self.at(arguments)}"
                raise DeviceError(0, cause) from error
            values[k] = self._numbers(name, answer, shape)
        if not np.isfinite(values).all():
            k = int(np.isfinite(values).reshape(len(calls), -1).all(axis=1).argmin())
            raise DeviceError(
                0, f"{name} returned NaN or infinity, {values[k].tolist()}{self.at(calls[k])}"
            )
        return np.moveaxis(values, 0, -1)

    def _numbers(self, name: str, answer: Any, shape: tuple[int, ...]) -> Floats:
        try:
            value = np.asarray(answer).astype(float, casting="same_kind", copy=False)
        except (TypeError, ValueError):
            found = f"{answer!r:.80}"
        else:
            if value.shape == shape or value.squeeze().shape == tuple(n for n in shape if n != 1):
                return value.reshape(shape)
            found = f"the shape {value.shape}"
        wanted = " by ".join(map(str, shape)) + " real numbers"
        if shape in ((), (1,)):
            wanted = "one number"
        if self.states:
            wanted += f" for the states {', '.join(self.states)}"
        elif shape:
            wanted += ", as states names none"
        raise DeviceError(0, f"{name} returned {found}, but must return {wanted}")

    def at(self, arguments: Arguments) -> str:
        """Such as " at i = 2, v = 48", if the first argument is x."""
        if not isinstance(arguments[0], np.ndarray):
            return ""
        pairs = [*zip(self.states, arguments[0], strict=True), *self._inputs(arguments[1:]).items()]
        return " at " + ", ".join(f"{name} = {value:.6g}" for name, value in pairs)


def _place(error: Exception) -> str:
    """The last line that ran in the file of the user's method."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    lines = [frame.lineno for frame in frames if frame.filename == frames[0].filename]
    return f" in line {lines[-1]} of {frames[0].filename}" if lines else ""
