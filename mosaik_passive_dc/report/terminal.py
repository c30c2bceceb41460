"""The texts that the command line prints."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from mosaik_passive_dc.results.metrics import peak_currents
from mosaik_passive_dc.results.outcome import Outcome
from mosaik_passive_dc.results.traces import Traces

_MAX_ROWS = 12
Designs = Mapping[str, Mapping[str, Any]]


def figure(value: float | None, digits: int = 4) -> str:
    """A number for people, or a dash."""
    return "-" if value is None else f"{value:.{digits}g}"


def columns_text(rows: Sequence[Sequence[str]], limit: int | None = _MAX_ROWS) -> str:
    """Align rows under the first one."""
    shown = rows[: limit + 1] if limit else rows
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in shown]
    return "\n".join(lines + [f"... and {len(rows) - len(shown)} more"] * (len(rows) > len(shown)))


def gains_text(design: Mapping[str, Any]) -> str:
    """A design's gains."""
    return ", ".join(figure(gain, 5) for gain in design["gains"])


def poles_text(design: Mapping[str, Any]) -> str:
    """A design's poles, with each complex pair once."""
    return ", ".join(
        f"{real:.4g}" + (f" ± {imaginary:.4g}j" if imaginary else "")
        for real, imaginary in design["poles"]
        if imaginary >= 0
    )


def certificate_text(design: Mapping[str, Any]) -> str:
    """What a design's certificate says."""
    if not design["passive"]:
        return "not shown to be passive"
    passive = "strictly passive" if design["strictly_passive"] else "passive (not strictly)"
    return f"{passive}, {'optimal' if design['optimal'] else 'not shown to be optimal'}"


def margins_text(design: Mapping[str, Any]) -> str:
    """A design's margins. Rounding noise around zero is shown as 0."""
    noise = 1e-9 * max(abs(complex(*pole)) for pole in design["poles"])
    margins = [(kind, design[f"{kind}_margin"]) for kind in ("passivity", "optimality")]
    return ", ".join(
        f"{kind} {figure(margin if abs(margin) > noise else 0.0, 3)} 1/s"
        for kind, margin in margins
        if margin is not None
    ) or "-"  # fmt: skip


def design_text(designs: Designs, verdict: str) -> str:
    """The output of `design`."""
    blocks = []
    for name, design in designs.items():
        cost, largest = design["control_cost"], design["max_control_cost"]
        bound = f" (largest: {figure(largest)})" if largest else " (no known bound)" * bool(cost)
        blocks.append(
            f"{name}\n"
            f"  gains on (i, v, zeta)  {gains_text(design)}\n"
            f"  control cost R         {figure(cost)}{bound}\n"
            f"  poles [rad/s]          {poles_text(design)}\n"
            f"  certificate            {certificate_text(design)}\n"
            f"  margins                {margins_text(design)}"
        )
    return "\n".join([*blocks, "", verdict])


def run_text(results: Outcome) -> str:
    """The summary that `run` prints."""
    summary, traces = results.summary, Traces(results)
    table = traces.table
    dgus = [
        (name, gains_text(design), figure(design["control_cost"]), certificate_text(design))
        for name, design in summary["dgus"].items()
    ]
    blocks = [columns_text([("DGU", "gains on (i, v, zeta)", "R", "certificate"), *dgus])]
    names, positions = traces.voltages
    if names and len(table):
        first, last = table.row(0)[positions], table.row(len(table) - 1)[positions]
        rows = [(n, f"{a:.4f}", f"{b:.4f}") for n, a, b in zip(names, first, last, strict=True)]
        blocks.append(columns_text([("bus", "start [V]", "end [V]"), *rows]))
    if peaks := sorted(peak_currents(traces, 0, len(table)).items(), key=lambda p: -abs(p[1][0])):
        lines = [(name, figure(current), f"{time:.6f}") for name, (current, time) in peaks]
        blocks.append(columns_text([("line", "peak [A]", "at [s]"), *lines]))
    if opened := summary["breakers"]:
        lines = [(b["line"], figure(b["time"], 9), figure(b["energy"])) for b in opened]
        blocks.append(columns_text([("opened", "at [s]", "lost [J]"), *lines]))
    if saturation := summary["saturation"]:
        lines = [
            (n, figure(s["intervals"][0][0], 7), figure(s["duration"]))
            for n, s in saturation.items()
        ]
        blocks.append(columns_text([("saturated", "first at [s]", "in all [s]"), *lines]))
    state = "Complete" if results.complete else "INCOMPLETE"
    verdict = "certified" if results.certified else "not certified"
    return "\n\n".join([*blocks, f"{state} after {summary['steps']} steps; {verdict}."])
