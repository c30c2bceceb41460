"""The boost converter, under the law of the buck that it equals at zero current.

    l i' = E − r i − m v        c v' = m i − g v − i_out        m = (E − m₀ (u − v)) / v in 0..1

With m₀ i as the first state, the first equation is that buck's own. So the law, the delay, the
current limiter and the anti-windup are the buck's too, and only m is new.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mosaik_passive_dc.arrays import Floats, Ints
from mosaik_passive_dc.control.equations import current_ratio
from mosaik_passive_dc.control.frequency.impedance import DELAY_IN_PERIODS, Impedance
from mosaik_passive_dc.devices import delay as pade
from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.collocation import NODES
from mosaik_passive_dc.dynamics.exchange.messages import (
    WAVE_RESISTANCE,
    Drive,
    Port,
    Start,
    pack,
    unpack,
)
from mosaik_passive_dc.dynamics.sources.bank import FILTER_CURRENT, Bank, Unit
from mosaik_passive_dc.dynamics.sources.equations import Equations, Slopes, Source, SourceError
from mosaik_passive_dc.dynamics.sources.limits import side_of
from mosaik_passive_dc.dynamics.sources.linearised import LinearisedBank
from mosaik_passive_dc.dynamics.sources.loop import LIMIT, OUTPUT, SETPOINT, Loop


@dataclass(frozen=True, eq=False)
class Boosts(Source):
    """Many boosts. Every array, and every argument, has the converters on its last axis."""

    #: From (state, setpoint, 1, i_out) to the buck's x' without u, the command and the base.
    rows: Floats
    drive: Floats
    unwinding: Floats
    #: E, m₀, 1/c, and the sampling period: 0 if continuous, and NaN under an external controller.
    supply: Floats
    ratio: Floats
    elastance: Floats
    period: Floats
    #: V: the current limits, above the limiter's base.
    high: Floats
    low: Floats
    #: 1 where an empty battery has cut itself off, so that no diode conducts either.
    cut: Floats

    @property
    def states(self) -> Sequence[str]:  # type: ignore[override]
        """The names of the states."""
        return ("i", "v", "the integrator", "the delay", "the delay")[: len(self.drive)]

    @property
    def circuit(self) -> tuple[Floats, Floats, Floats]:
        """The buck's r and g, and its limiter's stiffness in Ω."""
        r = self.rows[0, 0] / self.rows[0, 1]
        return r, -self.rows[1, 1] / self.elastance, r - self.rows[-1, 0]

    def modulate(self, x: Floats, i_out: Floats, setpoint: Floats) -> tuple[Floats, Floats, Floats]:
        """Return `rows` applied, the u that acts, and m."""
        column = np.concatenate([x, np.broadcast_arrays(setpoint, 1.0, i_out)])
        linear = np.einsum("abk,bpk->apk", self.rows, column)
        command, base, v = linear[-2], linear[-1], x[1]
        wanted = np.minimum(np.maximum(command, base + self.low), base + self.high)
        m = np.clip((self.supply - self.ratio * (wanted - v)) / np.maximum(v, 1e-9), 0.0, 1.0)
        u = v + (self.supply - m * v) / self.ratio
        return linear, np.where(self.cut, np.minimum(u, wanted), u), m

    def derivative(self, x: Floats, i_out: Floats, setpoint: Floats) -> Floats:
        """x'."""
        linear, u, m = self.modulate(x, i_out, setpoint)
        slope: Floats = linear[:-2] + self.drive[:, None] * u
        slope += self.unwinding[:, None] * (u - linear[-2])
        slope[1] += self.elastance * (m / self.ratio - 1) * x[0]
        return slope

    def voltage(self, x: Floats) -> Floats:
        """V."""
        voltage: Floats = x[1]
        return voltage

    def guess(self, setpoint: Floats) -> Floats:
        """At rest with no load."""
        return self.at_rest(setpoint, setpoint)

    def at_rest(self, wave: Floats, setpoint: Floats) -> Floats:
        """The states at these points of the DC characteristics, from the balance of power."""
        rows, ratio, supply = self.rows, self.ratio, self.supply / self.ratio
        (r, g, stiffness), z, ohms = self.circuit, rows[2, OUTPUT], WAVE_RESISTANCE
        v, spread = (ohms * setpoint + z * wave) / (ohms + z), 1 + g * ohms
        power = v * (spread * v - wave) / ohms
        free = 2 * power / (supply + np.sqrt(np.maximum(supply**2 - 4 * r * power, 0)))
        i = np.clip(free, self.low / stiffness, self.high / stiffness)
        root = np.sqrt(np.maximum(wave**2 + 4 * spread * ohms * (supply - r * i) * i, 0))
        v = np.where(i == free, v, (wave + root) / (2 * spread))
        by_diode = (ohms * self.supply + r * ratio**2 * wave) / (ohms + r * ratio**2 * spread)
        conducts = (v < by_diode) & (self.cut == 0)
        v = np.where(conducts, by_diode, v)
        i, output = np.where(conducts, ratio * (spread * v - wave) / ohms, i), (v - wave) / ohms
        command = v + r * i + (v - setpoint + z * output) / self.unwinding[2]
        # The law is the command itself or, with a delay, what drives the delay's last state.
        sampled, x = self.period > 0, np.zeros(self.drive.shape)
        law = np.where(sampled, rows[-3] * pade.SECOND * self.period, rows[-2])
        known = law[0] * i + law[1] * v + law[SETPOINT] * setpoint + law[OUTPUT] * output
        x[:3] = i, v, (command - known) / law[2]
        if len(x) > 3:
            x[3] = command * sampled
            x[4] = (pade.FIRST - pade.ZERO) / pade.SECOND * x[3]
        return x


class BoostEquations(Equations):
    """Evaluates all boosts at once."""

    source: Boosts

    def describe(self) -> dict[str, Any]:
        """Plain JSON values from which `revive` gets these equations."""
        arrays = {**vars(self.source), "scale": self.scale}
        packed = {key: [pack(array), array.shape] for key, array in arrays.items()}
        return {"type": type(self).__name__, "arrays": packed}

    @classmethod
    def revive(cls, model: dict[str, Any]) -> Equations:
        """Undo `describe`."""
        arrays = {
            key: unpack(data).reshape(shape) for key, (data, shape) in model["arrays"].items()
        }
        scale = arrays.pop("scale")
        equations = cls(Boosts(**arrays))
        equations.scale = scale
        return equations

    def derivative(self, x: Floats, currents: Floats, setpoints: Floats) -> Floats:
        """x', for currents of shape (points, sources)."""
        slope = self.source.derivative(x, currents, setpoints)
        if not np.isfinite(slope).all():
            raise SourceError(int(np.isfinite(slope).all(axis=(0, 1)).argmin()), "it diverges")
        return slope

    def voltage(self, x: Floats) -> Floats:
        """V, as (points, sources)."""
        return self.source.voltage(x)

    def guess(self, setpoints: Floats) -> Floats:
        """States near the operating points, as (states, sources)."""
        return self.source.guess(setpoints)

    def rest(self, waves: Floats, setpoints: Floats, x: Floats) -> tuple[Floats, Slopes, Floats]:
        """Find the equilibria at these waves. Return them, their slopes, and dv/d(wave)."""
        return super().rest(waves, setpoints, self.source.at_rest(waves, setpoints))

    def delivering(self) -> Any:
        """Whether each can give power. Even a disabled one does, through its diode."""
        return self.source.cut == 0

    def most_currents(self, voltages: Floats) -> Floats:
        """A: what each gives at these voltages when it is at its max_current."""
        boosts = self.source
        r, g, stiffness = boosts.circuit
        held = boosts.high / stiffness
        power = held * np.maximum(boosts.supply / boosts.ratio - r * held, 1e-9)
        most: Floats = power / voltages - g * voltages
        return most

    def impedance(self, slopes: Slopes, k: int) -> Impedance | None:
        """The k-th boost's small-signal model, with the exact delay in place of its two states."""
        J, b, C, period = slopes.J[k], slopes.b[k], slopes.C[k], self.source.period[k]
        if np.isnan(period):
            return None
        if not period:
            return Impedance.without_loop(J[:3, :3], -b[:3], C[:3])
        gains, feed = J[4, :3] * pade.SECOND * period, b[4] * pade.SECOND * period
        return Impedance(J[:3, :3], -b[:3], C[:3], J[:3, 3], gains, feed, DELAY_IN_PERIODS * period)


class BoostBank(LinearisedBank):
    """Boosts, whose `U[V]` is the mean voltage m v at their switches."""

    def __init__(self, units: Sequence[Unit], clock: Clock) -> None:
        converters = [unit.converter for unit in units if unit.converter]
        self._supply = np.array([each.source_voltage for each in converters], dtype=float)
        self._ratio = np.array([current_ratio(each) for each in converters])
        self._size = max(unit.loop.size for unit in units if unit.loop)
        self.units = units
        self._assemble()
        super().__init__(units, clock, BoostEquations(self._running), BoostEquations(self._at_rest))

    def _assemble(self) -> None:
        loops = [unit.loop.padded(self._size) for unit in self.units if unit.loop]
        self._stiffness = np.array([loop.stiffness for loop in loops]) * self._ratio
        self._at_rest = self._boosts([loop.stand_in or loop for loop in loops])
        self._running = self._boosts(loops)
        for k, loop in enumerate(loops):
            if loop.stand_in:  # The command from outside is m v.
                command = self._running.rows[-2, :, k]
                command[[1, SETPOINT, LIMIT]] = (
                    1,
                    -1 / self._ratio[k],
                    self._supply[k] / self._ratio[k],
                )

    def _boosts(self, loops: Sequence[Loop]) -> Boosts:
        def stacked(rows: Sequence[Any]) -> Floats:
            return np.moveaxis(np.array(rows, dtype=float), 0, -1).copy()

        periods = [
            np.nan if unit.external else 1 / (loop.design.sample_rate or np.inf)
            for unit, loop in zip(self.units, loops, strict=True)
        ]
        far = np.full(len(loops), np.inf)
        return Boosts(
            stacked([[*loop.plant, loop.command, loop.base] for loop in loops]),
            stacked([loop.drive for loop in loops]),
            stacked([loop.unwinding for loop in loops]),
            self._supply,
            self._ratio,
            stacked([loop.plant[1, 0] for loop in loops]),
            stacked(periods),
            far,
            -far,
            np.zeros(len(loops)),
        )

    def _within_limits(self, boosts: Boosts) -> Boosts:
        limits = self.limits
        high, low = self._stiffness * limits.high, self._stiffness * limits.low
        return dataclasses.replace(boosts, high=high, low=low, cut=limits.empty.astype(float))

    def _resting(self) -> Equations:
        resting = BoostEquations(self._within_limits(self._at_rest))
        resting.scale = self._equations.scale
        return resting

    def _watched(self) -> Floats:
        supply = np.zeros((len(self.units), 2, self._size + 1))
        supply[:, 0, 0], supply[:, 1, -1] = 1 / self._ratio, self._supply
        return np.concatenate([supply, super()._watched()], axis=1)

    def _supplied(self, readings: Floats) -> Floats:
        power: Floats = self._supply[:, None] * readings[FILTER_CURRENT]
        return power

    def _retuned(self, k: int, previous: Loop) -> None:
        self._assemble()

    def start(self, start: Start) -> Floats:
        """Set and return the states at time 0, after the `initial_*` values."""
        self._equations.source = self._within_limits(self._running)
        self._driving = np.where(np.isnan(self._running.period), self._supply, self._driving)
        return super().start(start)

    def _rest(self, waves: Floats) -> Floats:
        states = super()._rest(waves)
        x, resting = states.T[:, None], self._within_limits(self._at_rest)
        held = resting.modulate(x, x[1] - waves, self.setpoints)[2][0] * states[:, 1]
        self._driving = np.where(np.isnan(resting.period), held, self._driving)
        return states

    def _apply_initial_values(self, current_scale: Floats | None = None) -> None:
        Bank._apply_initial_values(self, self._ratio)

    def _read(self, states: Floats, currents: Floats) -> Floats:
        x, boosts = states.transpose(2, 1, 0), self._equations.source
        assert isinstance(boosts, Boosts)
        linear, _, m = boosts.modulate(x, currents.T, self._driving)
        command, base = linear[-2:]
        top = x[1] + self._supply / self._ratio
        bottom = np.where(boosts.cut, -np.inf, top - np.maximum(x[1], 0) / self._ratio)
        self._sides: Ints = side_of(command, base + boosts.high, base + boosts.low, top, bottom)
        return np.array([x[1], x[0] / self._ratio, m * x[1]]).swapaxes(1, 2)

    def follow(self, tick: int, drive: Drive) -> bool:
        """Move to `tick` with the network's currents. Return whether it is a step boundary."""
        origin = self._origin
        at_boundary = super().follow(tick, drive)
        # Error control puts short steps around a kink, so the stages show where a limit starts.
        if at_boundary and (self._sides.any() or self.limits.holding):
            for node, side in zip([0.0, *NODES[:-1].tolist()], self._sides, strict=True):
                self.limits.enter(side, self._clock.seconds(origin + node * (tick - origin)))
        return at_boundary

    def _begin_port(self, drive: Drive) -> Port:
        if self._disturbance:
            self._equations.source = self._within_limits(self._running)
        return super()._begin_port(drive)
