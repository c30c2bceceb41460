"""Draws the voltages of a sweep's cases over each other."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from mosaik_passive_dc.report.pictures.drawing import WIDTH, legend, plain
from mosaik_passive_dc.report.pictures.panels import label_time
from mosaik_passive_dc.report.words import Calendar, shorten
from mosaik_passive_dc.results.cases import Case

#: Of more cases, the legend names only every second, third and so on.
_MAX_LABELLED = 20
#: matplotlib has this many distinct colours. More cases get shades along a scale.
_DISTINCT_COLOURS = 10
#: The most characters in a label.
_LABEL = 40


def overlay(cases: Sequence[Case]) -> Figure | None:
    """A panel for each bus with a curve for each case; for many buses, the lowest and highest."""
    drawn = [case for case in cases if case._voltages]
    curves = [case._voltages for case in cases if case._voltages]
    if not drawn:
        return None
    named = all(each.envelope is None and each.names == curves[0].names for each in curves)
    titles = curves[0].names if named else ["lowest bus", "highest bus"]
    picture = Figure(figsize=(WIDTH, 1.2 + 1.7 * len(titles)), layout="constrained")
    axes = picture.subplots(len(titles), sharex=True, squeeze=False)[:, 0]
    dates = {run.grid.start_date for case in drawn if (run := case._run)}
    length = max(voltages.times[-1] for voltages in curves)
    unit = label_time(axes[-1], Calendar.of(length, dates.pop() if len(dates) == 1 else None))
    shades = mpl.colormaps["viridis"](np.linspace(0, 0.9, len(drawn)))
    handles = []
    for k, voltages in enumerate(curves):
        values = voltages.lines
        series = values.T if named else [values.min(axis=1), values.max(axis=1)]
        colour = f"C{k}" if len(drawn) <= _DISTINCT_COLOURS else shades[k]
        layer = 3 - k / len(drawn)  # The first case lies on top.
        for ax, curve in zip(axes, series, strict=True):
            (line,) = ax.plot(voltages.times / unit, curve, color=colour, lw=1.1, zorder=layer)
        handles.append(line)
    for ax, title in zip(axes, titles, strict=True):
        plain(ax.set_ylabel(f"{shorten(title, 18)} [V]"))
        ax.margins(x=0)
        ax.grid(alpha=0.25)
        ax.ticklabel_format(axis="y", useOffset=False)
    labels = _labels(drawn)
    every = math.ceil(len(drawn) / _MAX_LABELLED)
    title = "\n".join(cases[0].values)
    legend(picture, handles[::every], labels[::every], loc="outside right upper", title=title)
    return picture


def _labels(cases: Sequence[Case]) -> list[str]:
    """Each case's values. Those of cases with users' objects are shortened one by one."""
    of_objects = {setting for case in cases for setting in case._labels}
    if not of_objects:
        texts = [shorten(", ".join(map(str, case._settings.values())), _LABEL) for case in cases]
    else:
        columns = [[str(case._settings[setting]) for case in cases] for setting in cases[0].values]
        texts = [", ".join(row) for row in zip(*map(_kept_apart, columns), strict=True)]
    return [text + _caveat(case) for text, case in zip(texts, cases, strict=True)]


def _kept_apart(labels: Sequence[str]) -> list[str]:
    """Shorten labels so that different ones stay different."""
    alike: dict[str, list[str]] = {}
    for label in dict.fromkeys(labels):
        alike.setdefault(shorten(label, _LABEL), []).append(label)
    short = {}
    for cut, group in alike.items():
        if len(group) == 1:
            short[group[0]] = cut
            continue
        # They differ only in the middle, so show the word in which that begins.
        shared = itertools.takewhile(
            lambda letters: len(set(letters)) == 1, zip(*group, strict=False)
        )
        start = group[0].rfind(" ", 0, len(list(shared))) + 1
        head = f"{cut[: _LABEL // 4]}…" if start else ""
        texts = [f"{head}{label[start : start + _LABEL - len(head)]}…" for label in group]
        if len(set(texts)) < len(texts):
            texts = [f"{text} #{number}" for number, text in enumerate(texts, 1)]
        short.update(zip(group, texts, strict=True))
    return [short[label] for label in labels]


def _caveat(case: Case) -> str:
    run = case._run
    if case.error or run is None:
        return " (incomplete)"
    if run.certified or run.stability == "window":
        return ""
    return " (unstable)" if run.stability == "unstable" else " (not certified)"
