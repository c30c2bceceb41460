"""Reduces any number of rows and columns to curves that can be drawn."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.results.table import Table
from mosaik_passive_dc.results.traces import Columns

MAX_CURVES = 10
_BUCKETS = 700


class Curves(NamedTuple):
    """Named curves over common times, and the envelope of all if there are too many to name."""

    times: Floats
    names: list[str]
    values: Floats
    envelope: Floats | None
    total: int


def curves(table: Table, columns: Columns, start: int, stop: int, most: int = MAX_CURVES) -> Curves:
    """The rows from `start` up to `stop`. Of too many columns, the worst cases are named."""
    many = len(columns.names) > most
    shown = _worst(table, columns, start, stop) if many else list(range(len(columns.names)))

    def pieces() -> Iterator[tuple[Floats, Floats]]:
        for times, values in table.pieces(start, stop, columns.positions):
            bounds = [values.min(axis=1), values.max(axis=1)] if many else []
            yield times, np.column_stack([values[:, shown], *bounds])

    if stop - start > 4 * _BUCKETS:
        times, values = _thin(pieces(), table.row(start)[0], table.row(stop - 1)[0])
    else:
        times, values = _smooth(*map(np.concatenate, zip(*pieces(), strict=True)))
    names, envelope = [columns.names[k] for k in shown], values[:, -2:] if many else None
    return Curves(times, names, values[:, : len(shown)], envelope, len(columns.names))


def _worst(table: Table, columns: Columns, start: int, stop: int) -> list[int]:
    """The columns that go lowest, go highest and swing most."""
    low = high = table.row(start)[columns.positions]
    for _, values in table.pieces(start, stop, columns.positions):
        low, high = np.minimum(low, values.min(axis=0)), np.maximum(high, values.max(axis=0))
    return list(dict.fromkeys(map(int, [low.argmin(), high.argmax(), *np.argsort(low - high)[:2]])))


def _smooth(times: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Add points between sparse rows. This interpolant never overshoots the recorded values."""
    if len(times) < 3:
        return times, values
    fine = np.union1d(times, np.linspace(times[0], times[-1], _BUCKETS))
    return fine, PchipInterpolator(times, values)(fine)


def _thin(
    pieces: Iterator[tuple[Floats, Floats]], begin: float, end: float
) -> tuple[Floats, Floats]:
    """Keep the least and the greatest value of each short span, so that no peak is lost."""
    spans: dict[int, tuple[Floats, Floats]] = {}
    for times, values in pieces:
        buckets = ((times - begin) / (end - begin) * _BUCKETS).astype(int)
        for bucket, first, count in zip(
            *np.unique(buckets, return_index=True, return_counts=True), strict=True
        ):
            at, part = times[first : first + count], values[first : first + count]
            if bucket in spans:
                at, part = np.append(spans[bucket][0], at), np.vstack([spans[bucket][1], part])
            low, high = part.min(axis=0), part.max(axis=0)
            rising = part.argmin(axis=0) <= part.argmax(axis=0)
            extremes = [np.where(rising, low, high), np.where(rising, high, low)]
            spans[bucket] = at[[0, 0, -1, -1]], np.array([part[0], *extremes, part[-1]])
    kept_times, kept_values = zip(*spans.values(), strict=True)
    return np.concatenate(kept_times), np.concatenate(kept_values)
