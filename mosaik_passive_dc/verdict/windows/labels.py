"""The windows by the names of their elements."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

from mosaik_passive_dc.arrays import Floats, Ints
from mosaik_passive_dc.control.frequency.margin import as_window
from mosaik_passive_dc.nodal.layout import Layout
from mosaik_passive_dc.verdict.windows import ElementWindow

#: The report has so many rows for each kind of element, and so many names in a row.
_ROWS_OF_A_KIND, _NAMES = 10, 5
#: Bounds that differ by less than this part count as equal.
_RESOLUTION = 1e-3


class Labels:
    """Names buses by what is on them."""

    def __init__(self, layout: Layout, dgus: Sequence[str]) -> None:
        self.layout, self._dgus = layout, dgus

    def bus(self, bus: int) -> str:
        """Such as "battery and solar at storage"."""
        layout = self.layout
        names = [self._dgus[k] for k in np.flatnonzero(layout.dgu_bus == bus).tolist()]
        loads = np.flatnonzero(layout.load_bus[: len(layout.loads)] == bus)
        names += [layout.load_name(k) for k in loads.tolist()]
        return f"{listed(names)} at {layout.buses[bus]}" if names else layout.buses[bus]

    def line(self, line: int) -> str:
        """Its name."""
        return self.layout.lines[line].name


def listed(items: Sequence[str], most: int = 3) -> str:
    """Such as "a, b and 5 more"."""
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1} more"]
    if len(items) == 1:
        return items[0]
    return f"{', '.join(items[:-1])} and {items[-1]}"


def element_windows(labels: Labels, least: Floats, greatest: Floats) -> list[ElementWindow]:
    """The buses' and lines' windows in a bounded number of rows, the tightest of a kind first."""
    layout, lines = labels.layout, labels.layout.rl_lines.time_constant()
    has_load = np.bincount(layout.load_bus[: len(layout.loads)], minlength=layout.size) > 0
    loaded = ~layout.has_dgu & (has_load | np.isfinite(greatest))
    return [
        *_rows("dgu", labels, np.flatnonzero(layout.has_dgu), least, greatest),
        *_rows("loads", labels, np.flatnonzero(loaded), least, greatest),
        *_rows("line", labels, np.arange(len(lines)), lines, np.full(len(lines), np.inf)),
    ]


def _rows(
    kind: Literal["line", "loads", "dgu"],
    labels: Labels,
    members: Ints,
    least: Floats,
    greatest: Floats,
) -> Iterable[ElementWindow]:
    if not len(members):
        return
    rank = np.minimum(_tightness_rank(least[members], greatest[members]), _ROWS_OF_A_KIND - 1)
    for row in range(rank.max() + 1):
        alike = members[rank == row]
        first = alike[:_NAMES].tolist()
        if kind == "line":
            names = [labels.line(k) for k in first]
            label = names[0]
        else:
            names = [labels.layout.buses[k] for k in first]
            label = labels.bus(first[0])
        if len(alike) > 1:
            label += f" (and {len(alike) - 1} more)"
        window = as_window(float(least[alike].max()), float(greatest[alike].min()))
        yield ElementWindow(kind=kind, label=label, names=names, count=len(alike), window=window)


def _tightness_rank(least: Floats, greatest: Floats) -> Ints:
    """Number windows from 0: the empty ones, then by earliest end, and then by latest start."""

    def steps(seconds: Floats) -> Floats:
        """The logarithm in steps of the resolution. The bounds keep 0 and infinity finite."""
        logarithm: Floats = np.log(seconds.clip(1e-30, 1e30))
        return np.round(logarithm / _RESOLUTION)

    # np.unique sorts complex numbers by their real parts, and then by their imaginary parts.
    keys = steps(greatest) - 1j * steps(least)
    keys[(least > greatest) | np.isinf(least)] = -np.inf
    return np.unique(keys, return_inverse=True)[1]
