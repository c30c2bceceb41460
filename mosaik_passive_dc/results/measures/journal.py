"""Collects the simulators' notes."""

from __future__ import annotations

from collections.abc import Callable

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.devices.limits import Cause
from mosaik_passive_dc.dynamics.exchange.messages import unpack
from mosaik_passive_dc.dynamics.exchange.notes import (
    SATURATING,
    Level,
    Note,
    SkipNote,
    Unsupplied,
)
from mosaik_passive_dc.results.summary import MAX_ENTRIES, Breaker, Skipped, TimeSpent
from mosaik_passive_dc.verdict.windows import WindowReport

_MAX_WARNINGS = 100
#: The most elements that the summary's `skipped` names.
_MAX_NAMED = 100


class Journal:
    """`listener` is called with each warning as it comes."""

    def __init__(self, listener: Callable[[str], None] | None) -> None:
        self._listener = listener
        self.certified = True
        self.collapsed = False
        self.warnings: list[str] = []
        self.breakers: list[Breaker] = []
        self.stability: Level = "passive"
        self.windows: WindowReport | None = None
        self.skipped: Skipped | None = None
        self.unsupplied: list[Unsupplied] = []
        #: By tick: what happens, where it leads, the optimal cost of that, and who had no supply.
        self.moments: dict[int, list[str]] = {}
        self.targets: dict[int, Floats] = {}
        self.costs: dict[int, float | None] = {}
        self.cut_off: dict[int, list[str]] = {}
        #: For each DGU: the times from which a cause, or none, has held it.
        self.holds: dict[str, list[tuple[float, Cause | None]]] = {}

    def warn(self, text: str) -> None:
        """Add a warning."""
        if len(self.warnings) <= _MAX_WARNINGS:
            full = len(self.warnings) == _MAX_WARNINGS
            self.warnings.append("Further warnings are left out." if full else text)
            if self._listener:
                self._listener(self.warnings[-1])

    def add(self, note: Note) -> None:
        """Take one note."""
        if note["kind"] == "warning":
            self.certified &= note["certified"]
            self.warn(note["text"])
        elif note["kind"] == "cost":
            known, part = self.costs.get(note["tick"], 0.0), note["cost"]
            self.costs[note["tick"]] = None if known is None or part is None else known + part
        elif note["kind"] == "breaker":
            self.breakers.append(
                {
                    "line": note["line"],
                    "time": note["time"],
                    "current": note["current"],
                    "energy": note["energy"],
                }
            )
            if note["chopped"]:
                self.breakers[-1]["chopped"] = True
        elif note["kind"] == "limit":
            self.certified = False
            self.holds.setdefault(note["dgu"], []).append((note["time"], note["cause"]))
        elif note["kind"] == "switch":
            self.moments.setdefault(note["tick"], []).append(note["what"])
        elif note["kind"] == "target":
            self.targets[note["tick"]] = unpack(note["voltages"])
        elif note["kind"] == "stability":
            self.stability = note["level"]
            self.windows = note["windows"] or self.windows
        elif note["kind"] == "supply":
            self.cut_off[note["tick"]] = [load["load"] for load in note["loads"]]
            if note["final"]:
                self.unsupplied = note["loads"]
        elif note["kind"] == "collapse":
            self.collapsed = True
        else:
            self._skip(note)

    def _skip(self, note: SkipNote) -> None:
        time = note["time"]
        skipped = self.skipped or {"count": 0, "first": time, "last": time, "elements": []}
        skipped["count"] += 1
        skipped["last"] = time
        if len(named := skipped["elements"]) < _MAX_NAMED:
            skipped["elements"] = list(dict.fromkeys(named + note["elements"]))[:_MAX_NAMED]
        self.skipped = skipped

    def time_at_limits(
        self, end: float
    ) -> tuple[dict[str, TimeSpent], dict[str, dict[str, TimeSpent]]]:
        """Each DGU's time in saturation, and its time by cause, up to `end`."""
        saturation: dict[str, TimeSpent] = {}
        limits: dict[str, dict[str, TimeSpent]] = {}
        for name, changes in self.holds.items():
            for (start, cause), (stop, _) in zip(changes, [*changes[1:], (end, None)], strict=True):
                if cause:
                    _extend(limits.setdefault(name, {}), cause, start, max(stop, start))
                if cause in SATURATING:
                    _extend(saturation, name, start, max(stop, start))
        return saturation, limits


def _extend(by_key: dict[str, TimeSpent], key: str, start: float, stop: float) -> None:
    spent = by_key.setdefault(key, {"duration": 0.0, "intervals": []})
    spent["duration"] += stop - start
    if spent["intervals"] and spent["intervals"][-1][1] == start:
        spent["intervals"][-1][1] = stop
    elif len(spent["intervals"]) < MAX_ENTRIES:
        spent["intervals"].append([start, stop])
