"""Steps nonlinear sources: each sends its port linearised, and improves it on the answer."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.collocation import (
    BLOCKS,
    RATES,
    SLOPE,
    STAGES,
)
from mosaik_passive_dc.dynamics.exchange.messages import (
    CURRENT,
    WAVE_RESISTANCE,
    Drive,
    Packed,
    Port,
    StepPort,
    Terminals,
    pack,
    unpack,
)
from mosaik_passive_dc.dynamics.sources.bank import Bank, Unit
from mosaik_passive_dc.dynamics.sources.equations import Equations, SourceError
from mosaik_passive_dc.errors import InputError, RunError

#: The stage equations count as solved when a correction is this part of the voltage level.
_SOLVED = 1e-8
#: A larger one is left to the network: a source at its limit cannot find its voltage by itself.
_NEAR = 0.02


class _Resolvent(NamedTuple):
    """For one step length and each source. States are listed stage after stage."""

    #: From a residual to the correction of the states.
    inverse: Floats
    #: From the output currents to the states.
    response: Floats
    Z: Packed
    watched_Z: Packed


class _Stages(NamedTuple):
    """A step's states, as (sources, stages, states), if the output currents were 0."""

    unloaded: Floats
    #: V: the change of the voltage then.
    e: Floats
    resolvent: _Resolvent


class LinearisedBank(Bank):
    """Sources that are given by their equations.

    Together with the network this is a simplified Newton iteration, with one exchange a round.
    """

    def __init__(
        self, units: Sequence[Unit], clock: Clock, equations: Equations, unlimited: Equations
    ) -> None:
        """`unlimited` are the equations under the sources' own laws, with no limit acting."""
        super().__init__(units, clock, equations.size)
        self._equations, self.unlimited = equations, unlimited
        #: By their ends: the steps under way, and first guesses from the network's equilibrium.
        self._steps: dict[int, _Stages] = {}
        self._aimed: dict[int, _Stages] = {}
        self._stale, self._rounds = True, 0
        #: V: the voltages as the network has them.
        self._voltage: Floats = np.zeros(len(units))
        with self._blaming():
            guess = unlimited.guess(self.setpoints)
            self._level = np.maximum(np.abs(unlimited.voltage(guess[:, None])[0]), self.setpoints)
            self._level[self._level == 0] = 1.0
            self.slopes = unlimited.slopes(guess, self._current, self.setpoints)
        #: V for one unit of each state: the most that it can do to the voltage.
        self._weights = self._influence()
        felt = self._weights > 1e-9
        sizes = np.where(felt, 1e-2 * self._level[:, None] / (self._weights + ~felt), 1e-3)
        equations.scale = unlimited.scale = sizes.T
        watch = np.zeros((len(units), self._watched().shape[1], 4))
        watch[..., 2:] = -np.inf, np.inf
        watch[:, -equations.size :, 0] = np.where(felt, self._weights, CURRENT)
        watch[:, : -equations.size, 0] = (CURRENT, 0.0)[: watch.shape[1] - equations.size]
        self._watch = pack(watch)

    def _resting(self) -> Equations:
        """The equations that say where the sources come to rest."""
        return self._equations

    def _watched(self) -> Floats:
        """For each source, rows that give the watched signals from (state, 1)."""
        size = self._equations.size
        return np.broadcast_to(np.eye(size, size + 1), (len(self.units), size, size + 1))

    def _influence(self) -> Floats:
        J, _, C = self.slopes
        fastest = np.abs(np.linalg.eigvals(J)).max(axis=1)[:, None] + 1e-9
        # On this ray no pole of a stable source is near, and one of an unstable one seldom.
        s = (fastest * np.logspace(-4, 1, 11) * np.exp(0.9j))[..., None, None]
        seen = C[:, None, None] @ np.linalg.inv(np.eye(J.shape[1]) - J[:, None] / s)
        influence: Floats = np.abs(seen[:, :, 0]).max(axis=1)
        return influence

    @contextlib.contextmanager
    def _blaming(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except SourceError as error:
            kind = RunError if self._now else InputError
            where = f"{self.names[error.position]}, at t = {self._clock.seconds(self._now):g} s"
            raise kind(f"{where}: {error}.") from error.__cause__

    def terminals(self) -> Terminals:
        """What the network may know of the sources as they are set now."""
        resting = self._resting()
        with self._blaming():
            levels = resting.voltage(resting.guess(self.setpoints)[:, None])
        return {
            "settings": pack(self._settings()),
            "levels": pack(np.maximum(levels, self.setpoints)),
            "passive": False,
            "model": resting.describe(),
        }

    def _elastances(self) -> Floats:
        J, b, C = self.slopes
        reach = np.linalg.solve(0.731e3 * np.eye(J.shape[1]) - J, b[..., None])[..., 0]
        for k in np.flatnonzero(np.vecdot(C, reach) == 0).tolist():
            raise InputError(
                f"{self.names[k]}, at t = 0 s: its voltage does not depend on i_out, so it cannot "
                "share a bus; make the voltage of its output capacitor a state."
            )
        elastances: Floats = np.maximum(-np.vecdot(C, b), 1e-6)
        return elastances

    def _rest(self, waves: Floats) -> Floats:
        resting = self._resting()
        with self._blaming():
            return resting.rest(waves, self.setpoints, resting.guess(self.setpoints))[0].T

    def _charge(self, voltages: Floats) -> None:
        self._voltage, C = voltages, self.slopes.C
        with self._blaming():
            for _ in range(20):
                misses = voltages - self._equations.voltage(self._state.T[:, None])[0]
                if np.abs(misses).max() < 1e-13 * self._level.max():
                    break
                self._state += C * (misses / np.vecdot(C, C))[:, None]

    def _stages(self, end: int) -> Floats:
        return self._solution(self._steps[end], self._currents)

    @staticmethod
    def _solution(step: _Stages, currents: Floats) -> Floats:
        return step.unloaded + _apply(step.resolvent.response, currents)

    def follow(self, tick: int, drive: Drive) -> bool:
        """Move to `tick` with the network's currents. Return whether it is a step boundary."""
        planned = max(self._steps, default=0)
        with self._blaming():
            at_boundary = super().follow(tick, drive)
        if at_boundary and tick:
            step = self._steps[tick]
            moved = self._state - step.unloaded[:, -1]
            self._voltage = self._voltage + step.e[:, -1] + np.vecdot(self.slopes.C, moved)
            self._stale |= tick < planned or self._rounds != 1
        return at_boundary

    def _read(self, states: Floats, currents: Floats) -> Floats:
        x = states.transpose(2, 1, 0)
        with self._blaming():
            voltages = self._equations.voltage(x)
        return np.concatenate([[voltages.T, currents], x.swapaxes(1, 2)])

    def _begin_port(self, drive: Drive) -> Port:
        if self._ahead is None:
            self._steps, self._aimed, self._rounds = {}, {}, 0
            with self._blaming():
                self._prepare_step()
                if "toward" in drive:
                    self._aim(unpack(drive["toward"]), drive["end"])
        else:
            self._rounds += 1
        return {"watch": self._watch, "provisional": True}

    def _prepare_step(self) -> None:
        self._charge(self._voltage)  # A curved voltage misses the network's by a little.
        x = self._state.T
        self._drift = self._equations.derivative(x[:, None], self._current[None], self._driving)
        if self._stale or self._disturbance:
            self._linearise(x, self._current)

    def _releases_on_time(self) -> bool:
        return not self._aimed

    def _aim(self, waves: Floats, end: int) -> None:
        """Begin the step to `end` with all its stages at rest at these waves."""
        rest = self._rest(waves)
        voltages = self._equations.voltage(rest.T[:, None])[0]
        currents, changes = (voltages - waves) / WAVE_RESISTANCE, (rest - self._state)[:, None]
        self._linearise(rest.T, currents)
        changes, at_stages = (
            changes.repeat(STAGES, axis=1),
            currents[:, None].repeat(STAGES, axis=1),
        )
        seconds, rise = self._clock.seconds(end - self._origin), (voltages - self._voltage)[:, None]
        self._aimed = {end: self._loaded(seconds, changes, at_stages, 0 * changes, rise)}

    def _linearise(self, x: Floats, currents: Floats) -> None:
        self.slopes, self._stale = self._equations.slopes(x, currents, self._driving), False
        self._resolvent = functools.lru_cache(maxsize=16)(self._resolve)
        self._version += 1

    def _resolve(self, seconds: float) -> _Resolvent:
        J, b, C = self.slopes
        inverse = np.linalg.inv(RATES[:, None, None] / seconds * np.eye(J.shape[1]) - J[:, None])
        response = (inverse @ b[:, None, :, None])[..., 0]
        rows = np.concatenate([C[:, None], self._watched()[..., :-1]], axis=1)
        Z = np.ascontiguousarray(-rows @ response.swapaxes(1, 2)).view(float)
        count, size = b.shape
        blocks = np.tensordot(inverse, BLOCKS, (1, 0)).real.transpose(0, 3, 1, 4, 2)
        by_current = np.tensordot(response, BLOCKS, (1, 0)).real.swapaxes(1, 2)
        return _Resolvent(
            blocks.reshape(count, STAGES * size, -1),
            by_current.reshape(count, STAGES * size, -1),
            pack(Z[:, 0]),
            pack(Z[:, 1:]),
        )

    def _step_port(self, end: int) -> StepPort:
        with np.errstate(all="ignore"):
            if end not in self._steps:
                step = self._aimed.get(end) or self._first_guess(end)
            else:
                try:
                    step = self._improve(end)
                except (SourceError, np.linalg.LinAlgError):  # The network then refuses the step.
                    step = self._steps[end]._replace(e=np.full_like(self._currents, np.nan))
        self._steps[end] = step
        rows = self._watched()
        states = np.concatenate([self._state[:, None], step.unloaded], axis=1)
        return {
            "e": pack(step.e),
            "Z": step.resolvent.Z,
            "watched_e": pack(rows[..., :-1] @ states.swapaxes(1, 2) + rows[..., -1:]),
            "watched_Z": step.resolvent.watched_Z,
        }

    def _first_guess(self, end: int) -> _Stages:
        """Linearised at the start of the step, and solved further if the step is not short."""
        seconds = self._clock.seconds(end - self._origin)
        currents = np.repeat(self._current[:, None], STAGES, axis=1)
        changes = np.zeros((len(currents), STAGES, self._equations.size))
        drift = np.broadcast_to(self._drift.transpose(2, 1, 0), changes.shape)
        correction = self._correction(seconds, changes, drift)
        step = self._loaded(seconds, changes, currents, correction, 0 * currents)
        coarse = end == self._origin + 1 and np.abs(self.slopes.J).max() * seconds > 0.1
        if coarse and self._size_of(correction).max() < _NEAR:
            # The network cannot refuse this step, so it gets no second round.
            with contextlib.suppress(SourceError):
                step = self._iterate(seconds, step, currents)
        return step

    def _improve(self, end: int) -> _Stages:
        step = self._steps[end]
        if self._rounds > 1:  # The frozen slopes converge slowly here.
            self._linearise(self._solution(step, self._currents)[:, -2].T, self._currents[:, -2])
        return self._iterate(self._clock.seconds(end - self._origin), step, self._currents)

    def _iterate(self, seconds: float, step: _Stages, currents: Floats) -> _Stages:
        """Solve the stage equations for these currents, as far as they decide the states."""
        changes = self._solution(step, currents) - self._state[:, None]
        previous = np.full(len(changes), np.inf)
        for last in (False, False, False, True):
            x = (self._state[:, None] + changes).transpose(2, 1, 0)
            drift = self._equations.derivative(x, currents.T, self._driving).transpose(2, 1, 0)
            correction = self._correction(seconds, changes, drift)
            size = self._size_of(correction)
            # Across a kink, a correction can undo the one before, which would pass for convergence.
            gaining = size < previous / 2
            correction *= gaining[:, None, None]
            onward = gaining & (size > _SOLVED) & (size < _NEAR)
            if last or not onward.any():
                break
            changes = changes + correction * onward[:, None, None]
            previous = np.where(onward, size, previous)
        rise = self._equations.voltage(x).T - self._voltage[:, None]
        return self._loaded(seconds, changes, currents, correction, rise)

    def _size_of(self, correction: Floats) -> Floats:
        size: Floats = np.abs(correction * self._weights[:, None]).max(axis=(1, 2)) / self._level
        return size

    def _correction(self, seconds: float, changes: Floats, drift: Floats) -> Floats:
        """One Newton step from these changes of state, at which x' is `drift`."""
        residual = drift - changes.swapaxes(1, 2).dot(SLOPE).swapaxes(1, 2) / seconds
        return _apply(self._resolvent(seconds).inverse, residual)

    def _loaded(
        self, seconds: float, changes: Floats, currents: Floats, correction: Floats, rise: Floats
    ) -> _Stages:
        """The step through the corrected changes at these currents. `rise` is the uncorrected."""
        resolvent = self._resolvent(seconds)
        move = correction - _apply(resolvent.response, currents)
        e = rise + np.vecdot(move, self.slopes.C[:, None])
        return _Stages(self._state[:, None] + changes + move, e, resolvent)


def _apply(matrices: Floats, values: Floats) -> Floats:
    """Multiply each source's values, stage after stage, by its matrix."""
    product: Floats = matrices @ values.reshape(len(values), -1, 1)
    return product.reshape(len(values), STAGES, -1)


class CustomBank(LinearisedBank):
    """A user's own source. Its filter current is its output current."""

    def __init__(self, unit: Unit, clock: Clock, equations: Equations) -> None:
        self.attributes = ("V[V]", "I_filter[A]", *equations.source.states)
        super().__init__([unit], clock, equations, equations)
