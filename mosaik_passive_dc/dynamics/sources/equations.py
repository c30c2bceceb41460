"""The interface for users' own converters, and the arithmetic that every such source needs."""

from __future__ import annotations

import abc
import traceback
import uuid
import weakref
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.control.frequency.impedance import Impedance
from mosaik_passive_dc.dynamics.exchange.messages import WAVE_RESISTANCE

#: A difference's backward step is shorter, or limits on both sides would pass for a straight line.
_BACK = 0.9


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


class SourceError(ArithmeticError):
    """A source's own code has failed. The message names the cause."""

    def __init__(self, position: int, cause: str) -> None:
        super().__init__(cause)
        self.position = position


def _place(error: Exception) -> str:
    """The last line that ran in the file of the user's method."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    lines = [frame.lineno for frame in frames if frame.filename == frames[0].filename]
    return f" in line {lines[-1]} of {frames[0].filename}" if lines else ""


class Slopes(NamedTuple):
    """The derivatives of x' by x and by i_out, and of the voltage by x, for each source."""

    J: Floats
    b: Floats
    C: Floats


class Equations:
    """A source, evaluated on arrays of shape (states, points, sources).

    This class calls a user's methods point by point and checks what they return.
    """

    _LIVING: ClassVar[weakref.WeakValueDictionary[str, Equations]] = weakref.WeakValueDictionary()

    def __init__(self, source: Source) -> None:
        self.source, self.size = source, len(source.states)
        #: A typical size of each state, for finite differences and for measuring convergence.
        self.scale: Floats = np.full((self.size, 1), 1e-3)
        self._checked = False
        self._token = uuid.uuid4().hex
        self._LIVING[self._token] = self

    def describe(self) -> dict[str, Any]:
        """Plain JSON values from which `revive` gets these equations."""
        return {"type": type(self).__name__, "token": self._token}

    @classmethod
    def revive(cls, model: dict[str, Any]) -> Equations | None:
        """Undo `describe`. Return None for an object that lives in another process."""
        for kind in cls.__subclasses__():
            if kind.__name__ == model["type"]:
                return kind.revive(model)
        return cls._LIVING.get(model["token"])

    def derivative(self, x: Floats, currents: Floats, setpoints: Floats) -> Floats:
        """x', for currents of shape (points, sources)."""
        pairs = zip(x[..., 0].T.copy(), currents[:, 0].tolist(), strict=True)
        setpoint = float(setpoints[0])
        return self._gather("derivative", [(*pair, setpoint) for pair in pairs], (self.size,))

    def voltage(self, x: Floats) -> Floats:
        """V, as (points, sources)."""
        return self._gather("voltage", [(each,) for each in x[..., 0].T.copy()], ())

    def guess(self, setpoints: Floats) -> Floats:
        """States near the operating points, as (states, sources)."""
        return self._gather("guess", [(float(setpoints[0]),)], (self.size,))[:, 0]

    def _gather(
        self, name: str, calls: Sequence[tuple[Any, ...]], shape: tuple[int, ...]
    ) -> Floats:
        values, method = np.empty((len(calls), *shape)), getattr(self.source, name)
        for k, arguments in enumerate(calls):
            try:
                answer = method(*arguments)
            except Exception as error:
                cause = f"{name} raised {error!r}{_place(error)}{self._at(arguments)}"
                raise SourceError(0, cause) from error
            try:
                value = np.asarray(answer).astype(float, casting="same_kind", copy=False)
            except (TypeError, ValueError):
                value = None
            if value is None or value.squeeze().shape != tuple(n for n in shape if n != 1):
                wanted = " by ".join(map(str, shape)) + " real numbers" if shape else "one number"
                found = f"{answer!r:.80}" if value is None else f"the shape {value.shape}"
                raise SourceError(
                    0,
                    f"{name} returned {found}, but must return {wanted} for the states "
                    f"{', '.join(self.source.states)}",
                )
            values[k] = value.reshape(shape)
        if not np.isfinite(values).all():
            k = int(np.isfinite(values).reshape(len(calls), -1).all(axis=1).argmin())
            raise SourceError(
                0, f"{name} returned NaN or infinity, {values[k].tolist()}{self._at(calls[k])}"
            )
        return np.moveaxis(values, 0, -1)[..., None]

    def _at(self, arguments: tuple[Any, ...]) -> str:
        if not isinstance(arguments[0], np.ndarray):
            return ""
        pairs = zip([*self.source.states, "i_out"], [*arguments[0], *arguments[1:2]], strict=False)
        return " at " + ", ".join(f"{name} = {value:.6g}" for name, value in pairs)

    def slopes(self, x: Floats, currents: Floats, setpoints: Floats) -> Slopes:
        """Central differences at states of shape (states, sources)."""
        size, point = self.size, np.vstack([x, currents])
        steps = 1e-6 * np.maximum(np.abs(point), np.vstack([self.scale + 0 * x, 1 + 0 * currents]))
        found, doubt, kinked = self._differences(point, steps, setpoints)
        # With high gains a step can reach a limit that is far away. Only a kink right here stays.
        for shrink in (30, 900, 27_000):
            if not kinked.any():
                break
            closer, less, still = self._differences(point, steps / shrink, setpoints)
            found, doubt = np.where(kinked & ~still, [closer, less], [found, doubt])
            kinked &= still
        found = found.transpose(2, 0, 1)
        if type(self.source).jacobian is not Source.jacobian:
            call = x[:, 0].copy(), float(currents[0]), float(setpoints[0])
            given, J = self._gather("jacobian", [call], (size, size))[..., 0, 0], found[0, :-1, :-1]
            self._adopt(given, J, np.abs(given - J) <= doubt[:-1, :-1, 0], call)
        return Slopes(found[:, :size, :size], found[:, :size, size], found[:, size, :size])

    def _differences(
        self, point: Floats, steps: Floats, setpoints: Floats
    ) -> tuple[Floats, Floats, Bools]:
        """The slopes of (x', v) by (x, i_out), as (rows, columns, sources), and how sure they are.

        The third result marks the columns in which the slopes on the two sides differ.
        """

        def at(shifts: Floats) -> Floats:
            x, currents = point[:-1, None] + shifts[:-1], point[-1] + shifts[-1]
            return np.concatenate([self.derivative(x, currents, setpoints), [self.voltage(x)]])

        count = len(point)
        shifts = np.eye(count, count + 1)[..., None] * steps[:, None]  # The last is the centre.
        try:
            values = at(np.concatenate([shifts, -_BACK * shifts[:, :-1]], axis=1))
        except SourceError:  # Such as the root of a state that is 0.
            values = at(shifts)
        centre = values[:, count, None]
        above = (values[:, :count] - centre) / steps
        behind = values[:, count + 1 :]
        below = (centre - behind) / (_BACK * steps) if behind.size else above
        slopes, gap = (_BACK * above + below) / (1 + _BACK), np.abs(above - below) / (1 + _BACK)
        terms = np.abs(centre) + (np.abs(slopes) * np.abs(point)).sum(axis=1, keepdims=True)
        blur = 1e-3 * np.abs(slopes) + 1e-14 * terms / steps
        return slopes, gap + blur + 1e-12, (gap > blur).any(axis=0)

    def _adopt(self, given: Floats, J: Floats, agrees: Bools, call: tuple[Any, ...]) -> None:
        """Put a user's Jacobian into J. A wrong entry would give a wrong verdict on stability.

        At the first point it is refused. Later, as in a limit that it omits, it is passed over.
        """
        if not self._checked and not agrees.all():
            (row, column), states = np.argwhere(~agrees)[0], self.source.states
            raise SourceError(
                0,
                f"jacobian gives ∂{states[row]}'/∂{states[column]} = {given[row, column]:.6g}"
                f"{self._at(call)}, but derivative has the slope {J[row, column]:.6g} there; "
                "correct jacobian, or remove it",
            )
        J[agrees], self._checked = given[agrees], True

    def impedance(self, slopes: Slopes, k: int) -> Impedance | None:
        """The k-th source's small-signal model."""
        return Impedance.without_loop(slopes.J[k], -slopes.b[k], slopes.C[k])

    def delivering(self) -> Any:
        """Whether each source can give power."""
        return True

    def most_currents(self, voltages: Floats) -> Floats:
        """A: what each gives at its max_current. A user's limits are not known."""
        return np.full(len(voltages), np.inf)

    def rest(self, waves: Floats, setpoints: Floats, x: Floats) -> tuple[Floats, Slopes, Floats]:
        """Find the equilibria at these waves. Return them, their slopes, and dv/d(wave).

        This is Newton's method for as long as its linearisation holds. Where it does not, as at a
        kink, the steps turn into implicit steps in time, which follow the source to its rest.
        """

        def loaded(x: Floats) -> tuple[Floats, Floats]:
            currents = (self.voltage(x[:, None]) - waves) / WAVE_RESISTANCE
            return self.derivative(x[:, None], currents, setpoints)[:, 0], currents[0]

        (drift, currents), damping = loaded(x), np.zeros(len(waves))
        for _ in range(400):
            slopes = self.slopes(x, currents, setpoints)
            closed = slopes.J + slopes.b[:, :, None] * slopes.C[:, None] / WAVE_RESISTANCE
            scale = np.maximum(np.abs(x), self.scale)
            fastest = np.abs(closed * scale.T[:, None] / scale.T[:, :, None]).max(axis=(1, 2))
            diagonal = np.abs(closed.diagonal(axis1=1, axis2=2)).max(axis=1)
            least = 1e-12 * np.minimum(fastest, diagonal + 1e-3 * fastest) + 1e-30
            rate = np.maximum(damping, least)
            inverse = np.linalg.inv(rate[:, None, None] * np.eye(self.size) - closed)
            step = np.einsum("kab,bk->ak", inverse, drift)
            length = np.abs(step / scale).max(axis=0)
            done = (length < 1e-9) & (damping == 0)
            if done.all():
                gain = np.einsum("ka,kab,kb->k", slopes.C, inverse, -slopes.b) / WAVE_RESISTANCE
                return x + step, slopes, gain
            try:
                ahead, ahead_currents = loaded(x + step)
                miss = np.einsum("kab,bk->ak", inverse, ahead - rate * step)
                good = np.abs(miss / scale).max(axis=0) <= 0.5 * length + 1e-10
                good &= length < 1e3
            except SourceError:
                ahead, ahead_currents, good = drift, currents, np.zeros(len(waves), dtype=bool)
            x, drift = np.where(good, x + step, x), np.where(good, ahead, drift)
            currents = np.where(good, ahead_currents, currents)
            eased = np.where((damping > 1e4 * least) & (length > 1e-6), damping / 3, 0.0)
            damping = np.where(good, eased, np.maximum(4 * damping, 1e8 * least))
        k = int(done.argmin())
        # The culprit is the state whose drift the others can do least about.
        restless = np.abs(drift[:, k]) / (np.abs(closed[k]) @ scale[:, k] + 1e-30)
        state = self.source.states[int(restless.argmax())]
        raise SourceError(
            k,
            f"no operating point was found, as {state} does not come to rest; improve guess, or "
            "give each integrator a feedback that stops it",
        )
