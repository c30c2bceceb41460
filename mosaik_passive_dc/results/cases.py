"""The runs of a sweep or a screening, and their tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mosaik_passive_dc.results.curves import Curves
from mosaik_passive_dc.results.summary import EventMetrics

_EVENT_COLUMNS = {
    "time[s]": "time",
    "event": "what",
    "dip[V]": "dip",
    "overshoot[V]": "overshoot",
    "peak_current[A]": "peak_current",
    "settling_time[s]": "settling_time",
    "predicted_cost": "predicted_cost",
}
_LATER_COLUMNS = {
    "settling_band[V]": "settling_band",
    "rise[V]": "rise",
    "current_change[A]": "current_change",
    "moved_current[A]": "moved_current",
    "moved_current_at": "moved_current_at",
}
#: The word for a swept key that is left out.
DEFAULT = "default"
#: What an outage can lead to, worst first.
SEVERITIES = ("cuts off loads", "unstable", "failed", "reaches limits", "rides through")


@dataclass(frozen=True, eq=False)
class Case:
    """One run of a sweep."""

    #: The swept values, by setting.
    values: dict[str, Any]
    #: Why it has no or only partial results; None if it ran to its end.
    error: str | None
    #: What summary.json would hold; empty if it could not start.
    summary: dict[str, Any] = field(default_factory=dict)
    _voltages: Curves | None = field(default=None, repr=False)

    @property
    def _settings(self) -> dict[str, Any]:
        return {key: DEFAULT if value is None else value for key, value in self.values.items()}


def metric_rows(cases: Sequence[Case]) -> list[dict[str, Any]]:
    """A row for each case and event. A case without events still gets one."""
    return [
        {
            **case._settings,
            **{column: event.get(key) for column, key in _EVENT_COLUMNS.items()},
            "certified": case.summary.get("certified", False),
            "error": case.error,
            "stability": case.summary.get("stability"),
            "lowest_voltage[V]": event.get("lowest_voltage", {}).get("voltage"),
            **{column: event.get(key) for column, key in _LATER_COLUMNS.items()},
            "unsupplied": ", ".join(event.get("unsupplied", ())) or None,
        }
        for case in cases
        for event in case.summary.get("events") or [{}]
    ]


@dataclass(frozen=True, eq=False)
class Outage(Case):
    """One run of a screening. Its `values` are the `element` and its `kind`."""

    #: The loads that lose their supply, and the limits that are reached, because of it.
    cut_off: list[str] = field(default_factory=list)
    limits: list[str] = field(default_factory=list)
    #: A: the largest size of its own current after it is plugged in.
    inrush: float | None = None
    #: The transients of taking it out and of plugging it in, as far as the run got.
    out: EventMetrics | None = field(default=None, repr=False)
    back: EventMetrics | None = field(default=None, repr=False)

    @property
    def severity(self) -> str:
        """The worst of `SEVERITIES` that applies."""
        applies = self.cut_off, self.summary.get("stability") == "unstable", self.error, self.limits
        return next(name for name, so in zip(SEVERITIES, (*applies, True), strict=True) if so)

    @property
    def deepest(self) -> EventMetrics | None:
        """The transient with the deeper dip."""
        return max(filter(None, (self.out, self.back)), key=lambda e: e["dip"], default=None)

    def rank(self) -> tuple[float, ...]:
        """Sorts the worst first."""
        dip = self.deepest["dip"] if self.deepest else 0.0
        return SEVERITIES.index(self.severity), -len(self.cut_off), -dip

    def row(self) -> dict[str, Any]:
        """Its row in screen.csv."""
        deepest: Mapping[str, Any] = self.deepest or {}
        back: Mapping[str, Any] = self.back or {}
        extremes = self.summary.get("voltage_range") or {}
        return {
            **self.values,
            "severity": self.severity,
            "cut_off": ", ".join(self.cut_off) or None,
            "stability": self.summary.get("stability"),
            "limits": ", ".join(self.limits) or None,
            "dip[V]": deepest.get("dip"),
            "dip_at": deepest.get("dip_at"),
            "lowest_voltage[V]": extremes.get("lowest", {}).get("voltage"),
            "highest_voltage[V]": extremes.get("highest", {}).get("voltage"),
            "inrush[A]": self.inrush,
            "settling_out[s]": self.out and self.out["settling_time"],
            "settling_in[s]": back.get("settling_time"),
            "settling_band[V]": deepest.get("settling_band"),
            "certified": self.summary.get("certified", False),
            "error": self.error,
        }
