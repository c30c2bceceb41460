"""Steps one or many DGUs as arrays, and makes their ports."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mosaik_passive_dc.arrays import Floats, Ints, from_list
from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.collocation import STAGES, extrapolation, interpolation
from mosaik_passive_dc.dynamics.exchange.messages import (
    Drive,
    Note,
    Offer,
    Port,
    Start,
    StepPort,
    warning,
)
from mosaik_passive_dc.dynamics.sources.closed_loop import Regime
from mosaik_passive_dc.dynamics.sources.responses import Responses, shared_responses
from mosaik_passive_dc.dynamics.sources.unit import Unit, equilibria, initial_states

#: Stands for "no bound" in a guard, because JSON has no infinity.
_FAR = 1e300


class Bank:
    """The DGUs behind one port message."""

    def __init__(self, units: Sequence[Unit], clock: Clock) -> None:
        self.units = units
        self.notes: list[Note] = []
        self._clock = clock
        self._size = size = len(units[0].loop.reference)
        #: For each DGU a column (state, setpoint, limit, stage currents).
        self._columns = np.zeros((len(units), size + 2 + STAGES, 1))
        self._state = self._columns[:, :size, 0]
        self._currents = self._columns[:, -STAGES:, 0]
        self._columns[:, size, 0] = [unit.setpoint for unit in units]
        self._ceiling = np.array([unit.source_voltage for unit in units])
        self._floor = np.where(np.isfinite(self._ceiling), 0.0, -np.inf)
        self._guarded = bool(np.isfinite(self._ceiling).any())
        #: −1 at the lower limit, 1 at the upper, otherwise 0.
        self._side = np.zeros(len(units), dtype=int)
        self._responses: Responses | None = None
        self._version = 0
        self._changed: set[int] = set()
        self._origin = self._now = 0
        #: The states at the last step's stages, and whether the inner ones are recorded.
        self._shown: Floats = self._state[:, None]
        self._dense = False
        self._ahead: int | None = None
        self._table: Floats | None = None

    def offer(self) -> Offer:
        """What the network needs before the first step."""
        return {
            "names": [unit.name for unit in self.units],
            "initial_voltages": [unit.initial_voltage for unit in self.units],
            "terminals": [unit.terminal() for unit in self.units],
        }

    def follow(self, tick: int, drive: Drive) -> bool:
        """Move to `tick` with the network's currents. Return whether it is a step boundary."""
        self._now, self._table = tick, None
        if "start" in drive:
            self._start(drive["start"])
            return True
        if "target" in drive:
            self._note_cost(drive["target"])
        if currents := drive.get("currents"):
            alone = len(currents) == STAGES
            self._currents[:] = currents if alone else from_list(currents).reshape(-1, STAGES)
        if drive["solved"] > tick:  # The network only looked ahead.
            self._ahead = drive["solved"]
            return False
        states = self._stages(tick)
        self._state[:] = states[:, -1]
        self._shown, self._dense = states, drive["dense"]
        self._origin, self._ahead = tick, None
        return True

    def _stages(self, end: int) -> Floats:
        """The states at the stages of the step that ends at `end`."""
        response = self._current_responses().over(self._clock.seconds(end - self._origin))
        return (response.states @ self._columns).reshape(-1, STAGES, self._size)

    def _start(self, start: Start) -> None:
        self._state[:] = initial_states(self.units, start["steady"], start["voltages"])
        self._currents[:, -1] = start["currents"]
        self._shown = self._state[:, None].copy()

    def _note_cost(self, target: list[float]) -> None:
        """Note this bank's part of the optimal cost from the present state to the target."""
        designs, cost = [unit.loop.design for unit in self.units], None
        if all(design.certificate.optimal for design in designs):
            offsets = self._state - equilibria(self.units, target)
            storages = np.array([design.storage for design in designs])
            cost = float(np.einsum("ki,kij,kj", offsets, storages, offsets)) / 2
        self.notes.append({"kind": "cost", "tick": self._origin, "cost": cost})

    def outputs(self) -> Floats:
        """V, I_filter, I_out, U and P_out, as (5, DGUs, recorded stages).

        They show the moment before any change acts.
        """
        if self._table is None:
            self._table = self._tabulate()
        return self._table

    def _tabulate(self) -> Floats:
        first = 0 if self._dense else -1
        states, currents = self._shown[:, first:], self._currents[:, first:]
        if self._ahead is not None:
            fraction = (self._now - self._origin) / (self._ahead - self._origin)
            weights = interpolation(np.array([fraction]))
            # The last step's final current is gone, so the stages alone give the present one.
            currents = self._currents @ extrapolation(fraction)
            start = self._state[:, None]
            states = start + weights.T @ (self._stages(self._ahead) - start)
        table = np.empty((5, *currents.shape))
        table[0:4:3] = (self._current_responses().observed @ states.swapaxes(1, 2)).swapaxes(0, 1)
        table[1] = states[:, :, 0]
        table[2] = currents
        if self._guarded:
            np.clip(table[3], self._floor[:, None], self._ceiling[:, None], out=table[3])
        np.multiply(table[0], currents, out=table[4])
        return table

    def change(self, k: int, key: str, value: float) -> None:
        """Set the `setpoint` or `control_cost` of the k-th DGU, or `shift` its setpoint."""
        unit = self.units[k]
        if key == "control_cost":
            if value == unit.loop.design.control_cost:
                return
            self.outputs()
            previous = unit.loop
            self.notes += unit.retune(value, self._clock.seconds(self._now))
            self._state[k] = unit.loop.take_over(previous, self._state[k])
            self._responses = None
        else:
            setpoint = value + (unit.setpoint if key == "shift" else 0.0)
            if setpoint == unit.setpoint:
                return
            unit.setpoint = self._columns[k, self._size, 0] = setpoint
        self._changed.add(k)

    def port(self, drive: Drive) -> Port:
        """The ports for the step that the network has planned."""
        if self._guarded:
            self._update_limits()
        port: Port = {"planned": self._step_port(drive["end"] - self._origin)}
        if drive["next"] < drive["end"]:
            port["tick"] = self._step_port(1)
        if self._changed:
            port["changed"] = [(k, self.units[k].terminal()) for k in sorted(self._changed)]
            self._changed.clear()
        port["version"] = self._version
        return port

    def _step_port(self, ticks: int) -> StepPort:
        response = self._current_responses().over(self._clock.seconds(ticks))
        e = response.free @ self._columns
        if not self._guarded:
            return {"e": e.ravel().tolist(), "Z": response.Z}
        command = self._commands()
        low = np.choose(self._side + 1, [-np.inf, self._floor, self._ceiling]) - command
        high = np.choose(self._side + 1, [self._floor, self._ceiling, np.inf]) - command
        return {
            "e": e[:, :STAGES].ravel().tolist(),
            "Z": response.Z,
            "guard": {
                "e": e[:, STAGES:].ravel().tolist(),
                "Z": response.guard_Z,
                "low": np.maximum(low, -_FAR).tolist(),
                "high": np.minimum(high, _FAR).tolist(),
            },
        }

    def _commands(self) -> Floats:
        commands: Floats = (self._current_responses().observed[:, 1] * self._state).sum(axis=1)
        return commands

    def _update_limits(self) -> None:
        command = self._commands()
        # The slack keeps rounding from counting as saturation, as in a start from u = 0.
        side: Ints = (command > self._ceiling + 1e-9).astype(int) - (command < self._floor - 1e-9)
        now = self._clock.seconds(self._now)
        for k in np.flatnonzero(side != self._side).tolist():
            unit, limit = self.units[k], self._ceiling[k] if side[k] > 0 else 0.0
            self._columns[k, self._size + 1, 0] = limit
            self._responses = None
            if unit.saturated_since is not None:
                unit.saturated_for += now - unit.saturated_since
            elif not unit.saturated_for:
                text = (
                    f"{unit.name} saturates at t = {now:g} s (u = {limit:g} V with source_voltage"
                    f" = {unit.source_voltage:g}), which the certificate does not cover."
                )
                self.notes.append(warning(text, certified=False))
            unit.saturated_since = now if side[k] else None
            self.notes.append(
                {"kind": "saturation", "dgu": unit.name, "time": now, "on": bool(side[k])}
            )
        self._side = side

    def _current_responses(self) -> Responses:
        if self._responses is None:
            regimes: list[Regime] = [
                unit.loop.limited if side else unit.loop.free
                for unit, side in zip(self.units, self._side, strict=True)
            ]
            self._responses = shared_responses(regimes, self._guarded)
            self._version += 1
        return self._responses
