"""Builds report.html: one file that works offline."""

from __future__ import annotations

import importlib.resources

import jinja2
from markupsafe import Markup
from matplotlib.figure import Figure

from mosaik_passive_dc.formats.toml_text import toml_text
from mosaik_passive_dc.model.scenario import Scenario
from mosaik_passive_dc.report import terminal
from mosaik_passive_dc.report.diagram import diagram
from mosaik_passive_dc.report.drawing import svg_of
from mosaik_passive_dc.report.plots import close_up, overview
from mosaik_passive_dc.results.metrics import SETTLING_BAND
from mosaik_passive_dc.results.outcome import Outcome
from mosaik_passive_dc.results.traces import Traces

_MAX_CLOSE_UPS = 20
_MAX_ROWS = 200


def report_page(results: Outcome) -> str:
    """The page's text."""
    summary, traces = results.summary, Traces(results)
    scenario = Scenario.model_validate(summary["scenario"])
    events = summary["events"]
    ends = [event["time"] for event in events[1:]] + [traces.table.row(len(traces.table) - 1)[0]]
    worst = sorted(
        range(len(events)), key=lambda k: -max(events[k]["dip"] or 0, events[k]["overshoot"] or 0)
    )
    alike: dict[str, list[str]] = {}
    for name, design in summary["dgus"].items():
        alike.setdefault(repr(design), []).append(name)
    # DGUs without a certificate come first, so that a cut cannot hide them.
    groups = sorted(alike.values(), key=lambda names: summary["dgus"][names[0]]["certified"])

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(
        figure=terminal.figure,
        gains=terminal.gains_text,
        poles=terminal.poles_text,
        certificate=terminal.certificate_text,
        margins=terminal.margins_text,
    )
    template = importlib.resources.files(__package__).joinpath("report.html.j2").read_text("utf-8")
    return environment.from_string(template).render(
        summary=summary,
        scenario=scenario,
        scenario_text=toml_text(summary["scenario"]),
        diagram=_embed(diagram(scenario)),
        overview=_embed(overview(results, ["V[V]", "I[A]", "I_out[A]", "P_out[W]", "P[W]"])),
        close_ups=[
            (k + 1, events[k], _embed(close_up(traces, events[k], ends[k])))
            for k in sorted(worst[:_MAX_CLOSE_UPS])
        ],
        groups=groups,
        band=SETTLING_BAND,
        most=_MAX_ROWS,
    )


def _embed(figure: Figure | None) -> Markup | None:
    # matplotlib escapes all text in SVG.
    return None if figure is None else Markup(svg_of(figure))
