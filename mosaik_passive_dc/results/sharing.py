"""How well a run shared current, measured as it goes and in bounded memory."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.devices.converters import CONVERTERS
from mosaik_passive_dc.model.scenario import SECONDARY, Series

#: The most times, DGUs and outages in a course.
_POINTS, _CURVES, _OUTAGES = 400, 10, 1000
#: A: an island with less current for each DGU is idle, and its spread is measured against this.
_IDLE = 1e-3
#: A swing counts above these fractions of the largest share, or of the voltage.
_SHARE_SWING, _VOLTAGE_SWING = 0.01, 1e-3
#: Sharing is stuck if this error is left, and the shares move by less than this part of it.
_UNSHARED, _AT_REST = 0.02, 1e-3


class Outage(TypedDict):
    """s: a spell in which a link was down, or all of them if `link` is None."""

    start: float
    end: float
    link: list[str] | None


class SharingCourse(TypedDict):
    """Shares and mean voltage against time. A share is current over rating."""

    time: list[float]
    #: Whether the DGUs have ratings. Without them a share is in A.
    rated: bool
    #: By DGU, for at most ten that are spread over the grid.
    shares: dict[str, list[float]]
    #: The least and the greatest share of all DGUs since the time before.
    lowest: list[float]
    highest: list[float]
    #: V: the rating-weighted means of voltage and setpoint, over the DGUs that are at no limit.
    mean_voltage: list[float]
    goal: list[float]
    outages: list[Outage]


class SharingFindings(NamedTuple):
    """What a run's summary says about secondary control."""

    #: None if nothing was measured, or if every DGU ends at a limit.
    sharing_error: float | None
    course: SharingCourse
    warnings: list[str]


class _Spells:
    """Each signal's last value and range, in spells that double as time goes on."""

    def __init__(self, capacity: int, start: float, length: float, signals: int) -> None:
        self._capacity, self._start, self._length = capacity, start, length
        self.time: Floats = np.zeros(0)
        self.last: Floats = np.zeros((0, signals))
        self.low = self.high = self.last

    def add(self, times: Floats, rows: Floats) -> None:
        """Take rows that come after all earlier ones."""
        if not len(times):
            return
        while times[-1] - self._start > self._capacity * self._length:
            self._length *= 2
        time = np.append(self.time, times)
        spell = np.ceil((time - self._start) / self._length - 1e-6)
        firsts = np.flatnonzero(np.diff(spell, prepend=-1))
        lasts = np.append(firsts[1:], len(time)) - 1
        self.time, self.last = time[lasts], np.vstack([self.last, rows])[lasts]
        self.low = np.minimum.reduceat(np.vstack([self.low, rows]), firsts)
        self.high = np.maximum.reduceat(np.vstack([self.high, rows]), firsts)

    def swing(self, spells: slice) -> Floats:
        """Each signal's range over some spells."""
        swing: Floats = self.high[spells].max(axis=0) - self.low[spells].min(axis=0)
        return swing

    def crosses(self, spells: slice, times: float) -> Bools:
        """Whether each signal covers its range more often than this, at most once in a spell."""
        often: Bools = (self.high - self.low)[spells].sum(axis=0) > times * self.swing(spells)
        return often


class SharingMeter:
    """Follows the DGUs of a scenario with secondary control, given as the tables of its file."""

    def __init__(self, tables: Mapping[str, Any], series: Sequence[Series] = ()) -> None:
        """`series` are the scenario's, which its tables name but do not hold."""
        dgus = tables["dgu"]
        self._names = [dgu["name"] for dgu in dgus]
        self._rated = any("rating" in dgu for dgu in dgus)
        self._ratings = np.array([dgu.get("rating", 1.0) for dgu in dgus])
        kinds = [CONVERTERS[dgu.get("converter", "buck")] for dgu in dgus]
        self._by_filter = np.array([kind.inductor_feeds_bus for kind in kinds])
        self._setpoints = np.array([dgu["setpoint"] for dgu in dgus], dtype=float)
        self._positions = {name: k for k, name in enumerate(self._names)}
        samples = [
            {"time": time, "target": each.target, each.key: value}
            for each in series
            if each.key in ("setpoint", "up")
            for time, value in zip(each.times.tolist(), each.values.tolist(), strict=True)
        ]
        self._events = sorted([*samples, *tables.get("event", ())], key=lambda each: each["time"])
        self._moves = deque(event for event in self._events if "setpoint" in event)
        secondary = tables[SECONDARY]
        self._period = secondary["period"]
        self._acting = secondary.get("sharing_gain") != 0 and secondary.get("loss") != 1
        self._shown = np.unique(np.linspace(0, len(dgus) - 1, _CURVES).round().astype(int))
        self._course = _Spells(_POINTS - 1, 0.0, self._period, len(self._shown) + 4)
        # A profile may swing by itself, so only a grid that is left alone is searched for cycles.
        changes = [
            0.0,
            *(each["time"] for each in self._events[-1:]),
            *(s.times[-1] for s in series),
        ]
        self._quiet = max(changes) if len(series) == len(tables.get("profile", ())) else np.inf
        self._ending = _Spells(24, self._quiet, self._period, 2 * len(dgus))
        self._error: float | None = None

    def add(
        self,
        times: ArrayLike,
        voltages: ArrayLike,
        filter_currents: ArrayLike,
        output_currents: ArrayLike,
        limited: ArrayLike,
        islands: ArrayLike,
    ) -> None:
        """Take a block with a row for each step's end and a column for each DGU."""
        time, voltage = np.asarray(times, dtype=float), np.asarray(voltages, dtype=float)
        if not len(time):
            return
        shares = np.where(self._by_filter, filter_currents, output_currents) / self._ratings
        free = np.asarray(limited) == 0
        weights = self._ratings * (free | ~free.any(axis=1, keepdims=True))
        weights /= weights.sum(axis=1, keepdims=True)
        means = [(weights * each).sum(axis=1) for each in (voltage, self._goals(time))]
        bounds = [shares.min(axis=1), shares.max(axis=1)]
        self._course.add(time, np.column_stack([shares[:, self._shown], *bounds, *means]))
        quiet = time > self._quiet
        self._ending.add(time[quiet], np.hstack([shares[quiet], voltage[quiet]]))
        self._error = self._spread(shares[-1], free[-1], np.asarray(islands)[-1])

    def _goals(self, time: Floats) -> Floats:
        """The setpoints at these times."""
        goals = np.tile(self._setpoints, (len(time), 1))
        while self._moves and self._moves[0]["time"] < time[-1]:
            move = self._moves.popleft()
            k = self._positions[move["target"]]
            goals[time > (move["time"] or -1.0), k] = self._setpoints[k] = move["setpoint"]
        return goals

    def _spread(self, shares: Floats, free: Bools, islands: Floats) -> float | None:
        if not free.any():
            return None
        order = np.flatnonzero(free)[np.argsort(islands[free], kind="stable")]
        shares, firsts = shares[order], np.unique(islands[order], return_index=True)[1]
        spread = np.maximum.reduceat(shares, firsts) - np.minimum.reduceat(shares, firsts)
        sizes = np.add.reduceat([np.abs(shares), _IDLE / self._ratings[order]], firsts, axis=1)
        return float((spread * np.diff(firsts, append=len(order)) / sizes.max(axis=0)).max())

    def finish(self) -> SharingFindings:
        """What has been seen so far."""
        course, shown = self._course, len(self._shown)
        curves, end = _rounded(course.last), float(course.time.max(initial=0.0))
        outages = self._outages(end)
        holding = any(outage["end"] == end for outage in outages) or not self._acting
        return SharingFindings(
            self._error,
            SharingCourse(
                time=course.time.tolist(),
                rated=self._rated,
                shares={self._names[k]: curves[row] for row, k in enumerate(self._shown)},
                lowest=_rounded(course.low)[shown],
                highest=_rounded(course.high)[shown + 1],
                mean_voltage=curves[shown + 2],
                goal=curves[shown + 3],
                outages=outages[:_OUTAGES],
            ),
            self._cycles() or ([] if holding else self._stuck()),
        )

    def _outages(self, end: float) -> list[Outage]:
        outages: list[Outage] = []
        down: dict[tuple[str, ...], Outage] = {}
        for event in self._events:
            if event["target"] != SECONDARY or event["time"] >= end:
                continue
            link = tuple(sorted(event.get("link", ())))
            if event["up"]:
                for ended in [each for each in down if each == link or not link]:
                    down.pop(ended)["end"] = event["time"]
            elif link not in down:
                down[link] = Outage(start=event["time"], end=end, link=list(link) or None)
                outages.append(down[link])
        return outages

    def _stuck(self) -> list[str]:
        """Warn of shares that are apart, and at rest for the last third."""
        ending, count, error = self._ending, len(self._names), self._error or 0.0
        if (third := len(ending.time) // 3) < 4 or error <= _UNSHARED:
            return []
        moved = ending.swing(slice(-third, None))[:count].max()
        if moved > _AT_REST * error * np.abs(ending.last[-1, :count]).mean():
            return []
        return [
            f"secondary: sharing has stopped with the shares {100 * error:.3g} % apart. It holds "
            "unless links join all DGUs of an island, and it leaves out a source that is over 5 % "
            "of its setpoint away from a straight droop line. Add links, or straighten that droop."
        ]

    def _cycles(self) -> list[str]:
        """Warn of a swing that goes to and fro in the last third, and is no smaller than before."""
        ending, count = self._ending, len(self._names)
        third = len(ending.time) // 3
        if third < 4:
            return []
        before, last = slice(-2 * third, -third), slice(-third, None)
        swing, sizes = ending.swing(last), np.maximum(ending.high[last], -ending.low[last])
        least = np.append(
            np.maximum(_SHARE_SWING * sizes[:, :count].max(), _IDLE / self._ratings),
            np.full(count, _VOLTAGE_SWING * max(sizes[:, count:].max(), 1.0)),
        )
        # A drift crosses its range once, whatever ripple or noise rides on it.
        cycling = ending.crosses(last, 2.5) | ending.crosses(slice(-2 * third, None), 4)
        cycling &= swing > 0.8 * ending.swing(before)
        k = int((cycling * swing / least).argmax())
        if not cycling[k] or swing[k] <= least[k]:
            return []
        what = f"voltage still swings by {swing[k]:.3g} V"
        if k < count:
            what = f"current still swings by {swing[k] * self._ratings[k]:.3g} A"
        return [
            f"secondary: the run ends in a limit cycle or a growing oscillation: "
            f"{self._names[k % count]}'s {what} after t = {ending.time[-third - 1]:g} s. Unless "
            "lost messages or an input of yours drive that, lower voltage_gain and sharing_gain, "
            "or lengthen the period."
        ]


def _rounded(table: Floats) -> list[list[float]]:
    """The columns, with seven digits."""
    return [[float(f"{value:.7g}") for value in column] for column in table.T.tolist()]
