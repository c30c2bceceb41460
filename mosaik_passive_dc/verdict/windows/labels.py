"""The windows by the names of their elements."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

from mosaik_passive_dc.arrays import Floats, Ints
from mosaik_passive_dc.control.frequency.margin import as_window
from mosaik_passive_dc.nodal.circuit import Layout
from mosaik_passive_dc.verdict.windows import ElementWindow
from mosaik_passive_dc.verdict.windows.cover import line_bounds

_ROWS_OF_A_KIND = 10
_NAMES = 5


class Labels:
    """Names buses by what is on them."""

    def __init__(self, layout: Layout, dgus: Sequence[str]) -> None:
        self.layout, self._dgus = layout, dgus

    def bus(self, bus: int) -> str:
        """Such as "battery and solar at storage"."""
        layout = self.layout
        names = [self._dgus[k] for k in np.flatnonzero(layout.dgu_bus == bus).tolist()]
        names += [layout.load_name(k) for k in np.flatnonzero(layout.load_bus == bus)[:-1].tolist()]
        return f"{listed(names)} at {layout.buses[bus]}" if names else layout.buses[bus]

    def line(self, line: int) -> str:
        """Its name."""
        return self.layout.lines[line].name


def listed(items: Sequence[str], most: int = 3) -> str:
    """Such as "a, b and 5 more"."""
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def element_windows(labels: Labels, least: Floats, greatest: Floats) -> list[ElementWindow]:
    """The buses' and lines' windows in a bounded number of rows, the tightest of a kind first."""
    layout, lines = labels.layout, line_bounds(labels.layout)
    has_load = np.bincount(layout.load_bus, minlength=layout.size) > 1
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
    # Bounds within a thousandth count as equal.
    low, high = (
        np.round(1e3 * np.log(each[members].clip(1e-30, 1e30))) for each in (least, greatest)
    )
    empty = (least > greatest)[members] | np.isinf(least[members])
    rank = np.unique(np.where(empty, -1e12, 1e6 * high - low), return_inverse=True)[1]
    rank = np.minimum(rank, _ROWS_OF_A_KIND - 1)
    layout = labels.layout
    for row in range(rank.max() + 1):
        some = members[rank == row]
        first = some[:_NAMES].tolist()
        label = labels.line(first[0]) if kind == "line" else labels.bus(first[0])
        yield {
            "kind": kind,
            "label": label + f" (and {len(some) - 1} more)" * (len(some) > 1),
            "names": [labels.line(k) if kind == "line" else layout.buses[k] for k in first],
            "count": len(some),
            "window": as_window(float(least[some].max()), float(greatest[some].min())),
        }
