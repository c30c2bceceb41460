"""Lets a user's function see, change and drop the messages of consensus agents."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.control.secondary.messages import Messages
from mosaik_passive_dc.errors import RunError
from mosaik_passive_dc.model.refusals import show, suggest
from mosaik_passive_dc.simulators.attributes import number

#: Gets the time in s, the sender, the receiver and the message. None drops that.
Intercept = Callable[[float, str, str, dict[str, float]], Mapping[str, float] | None]


class Interception:
    """For the links between these pairs of sender and receiver."""

    def __init__(self, intercept: Intercept, pairs: Sequence[tuple[str, str]]) -> None:
        self._intercept, self._pairs = intercept, pairs

    def __call__(self, time: float, table: Floats) -> Bools:
        """Change a table with a column for each link. Return which of its messages go on."""
        kept = np.ones(len(self._pairs), dtype=bool)
        for k, (sender, receiver) in enumerate(self._pairs):
            sent = dict(zip(Messages._fields, table[:, k].tolist(), strict=True))
            where = f"intercept, at t = {time:g} s from {sender} to {receiver}"
            try:
                answer = self._intercept(time, sender, receiver, dict(sent))
            except Exception as error:
                raise RunError(f"{where}: it raised {error!r}.") from error
            if answer is None:
                kept[k] = False
            else:
                table[:, k] = list((sent | _checked(answer, where)).values())
        return kept


def _checked(answer: object, where: str) -> dict[str, float]:
    """The keys that it leaves out stay as they were sent."""
    if not isinstance(answer, Mapping):
        raise RunError(
            f"{where}: it returned {show(answer)}; return the message, or None to drop it."
        )
    values = {}
    for key, value in answer.items():
        if key not in Messages._fields:
            advice = suggest(str(key), Messages._fields)
            raise RunError(f"{where}: a message has no {show(key)}; {advice}")
        try:
            values[key] = number(value)
        except ValueError:
            raise RunError(f"{where}: {key} = {show(value)} must be a finite number.") from None
    return values
