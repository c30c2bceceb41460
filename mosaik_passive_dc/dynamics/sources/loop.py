"""A DGU under a linear law, as matrices that act on its column (state, setpoint, limit, i_out)."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.design import Design
from mosaik_passive_dc.control.frequency.impedance import DELAY_IN_PERIODS, Impedance
from mosaik_passive_dc.devices import delay as pade
from mosaik_passive_dc.dynamics.exchange.messages import WAVE_RESISTANCE, Branch
from mosaik_passive_dc.dynamics.sources.limits import BOTTOM, FREE, HIGH, LOW, TOP

SETPOINT, LIMIT, OUTPUT = -3, -2, -1


@dataclass(frozen=True, eq=False)
class Regime:
    """x' = matrix · column, while no limit starts or ends."""

    matrix: Floats
    #: Rows: the voltage, the filter current, the applied u, the law's command, the limiter's
    #: base, and the command's excess over that base.
    signals: Floats

    @functools.cached_property
    def rest(self) -> Floats:
        """From (wave, setpoint, limit) to the column at equilibrium."""
        size = len(self.matrix)
        system = np.vstack([self.matrix, self.signals[0], np.eye(2, size + 3, size)])
        system[size, OUTPUT] = -WAVE_RESISTANCE
        return np.linalg.solve(system, np.eye(size + 3, 3, -size))


@dataclass(frozen=True, eq=False)
class Loop:
    """x' = plant · column + drive·u + unwinding·(u − command), with u the command after limits.

    Anti-windup is by back-calculation: the integrator pulls the command towards u at the filter's
    resonant frequency. The equations stay continuous, so there is no sliding mode.
    """

    design: Design
    plant: Floats
    drive: Floats
    unwinding: Floats
    voltage: Floats
    current: Floats
    command: Floats
    #: To hold the current at I, the limiter applies u = base + stiffness·I.
    base: Floats
    #: Ω: l ω_c. It is 0 for a node that has no filter current to limit.
    stiffness: float
    #: The loop that this one comes to rest like, if its own law is not known.
    stand_in: Loop | None = None

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.plant)

    def delayed(self, period: float) -> Loop:
        """With the command of a controller that samples at this period, in two more states."""
        loop, first = self.padded(self.size + 2), self.size
        plant, late = loop.plant.copy(), np.eye(1, loop.size + 3, first)[0]
        plant[first] = (pade.ZERO * loop.command - pade.FIRST * late) / (pade.SECOND * period)
        plant[first, first + 1] = 1 / period
        plant[first + 1] = (loop.command - late) / (pade.SECOND * period)
        return dataclasses.replace(loop, plant=plant, command=late)

    def opened(self) -> Loop:
        """With the command from outside, in the setpoint's place, and no integrator."""
        plant = self.plant.copy()
        plant[2] = -np.eye(1, self.size + 3, 2)[0]
        command = np.eye(self.size + 3)[SETPOINT]
        return dataclasses.replace(
            self, plant=plant, command=command, unwinding=0 * self.unwinding, stand_in=self
        )

    @functools.lru_cache(maxsize=4096)  # noqa: B019  Loops are shared and long-lived anyway.
    def padded(self, size: int) -> Loop:
        """With idle states up to this size, so that unlike loops fit into one array."""
        if size == self.size:
            return self
        at, more = [self.size] * (size - self.size), range(self.size, size)
        plant = np.insert(np.insert(self.plant, at, 0.0, axis=0), at, 0.0, axis=1)
        plant[more, more] = -1.0
        rows = ("drive", "unwinding", "voltage", "current", "command", "base")
        return dataclasses.replace(
            self,
            plant=plant,
            stand_in=self.stand_in and self.stand_in.padded(size),
            **{key: np.insert(getattr(self, key), at, 0.0) for key in rows},  # type: ignore[arg-type]
        )

    @functools.cached_property
    def regimes(self) -> tuple[Regime, ...]:
        """The regime for each side of the limits."""
        limit = np.eye(self.size + 3)[LIMIT]

        def applying(u: Floats) -> Regime:
            matrix = self.plant + np.outer(self.drive, u)
            matrix += np.outer(self.unwinding, u - self.command)
            signals = (self.voltage, self.current, u, self.command, self.base)
            return Regime(matrix, np.array([*signals, self.command - self.base]))

        free = applying(self.command)
        if not self.stiffness:
            return (free,) * 5
        by_current, by_voltage = applying(self.base + self.stiffness * limit), applying(limit)
        sides = {FREE: free, HIGH: by_current, LOW: by_current, TOP: by_voltage, BOTTOM: by_voltage}
        return tuple(sides[side] for side in range(5))

    @functools.cached_property
    def branches(self) -> list[Branch]:
        """The pieces of the DC characteristic, by side."""
        if self.stand_in:
            return [{**branch, "impedance": None} for branch in self.stand_in.branches]
        found: dict[Regime, Branch] = {}
        for regime in dict.fromkeys(self.regimes):
            line = self.voltage @ regime.rest
            # Exact values let the network see stiff sources on one bus, and floating islands.
            line = np.where(np.abs(line - line.round()) < 1e-12, line.round(), line)
            found[regime] = {"line": line.tolist(), "impedance": self._impedance(regime).to_dict()}
        return [found[regime] for regime in self.regimes]

    def _impedance(self, regime: Regime) -> Impedance:
        if regime is not self.regimes[FREE]:  # The limits act on the filter alone.
            filter_ = regime.matrix[:2]
            return Impedance.without_loop(filter_[:, :2], -filter_[:, OUTPUT], self.voltage[:2])
        design, size = self.design, len(self.design.node.A)
        return Impedance(
            self.plant[:size, :size],
            -self.plant[:size, OUTPUT],
            self.voltage[:size],
            self.drive[:size],
            design.gains[0],
            design.feedforward[1],
            DELAY_IN_PERIODS / design.sample_rate if design.sample_rate else 0.0,
        )

    def take_over(self, previous: Loop, state: Floats) -> Floats:
        """The state after a bumpless change of gains: the integrators move so that u does not."""
        node, gains = self.design.node, self.design.gains
        integrators = np.diag(~(node.A.any(axis=0) | node.C.any(axis=0))).astype(float)
        moved, size = state.copy(), len(node.A)
        gap = (previous.design.gains - gains) @ state[:size]
        moved[:size] += integrators @ np.linalg.pinv(gains @ integrators) @ gap
        return moved


@functools.lru_cache(maxsize=4096)
def node_loop(design: Design, reference: tuple[float, ...]) -> Loop:
    """A node whose x' gets `reference`·setpoint. Its first input counts as u."""
    node, gains = design.node, design.gains
    size = len(node.A)
    closed = node.A + node.Bu[:, 1:] @ gains[1:]
    by_setpoint, by_output = design.feedforward
    nothing = np.zeros(size + 3)
    return Loop(
        design,
        plant=np.column_stack([closed, reference, np.zeros(size), -node.B]),
        drive=node.Bu[:, 0],
        unwinding=np.zeros(size),
        voltage=np.append(node.C[0], np.zeros(3)),
        current=nothing,
        command=np.append(gains[0], [by_setpoint, 0.0, by_output]),
        base=nothing,
        stiffness=0.0,
    )


@functools.lru_cache(maxsize=4096)
def buck_loop(design: Design, current_bandwidth: float, external: bool) -> Loop:
    """A buck converter, whose state begins with (i, v, ζ). Identical ones share one loop."""
    loop = node_loop(design, (0.0, 0.0, -1.0))
    A, inductance = design.node.A, 1 / design.node.Bu[0, 0]
    command = -np.eye(6)[2] if external else loop.command  # Any integral law rests on the droop.
    stiffness = inductance * current_bandwidth
    loop = dataclasses.replace(
        loop,
        command=command,
        unwinding=np.array([0.0, 0.0, np.sqrt(-A[0, 1] * A[1, 0]) / command[2]]),
        current=np.eye(6)[0],
        base=np.array([-A[0, 0] * inductance - stiffness, 1.0, 0.0, 0.0, 0.0, 0.0]),
        stiffness=stiffness,
    )
    if external:
        return loop.opened()
    return loop.delayed(1 / design.sample_rate) if design.sample_rate else loop
