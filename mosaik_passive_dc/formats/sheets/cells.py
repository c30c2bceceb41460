"""Numbers and truth values as they stand in cells."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable

from mosaik_passive_dc.formats.sheets.sheet import Column, Sheet
from mosaik_passive_dc.model.refusals import show

#: A number with any decimal mark and grouping. The rest is its exponent or its unit.
_NUMBER = re.compile(
    r"(?P<sign>[+\-−–]?) ?(?P<digits>\d(?:[\d.,]|[ '’](?=\d{3}))*|[.,]\d+)(?P<rest>[^\d.,].*)?",
    re.DOTALL,
)
#: By decimal mark, the mark that then groups the thousands.
_OTHER_MARK = {".": ",", ",": "."}
#: By decimal mark, the digits that it allows, with the thousands in groups or not.
_DIGITS = {
    mark: re.compile(rf"(?:\d*|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?")
    for mark, group in _OTHER_MARK.items()
}
#: What files hold in place of a missing value, in lower case.
_MISSING = {
    *("", "-", "--", "–", "—", "?", "na", "n/a", "#n/a", "n/e", "#nv", "nan", "null", "none"),
    *("unavailable", "unknown"),
}
_FLAGS = {
    **dict.fromkeys(("true", "yes", "y", "on", "closed", "1,0"), "true"),
    **dict.fromkeys(("false", "no", "n", "off", "open", "0,0"), "false"),
    **dict.fromkeys(("wahr", "ja", "ein", "an", "vrai"), "true"),
    **dict.fromkeys(("falsch", "nein", "aus", "faux"), "false"),
}


def is_number(cell: str) -> bool:
    """Whether a cell begins like a number."""
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    """Whether a cell stands for no value."""
    return cell.lower() in _MISSING


def flag_text(cell: str) -> str:
    """A truth value in a spreadsheet's words, as the model reads it."""
    return _FLAGS.get(cell.lower(), cell)


def with_decimal_points(sheet: Sheet, column: Column, others: Iterable[str]) -> list[str]:
    """A column's cells with a decimal point and no groups. What is no number stays as it is.

    Where the column itself leaves its decimal mark open, the numbers in `others` decide.
    """
    numbers = {cell: match for cell in set(column.cells) if (match := _NUMBER.fullmatch(cell))}
    mark = sheet.decimal or _decimal_mark(sheet, column, numbers, others)
    translation = str.maketrans(mark, ".", _OTHER_MARK[mark] + " '’")
    rewritten = {}
    for cell, match in numbers.items():
        if _DIGITS[mark].fullmatch(match["digits"]):
            sign = "" if match["sign"] in ("", "+") else "-"
            rewritten[cell] = sign + match["digits"].translate(translation) + (match["rest"] or "")
    if misfits := numbers.keys() - rewritten.keys():
        row, cell = _first_of(column, misfits)
        raise sheet.error(
            row,
            f"{show(cell)} under {show(column.header)} is no number with the decimal "
            f"mark {mark!r}; write the whole column in one way",
        )
    return [rewritten.get(cell, cell) for cell in column.cells]


def _first_of(column: Column, cells: set[str]) -> tuple[int, str]:
    """The first of these cells in a column, after the number of its row."""
    return next(each for each in zip(column.rows, column.cells, strict=True) if each[1] in cells)


def _count_marks(numbers: Iterable[str]) -> Counter[str]:
    """How many of these numbers make sense with only one of the decimal marks, by that mark."""
    counts: Counter[str] = Counter()
    for digits in numbers:
        fitting = [mark for mark, pattern in _DIGITS.items() if pattern.fullmatch(digits)]
        if len(fitting) == 1:
            counts[fitting[0]] += 1
    return counts


def _decimal_mark(
    sheet: Sheet, column: Column, numbers: dict[str, re.Match[str]], others: Iterable[str]
) -> str:
    """The mark that the column shows, or else `others`, or else the file's separator."""
    marked = {
        cell: match["digits"]
        for cell, match in numbers.items()
        if re.search("[.,]", match["digits"])
    }
    if counts := _count_marks(marked.values()):
        return "," if counts[","] > counts["."] else "."
    # Every marked number now fits both marks, as 1.234 does, or neither.
    ambiguous = {cell for cell, digits in marked.items() if _DIGITS["."].fullmatch(digits)}
    if not ambiguous:
        return "."
    counts = _count_marks(match["digits"] for cell in others if (match := _NUMBER.fullmatch(cell)))
    if len(counts) == 1:
        return next(iter(counts))

    row, cell = _first_of(column, ambiguous)
    mark = "." if "." in marked[cell] else ","
    doubt = f"the {mark!r} in {show(cell)} may mark decimals or thousands"
    # Spreadsheets separate cells with semicolons where the decimal mark is a comma.
    usual_mark = "," if sheet.separator == ";" else "."
    if mark != usual_mark:
        raise sheet.error(
            row, f'{doubt}; set decimal = "{mark}" or, for thousands, "{_OTHER_MARK[mark]}"'
        )
    if sheet.separator != ",":
        sheet.warn(row, f'{doubt}, and is read as decimals; set decimal = "{mark}" to confirm')
    return mark
