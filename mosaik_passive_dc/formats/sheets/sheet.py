"""Splits a CSV file into rows and cells."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.formats.text_file import GUESSED, read_text
from mosaik_passive_dc.model.refusals import as_sentence, show
from mosaik_passive_dc.model.scenario import CsvOptions

MAX_ROWS = 2_000_000
#: The header is looked for among this many rows.
TOP_ROWS = 200
#: A comma comes last, because it may be the decimal mark beside any of the others.
_SEPARATORS = "\t;|,"
#: A line that begins with a digit counts so many times, as a long title may use another separator.
_WEIGHT_OF_DATA = 10
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
#: Excel's first line that names the separator, such as "sep=;".
_DECLARED_SEPARATOR = re.compile(r'"?sep=([^"\n])"?\s*\n', re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')
#: Tabs that only line up the cells beside another separator.
_PADDING_TABS = re.compile(r"\t*([;|])\t*|,\t+")
#: Zero-width spaces and byte-order marks, which pasted and joined files hold.
_INVISIBLE = re.compile("[\u200b\u2060\ufeff]")


class Row(NamedTuple):
    """A row that is not empty, without its trailing empty cells."""

    #: From 1, as a spreadsheet or an editor shows it.
    number: int
    cells: list[str]

    def cell(self, index: int) -> str:
        """A cell, which is empty beyond the row's end."""
        return self.cells[index] if index < len(self.cells) else ""


class Column(NamedTuple):
    """A column's header, and its cells with the numbers of their rows."""

    header: str
    cells: list[str]
    rows: list[int]


class Sheet:
    """A CSV file."""

    def __init__(self, path: str, options: CsvOptions, warnings: list[str]) -> None:
        """Read the file. `warn` appends to `warnings`."""
        self.path = path
        self.decimal = options.decimal
        self._warnings = warnings
        text, self._guessed = read_text(path, options.encoding)
        if text.count("\n") > MAX_ROWS:
            raise InputError(f"{path}: has more than {MAX_ROWS:,} rows; thin it, or split it.")
        self._text = text if text.isascii() else _INVISIBLE.sub("", text)
        self.separator = self._find_separator()
        #: The first rows, among which the header is.
        self.top = list(itertools.islice(self.rows(), TOP_ROWS))
        if not self.top:
            raise InputError(f"{path}: is empty; fill it, or name another file.")

    def _lines(self) -> Iterator[str]:
        return (match[0] for match in _LINE.finditer(self._text))

    def _find_separator(self) -> str:
        """The first of `_SEPARATORS` that is in over half as many lines as the most frequent."""
        if declared := _DECLARED_SEPARATOR.match(self._text):
            return declared[1]
        lines = [
            _QUOTED.sub("x", line).strip()
            for line in itertools.islice(self._lines(), TOP_ROWS)
            if not line.startswith("#")
        ]
        lines += [line for line in lines if line[:1].isdigit()] * (_WEIGHT_OF_DATA - 1)
        counts = {mark: sum(mark in line for line in lines) for mark in _SEPARATORS}
        if all("," in line or ";" in line for line in lines if line):
            counts["\t"] = sum("\t" in _PADDING_TABS.sub(r"\1", line) for line in lines)
        most = max(counts.values())
        if most == 0:
            return " "
        return next(mark for mark in _SEPARATORS if counts[mark] > most / 2)

    def rows(self, after: int = 0) -> Iterator[Row]:
        """The rows below the one with this number."""
        reader = csv.reader(self._lines(), delimiter=self.separator, skipinitialspace=True)
        number = 0
        try:
            for number, raw in enumerate(reader, 1):
                cells = [cell.strip() for cell in raw]
                while cells and not cells[-1]:
                    cells.pop()
                if cells and number > after:
                    yield Row(number, cells)
        except csv.Error:
            raise self.error(number + 1, 'is not CSV; look for a " that is not closed') from None

    def body(self, header: Row) -> Iterator[Row]:
        """The rows below a header, without comments and repetitions of that header."""
        width = len(header.cells)
        for row in self.rows(header.number):
            first = row.cells[0]
            if row.cells == header.cells or first.startswith("# ") or first == "#":
                continue
            if len(row.cells) > width:
                remedy = "give every column a header"
                if self.separator == ",":
                    remedy = "put numbers with a comma in quotes, or " + remedy
                raise self.error(
                    row.number, f"has {len(row.cells)} cells, and the header {width}; {remedy}"
                )
            # A name may begin with #, so such a row is a comment only if it has no other cell.
            is_comment_or_fence = len(row.cells) == 1 and first.startswith(("#", "```"))
            if not is_comment_or_fence:
                yield row

    def error(self, row: int | None, text: str) -> InputError:
        """An error about a row, or about the whole file."""
        return InputError(self._message(row, text))

    def warn(self, row: int | None, text: str) -> None:
        """Add a warning about a row, or about the whole file."""
        self._warnings.append(self._message(row, text))

    def encoding_note(self, *texts: str) -> str:
        """What to add to a message if one of these texts depends on a guess of the encoding."""
        if not self._guessed:
            return ""
        unsure = [text for text in texts if not text.isascii()]
        if not unsure:
            return ""
        return (
            f"It {GUESSED}, giving {show(unsure[0])}. If that is wrong, save it as UTF-8 or name "
            'its encoding, as in encoding = "cp1251"'
        )

    def _message(self, row: int | None, text: str) -> str:
        place = self.path if row is None else f"{self.path}, row {row}"
        return f"{place}: {as_sentence(text)}"
