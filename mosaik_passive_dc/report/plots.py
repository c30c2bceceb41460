"""Plots onto a user's own axes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.columns import split_column
from mosaik_passive_dc.report.pictures.drawing import legend
from mosaik_passive_dc.results.column_groups import ColumnGroups
from mosaik_passive_dc.results.outcome import Outcome

_MAX_LABELLED = 20


def plot_columns(results: Outcome, chosen: Sequence[str], ax: Axes | None) -> Axes:
    """Draw every row of the chosen columns, or of the bus voltages, on the given or new axes."""
    names = list(results)
    chosen = chosen or [names[position] for position in ColumnGroups(results).voltages.positions]
    if not chosen:
        raise InputError("No voltage was recorded; name the columns to plot.")
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    attributes = list(dict.fromkeys(split_column(column)[1] for column in chosen))
    lines = ax.plot(results.time, np.column_stack([results[column] for column in chosen]))
    for line, column in zip(lines, chosen, strict=True):
        line.set_label(column.replace("$", r"\$"))
    if len(chosen) <= _MAX_LABELLED:
        legend(ax, lines, chosen)
    ax.set(xlabel="time [s]", ylabel=", ".join(attributes))
    return ax
