"""A table of texts, which the terminal and the pages both show."""

from __future__ import annotations

import itertools
import unicodedata
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, TypeVar

T = TypeVar("T")


class Listing(NamedTuple):
    """The first rows of a table, and how many are left out."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    more: int = 0
    note: str = ""

    def without(self, *headings: str) -> Listing:
        """The table without the columns that have these headings, or nothing but dashes."""
        kept = [
            k
            for k, heading in enumerate(self.header)
            if heading not in headings and any(row[k] != "-" for row in self.rows)
        ]
        header, *rows = ([row[k] for k in kept] for row in (self.header, *self.rows))
        return self._replace(header=header, rows=rows)

    def text(self) -> str:
        """The rows, aligned under the header."""
        rows = [self.header, *self.rows]
        widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(cell + " " * (w - _width(cell)) for cell, w in zip(row, widths, strict=True))
            for row in rows
        ]
        rest = [f"... and {self.more:,} more"] if self.more else []
        return "\n".join([*map(str.rstrip, lines), *rest])


def listing(
    title: str,
    header: Sequence[str],
    items: Collection[T],
    cells: Callable[[T], Sequence[str]],
    most: int,
    note: str = "",
) -> Listing:
    """A row for each of the first `most` items."""
    rows = [cells(item) for item in itertools.islice(items, most)]
    return Listing(title, header, rows, len(items) - len(rows), note)


def _width(text: str) -> int:
    """In a terminal, a wide East Asian letter takes two columns."""
    return len(text) + sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
