"""Steps piecewise linear DGUs exactly: each limit is one more linear regime."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

import numpy as np

from mosaik_passive_dc.arrays import Floats, Ints
from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.collocation import STAGES
from mosaik_passive_dc.dynamics.exchange.messages import (
    CURRENT,
    Drive,
    Port,
    Start,
    StepPort,
    Terminals,
    pack,
    unpack,
)
from mosaik_passive_dc.dynamics.sources.bank import APPLIED, VOLTAGE, Bank, Unit
from mosaik_passive_dc.dynamics.sources.characteristics import Polylines
from mosaik_passive_dc.dynamics.sources.limits import (
    BOTTOM,
    FREE,
    HIGH,
    LOW,
    SLACK,
    TOP,
    side_of,
)
from mosaik_passive_dc.dynamics.sources.loop import LIMIT, OUTPUT, SETPOINT, Loop
from mosaik_passive_dc.dynamics.sources.responses import Responses, apply, shared_responses

_COMMAND, _BASE = 3, 4
#: The weights of the watched signals: the filter current, u, and the three that guard a regime.
_WEIGHTS = np.array([CURRENT, 1.0, 0.0, 0.0, 0.0])


class PiecewiseBank(Bank):
    """Bucks and nodes."""

    def __init__(self, units: Sequence[Unit], clock: Clock) -> None:
        loops = [unit.loop for unit in units if unit.loop]
        size = max(loop.size for loop in loops)
        super().__init__(units, clock, size)
        padded = {loop: loop.padded(size) for loop in set(loops)}
        self._loops = [padded[loop] for loop in loops]
        self._stiffness = np.array([loop.stiffness or 1.0 for loop in loops])
        #: The value of the limit that acts on each DGU.
        self._limit: Floats = np.zeros(len(units))
        self._forced = np.zeros(len(units), dtype=bool)
        self._responses: Responses | None = None
        self._recent: deque[Responses] = deque(maxlen=4 if len(units) < 100 else 1)
        self._watch: tuple[int, Port] = -1, {}
        self._branches_sent = False

    def terminals(self, *, whole: bool = False) -> Terminals:
        """What the network may know of the DGUs as they are set now."""
        found: Terminals = {"settings": pack(self._settings()), "levels": pack(0), "passive": True}
        if whole or not self._branches_sent:
            distinct = {loop: k for k, loop in enumerate(dict.fromkeys(self._loops))}
            kinds = [distinct[loop] for loop in self._loops]
            found["branches"], found["kinds"] = [loop.branches for loop in distinct], kinds
            lines = np.array([branches[FREE]["line"] for branches in found["branches"]])
            self._gain = (lines[:, 1] / (1 - lines[:, 0]))[kinds]
            self._passive = all(loop.design.passive for loop in distinct)
            self._branches_sent = True
        found["levels"], found["passive"] = pack(self._gain * self.setpoints), self._passive
        return found

    def _elastances(self) -> Floats:
        each = {x: -x.voltage[: x.size] @ x.plant[:, OUTPUT] for x in set(self._loops)}
        return np.array([each[loop] for loop in self._loops])

    def _resting_columns(self, waves: Floats) -> Floats:
        side = Polylines(self.terminals(whole=True)).sides(waves) if self.limits.any else FREE
        sides = np.broadcast_to(side, len(waves))
        given = np.column_stack([waves, self.setpoints, self._limit_values(sides)])
        pairs = zip(self._loops, sides.tolist(), strict=True)
        maps = np.array([(loop.stand_in or loop).regimes[side].rest for loop, side in pairs])
        columns: Floats = (maps @ given[..., None])[..., 0]
        return columns

    def _rest(self, waves: Floats) -> Floats:
        columns = self._resting_columns(waves)
        for k, loop in enumerate(self._loops):
            if loop.stand_in:  # Until its first command it holds what keeps it there.
                self._driving[k] = -(loop.plant[0] @ columns[k]) / loop.drive[0]
        return columns[:, :SETPOINT]

    def start(self, start: Start) -> Floats:
        """Set and return the states at time 0, after the `initial_*` values."""
        self._driving[self._external] = 0.0
        return super().start(start)

    def _charge(self, voltages: Floats) -> None:
        seen = np.array([loop.voltage[:SETPOINT] for loop in self._loops])
        misses = (voltages - np.vecdot(seen, self._state)) / np.vecdot(seen, seen)
        self._state += seen * misses[:, None]

    def _cost(self, waves: Floats) -> float | None:
        designs = [loop.design for loop in self._loops]
        if not all(d.passive and d.certificate.optimal and not d.sample_rate for d in set(designs)):
            return None
        offsets = self._state - self._resting_columns(waves)[:, :SETPOINT]
        storages = np.array([design.storage for design in designs])
        return float(np.einsum("ki,kij,kj", offsets, storages, offsets)) / 2

    def _retuned(self, k: int, previous: Loop) -> None:
        loop = self.units[k].loop
        assert loop is not None
        self._loops[k] = loop.padded(self._state.shape[1])
        self._responses, self._branches_sent = None, False

    def _columns(self) -> Floats:
        columns = np.empty((len(self._state), self._state.shape[1] + 3))
        columns[:, :SETPOINT], columns[:, SETPOINT] = self._state, self._driving
        columns[:, LIMIT], columns[:, OUTPUT] = self._limit, self._current
        return columns

    def _stages(self, end: int) -> Floats:
        assert self._responses is not None
        response = self._responses.over(self._clock.seconds(end - self._origin))
        given = np.concatenate([self._start_columns[:, :OUTPUT], self._currents], axis=1)
        return apply(response.states, given).reshape(len(given), STAGES, -1)

    def _read(self, states: Floats, currents: Floats) -> Floats:
        columns = np.empty((*currents.shape, states.shape[2] + 3))
        columns[..., :SETPOINT], columns[..., OUTPUT] = states, currents
        columns[..., SETPOINT], columns[..., LIMIT] = self._driving[:, None], self._limit[:, None]
        signals = apply(self._current_responses().signals, columns).transpose(2, 0, 1)
        if self.limits.any:  # A step may overrun a limit by a little, which u itself does not.
            high, low, top, bottom = (each[..., None] for each in self._bounds())
            inner = np.clip(signals[_COMMAND], signals[_BASE] + low, signals[_BASE] + high)
            signals[APPLIED] = np.clip(inner, bottom, top)
        return signals[VOLTAGE : APPLIED + 1]

    def _bounds(self) -> tuple[Floats, Floats, Floats, Floats]:
        """V: the current limits, above the limiter's base, and the voltage limits."""
        high, low, top, bottom = self.limits.values
        return self._stiffness * high, self._stiffness * low, top, bottom

    def _limit_values(self, side: Ints) -> Floats:
        values: Floats = np.choose(side, [np.zeros(len(side)), *self.limits.values])
        return values

    def _begin_port(self, drive: Drive) -> Port:
        if self._ahead is None:
            guards = None
            if "toward" in drive and self.limits.any:
                guards = self._choose_regimes(self._resting_columns(unpack(drive["toward"])))
            elif self.limits.any or self.limits.holding:
                guards = self._choose_regimes(self._columns())
            self._start_columns = self._columns()
            responses = self._current_responses()
            if self._watch[0] != self._version:
                watch = np.empty((*responses.jumps.shape, 4))
                watch[..., 0], watch[..., 1] = _WEIGHTS[: watch.shape[1]], responses.jumps
                watch[..., 2:] = -np.inf, np.inf
                if guards is not None and watch.shape[1] > 2:
                    watch[:, 2:, 2:] = guards
                self._watch = self._version, {"watch": pack(watch)}
        return self._watch[1].copy()

    def _choose_regimes(self, columns: Floats) -> Floats | None:
        """Enter the regimes that hold there. If they are new, return the range of their guards."""
        signals = apply(self._current_responses().signals, columns)
        command, base = signals[:, _COMMAND], signals[:, _BASE]
        high, low, top, bottom = self._bounds()
        side = side_of(command, base + high, base + low, top, bottom)
        # At a voltage limit it is the law that asks for more, or else the current limiter.
        forced = ((side == TOP) & (base + low > top)) | ((side == BOTTOM) & (base + high < bottom))
        if self.limits.enter(side, self._clock.seconds(self._now)):
            self._responses = None
        elif self._watch[0] == self._version and (forced == self._forced).all():
            return None
        self._limit, self._forced = self._limit_values(side), forced
        self._version += 1
        far = np.full(len(side), np.inf)
        pinned = high == low
        with np.errstate(invalid="ignore"):
            ranges = {  # Of the command, of the base, and of the command above the base.
                FREE: (bottom, top, -far, far, low, high),
                HIGH: (-far, far, bottom - high, top - high, np.where(pinned, -far, high), far),
                LOW: (-far, far, bottom - low, top - low, -far, low),
                TOP: np.where(
                    forced,
                    (-far, far, top - low, far, -far, far),
                    (top, far, top - high, far, -far, far),
                ),
                BOTTOM: np.where(
                    forced,
                    (-far, far, -far, bottom - high, -far, far),
                    (-far, bottom, -far, bottom - low, -far, far),
                ),
            }
        chosen = np.choose(side, [np.array(ranges[each]) for each in range(5)])
        guards: Floats = chosen.T.reshape(-1, 3, 2) + np.array([-SLACK, SLACK])
        return guards

    def _step_port(self, end: int) -> StepPort:
        assert self._responses is not None
        response = self._responses.over(self._clock.seconds(end - self._origin))
        e = apply(response.free, self._start_columns)
        return {
            "e": pack(e[:, :STAGES]),
            "Z": response.Z,
            "watched_e": pack(e[:, STAGES:]),
            "watched_Z": response.watched_Z,
        }

    def _current_responses(self) -> Responses:
        watched = len(_WEIGHTS) if self.limits.any else 2
        if self._responses is None or self._responses.jumps.shape[1] != watched:
            pairs = zip(self._loops, self.limits.side.tolist(), strict=True)
            self._responses = shared_responses([loop.regimes[k] for loop, k in pairs], watched)
            if self._responses not in self._recent:  # A limit that comes and goes finds them kept.
                self._recent.append(self._responses)
            self._version += 1
        return self._responses
