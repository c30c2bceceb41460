"""Chooses what to draw of a run."""

from __future__ import annotations

import math

import numpy as np

from mosaik_passive_dc.report.findings import Findings
from mosaik_passive_dc.report.pictures.charts import Chart
from mosaik_passive_dc.results.column_groups import DGU_VOLTAGE, Columns
from mosaik_passive_dc.results.curves import MAX_CURVES, Curves, curves
from mosaik_passive_dc.results.summary import SharingHistory

_LABELS = {
    "V[V]": "bus voltage [V]",
    DGU_VOLTAGE: "DGU voltage [V]",
    "I[A]": "line current [A]",
    "I_out[A]": "DGU output current [A]",
    "P_out[W]": "DGU power [W]",
    "P[W]": "load power [W]",
    "SOC": "state of charge",
    "I_filter[A]": "filter current [A]",
    "U[V]": "converter voltage u [V]",
    "P_loss[W]": "line loss [W]",
}
_MAX_CHARTS = 40
#: The worst events, whose transients keep their detail when rows are thinned.
MAX_ONSETS = 8
#: What all charts of a page may take, at 8 bytes for a time and 4 for a value.
_BYTES = 2_400_000


class RunCharts:
    """The charts of a run, by name."""

    def __init__(self, findings: Findings) -> None:
        self._findings, traces = findings, findings.traces
        own = dict(traces.own)
        if "V[V]" in own:
            own.pop(DGU_VOLTAGE, None)
        known = {key: (_LABELS[key], own.pop(key)) for key in _LABELS if key in own}
        states = {f"state {key}": (f"state {key}", columns) for key, columns in own.items()}
        extra = {f"extra {key}": (key, columns) for key, columns in traces.extra.items()}
        groups = list({**known, **extra, **states}.items())
        self._groups: dict[str, tuple[str, Columns]] = dict(groups[:_MAX_CHARTS])
        #: The quantities that there is no room for.
        self.left_out = [label for _, (label, _) in groups[_MAX_CHARTS:]]
        widths = (min(len(columns.names), MAX_CURVES) for _, columns in self._groups.values())
        self._rows = min(_BYTES // max(sum(16 + 4 * width for width in widths), 1), 16_000)
        worst = [findings.events[k] for k in findings.ranked[:MAX_ONSETS]]
        self._onsets = [traces.table.last_at(event["time"]) for event in worst]
        self._wanted = {
            name for e in worst[:3] for name in (e["dip_at"], e["moved_current_at"]) if name
        }

    @property
    def keys(self) -> list[str]:
        """The names of the charts, the most telling first."""
        return list(self._groups)

    @property
    def minor(self) -> list[str]:
        """The charts that seldom matter. A DGU's own current and command do once it is limited."""
        limited = self._findings.summary["limits"]
        keys = ["P_loss[W]"] if limited else ["I_filter[A]", "U[V]", "P_loss[W]"]
        return [key for key in self.keys[1:] if key in keys]

    @property
    def telling(self) -> list[str]:
        """The charts that show a transient best."""
        keys = ["V[V]", DGU_VOLTAGE, "I[A]"] + ["I_filter[A]"] * ("I_filter[A]" not in self.minor)
        return [key for key in keys if key in self._groups] or self.keys[:1]

    def chart(self, key: str, start: float = 0.0, end: float = math.inf) -> Chart:
        """One quantity over a span of time, by default the whole run."""
        (label, columns), table = self._groups[key], self._findings.traces.table
        first, stop = max(table.last_at(start), 0), min(table.last_at(end) + 2, len(table))
        drawn = curves(
            table, columns, first, stop, rows=self._rows, onsets=self._onsets, wanted=self._wanted
        )
        voltages = key in ("V[V]", DGU_VOLTAGE)
        simulation = self._findings.summary["scenario"].get("simulation", {})
        limits = (simulation.get("voltage_limits") or ()) if voltages else ()
        levels = [(limit, "voltage limit") for limit in limits]
        return Chart(label, drawn, levels, held=key.startswith("extra "), voltages=voltages)

    def sharing(self) -> list[Chart]:
        """With secondary control: the shares and the mean voltage, with outages shaded."""
        course: SharingHistory | None = self._findings.summary.get("sharing")
        if not course or not course["time"]:
            return []
        time, total = np.array(course["time"]), len(self._findings.summary["dgus"])
        names = list(course["shares"])[:MAX_CURVES]
        values = np.column_stack([course["shares"][name] for name in names])
        envelope = np.column_stack([course["lowest"], course["highest"]])
        means = np.column_stack([course["mean_voltage"], course["goal"]])
        drawn = {
            "share of the rating" if course["rated"] else "share [A]": Curves(
                time, names, values, envelope if total > len(names) else None, total
            ),
            "mean voltage [V]": Curves(time, ["mean voltage", "its goal"], means, None, 2),
        }
        down = [(outage["start"], outage["end"]) for outage in course["outages"]]
        return [Chart(label, each, (), down, "links down") for label, each in drawn.items()]

    def spans(self, k: int) -> tuple[float, float]:
        """s: how long to look after an event, to see its onset and to see it settle."""
        findings, table = self._findings, self._findings.traces.table
        event = findings.events[k]
        time = event["time"]
        end = findings.events[k + 1]["time"] if k + 1 < len(findings.events) else findings.end
        slow = min(1.3 * (event["settling_time"] or math.inf), end - time) or findings.end
        # Error control spends its first steps on the fastest motion, so they give its time scale.
        fast = table.row(min(table.last_at(time) + 70, table.last_at(end)))[0] - time
        peak = (event["moved_current_time"] or event["peak_current_time"] or end) - time
        early = peak < max(3 * fast, slow / 20)
        return min(max(fast, 4 * peak if early else 0.0) or slow, slow / 5), slow
