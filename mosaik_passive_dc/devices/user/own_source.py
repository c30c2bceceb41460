"""A user's own converter with its controller."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.devices.device import Device, DeviceError, Outputs
from mosaik_passive_dc.devices.limits import FREE
from mosaik_passive_dc.devices.user.calls import Arguments, CheckedCalls


class Source(abc.ABC):
    """A converter with its controller: x' = derivative(x, i_out, setpoint), v = voltage(x).

    The methods must depend on their arguments alone, since trial steps call them too.
    """

    #: The names of the entries of x. Each becomes an output and a column.
    states: Sequence[str] = ()

    @abc.abstractmethod
    def derivative(self, x: Floats, i_out: Any, setpoint: Any) -> ArrayLike:
        """x', while it gives `i_out` amperes to its bus."""

    @abc.abstractmethod
    def voltage(self, x: Floats) -> ArrayLike:
        """V: at its terminals."""

    @abc.abstractmethod
    def guess(self, setpoint: Any) -> ArrayLike:
        """A state near its operating point."""

    def jacobian(self, x: Floats, i_out: float, setpoint: float) -> ArrayLike | None:
        """Optional: ∂x'/∂x, with a row for each entry of x'. It is checked by differences."""
        return None


def _inputs(arguments: Arguments) -> dict[str, float]:
    return {"i_out": arguments[0]} if arguments else {}


class OwnSource(Device):
    """One `Source` as a device. Its filter current is its output current."""

    piecewise_affine = False

    def __init__(self, source: Source) -> None:
        self._calls, self._size = CheckedCalls(source, _inputs), len(source.states)
        self._has_jacobian = type(source).jacobian is not Source.jacobian
        self._jacobian_checked = False

    @property
    def states(self) -> Sequence[str]:
        return self._calls.states

    @property
    def attributes(self) -> Sequence[str]:
        return ("V[V]", "I_filter[A]", *self.states)

    def derivative(self, x: Floats, i_out: Floats, reference: Floats) -> Floats:
        setpoints = np.broadcast_to(reference, i_out.shape)[:, 0].tolist()
        calls = list(zip(x[..., 0].T.copy(), i_out[:, 0].tolist(), setpoints, strict=True))
        return self._calls.each("derivative", calls, (self._size,))[..., None]

    def voltage(self, x: Floats) -> Floats:
        return self._calls.each("voltage", [(each,) for each in x[..., 0].T.copy()], ())[..., None]

    def outputs(self, x: Floats, i_out: Floats, reference: Floats) -> Outputs:
        voltage = self.voltage(x)
        return Outputs(np.concatenate([[voltage, i_out], x]), voltage, np.full(i_out.shape, FREE))

    def guess(self, setpoint: Floats) -> Floats:
        return self._calls.each("guess", [(float(setpoint[0]),)], (self._size,))

    def refine_jacobian(
        self, J: Floats, doubt: Floats, x: Floats, i_out: Floats, setpoint: Floats
    ) -> None:
        """Take the user's entries where they agree. A wrong one would give a wrong verdict.

        At the first point it is refused. Later, as in a limit that it omits, it is passed over.
        """
        if not self._has_jacobian:
            return
        call = x[:, 0].copy(), float(i_out[0]), float(setpoint[0])
        given = self._calls.each("jacobian", [call], J.shape)[..., 0]
        agrees = np.abs(given - J) <= doubt
        if not self._jacobian_checked and not agrees.all():
            (row, column), states = np.argwhere(~agrees)[0], self.states
            raise DeviceError(
                0,
                f"jacobian gives ∂{states[row]}'/∂{states[column]} = {given[row, column]:.6g}"
                f"{self._calls.at(call)}, but derivative has the slope {J[row, column]:.6g} there; "
                "correct jacobian, or remove it",
            )
        J[agrees], self._jacobian_checked = given[agrees], True
