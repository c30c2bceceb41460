"""Rows of results, in memory or on disk, read in pieces of bounded size."""

from __future__ import annotations

import bisect
import weakref
from collections.abc import Iterator, Sequence
from typing import IO

import numpy as np

from mosaik_passive_dc.arrays import Floats

#: The number of values in one piece.
PIECE = 200_000
_BYTES_PER_VALUE = np.dtype(float).itemsize


class RowTable:
    """A time and `width − 1` values in each row. With a file, the rows are kept there.

    The table closes that file when it is itself discarded.
    """

    def __init__(self, width: int, file: IO[bytes] | None = None) -> None:
        self.width = width
        self._file = file
        if file:
            weakref.finalize(self, file.close)
        self._parts: list[Floats] = [np.zeros((0, width))]
        self._length = 0

    def __len__(self) -> int:
        return self._length

    def append(self, rows: Floats) -> None:
        """Add rows at the end."""
        if self._file:
            self._file.seek(_BYTES_PER_VALUE * self.width * self._length)
            self._file.write(rows.tobytes())
        else:
            self._parts.append(rows)
        self._length += len(rows)

    def rows(self, start: int, stop: int) -> Floats:
        """The rows from `start` up to `stop`, not to be written to."""
        if self._file:
            self._file.seek(_BYTES_PER_VALUE * self.width * start)
            data = self._file.read(_BYTES_PER_VALUE * self.width * (stop - start))
            return np.frombuffer(data).reshape(-1, self.width)
        if len(self._parts) > 1:
            self._parts = [np.concatenate(self._parts)]
        view = self._parts[0][start:stop]
        view.flags.writeable = False
        return view

    def row(self, k: int) -> Floats:
        """One row."""
        row: Floats = self.rows(k, k + 1)[0]
        return row

    def last_at(self, time: float) -> int:
        """The position of the last row that is not after `time`."""
        return bisect.bisect_right(range(self._length), time, key=lambda k: self.row(k)[0]) - 1

    def pieces(
        self, start: int, stop: int, columns: Sequence[int]
    ) -> Iterator[tuple[Floats, Floats]]:
        """Yield the times and the chosen columns of the rows from `start` up to `stop`."""
        height = max(1, PIECE // self.width)
        chosen = np.asarray(columns, dtype=np.intp)
        for first in range(start, stop, height):
            rows = self.rows(first, min(first + height, stop))
            yield rows[:, 0], rows[:, chosen]
