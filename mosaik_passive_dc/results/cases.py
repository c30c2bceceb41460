"""The runs of a sweep, and their table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from mosaik_passive_dc.results.curves import Curves
from mosaik_passive_dc.results.metrics import METRICS

_EVENT_COLUMNS = {
    "time[s]": "time",
    "event": "what",
    **{f"{key}[{unit}]" if unit else key: key for key, unit in METRICS.items()},
}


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


def metric_rows(cases: Sequence[Case]) -> list[dict[str, Any]]:
    """A row for each case and event. A case without events still gets one."""
    return [
        {
            **case.values,
            **{column: event.get(key) for column, key in _EVENT_COLUMNS.items()},
            "certified": case.summary.get("certified", False),
            "error": case.error,
        }
        for case in cases
        for event in case.summary.get("events") or [{}]
    ]
