"""Numbers, truth values and units as they stand in cells."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

from mosaik_passive_dc.formats.sheets.sheet import Column, Row, Sheet
from mosaik_passive_dc.model.refusals import show
from mosaik_passive_dc.model.units import usual_unit

_NUMBER = re.compile(r"([+\-−–]?) ?(\d(?:[\d.,]|[ '’](?=\d{3}))*|[.,]\d+)([^\d.,].*)?", re.DOTALL)
#: The digits that each decimal mark allows, with the thousands in groups or not.
_DIGITS = {
    mark: re.compile(rf"(?:\d*|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?")
    for mark, group in (".,", ",.")
}
_FLAGS = {
    **dict.fromkeys(("true", "yes", "y", "on", "closed", "1,0"), "true"),
    **dict.fromkeys(("false", "no", "n", "off", "open", "0,0"), "false"),
    **dict.fromkeys(("wahr", "ja", "ein", "an", "vrai"), "true"),
    **dict.fromkeys(("falsch", "nein", "aus", "faux"), "false"),
}
_BRACKETS = re.compile(r"\[([^\[\]]*)\]|[({<]([^(){}<>]*)[)}>]")
#: What may follow a unit of power, as in kWel and kW_AC.
_QUALIFIER = re.compile(r"(?<=W)_?(?:el|ac|dc|peak)$", re.IGNORECASE)
_WORD = re.compile(r"(?:^|\s+in\s+|\s*[/,]\s*|[\s_.-]+)(?=([^\s_.,-]+))")
_PURE = ("", "-", "1", "pu", "p.u.", "p.u")


def is_number(cell: str) -> bool:
    """Whether a cell begins like a number."""
    return _NUMBER.fullmatch(cell) is not None


def flag_text(cell: str) -> str:
    """A truth value in a spreadsheet's words, as the model reads it."""
    return _FLAGS.get(cell.lower(), cell)


def pointed(sheet: Sheet, column: Column, others: Iterable[str]) -> list[str]:
    """A column's cells with a decimal point and no groups. What is no number stays as it is.

    Where the column itself leaves its decimal mark open, the numbers in `others` decide.
    """
    parts = {cell: match for cell in set(column.cells) if (match := _NUMBER.fullmatch(cell))}
    mark = sheet.decimal or _decimal_mark(sheet, column, parts, others)
    plain, digits = {}, _DIGITS[mark]
    table = str.maketrans({".": "", ",": "", " ": "", "'": "", "’": "", mark: "."})
    for cell, match in parts.items():
        if digits.fullmatch(match[2]):
            sign = "" if match[1] in "+" else "-"
            plain[cell] = sign + match[2].translate(table) + (match[3] or "")
    if len(plain) < len(parts):
        k = next(k for k, cell in enumerate(column.cells) if cell in parts and cell not in plain)
        raise sheet.error(
            column.rows[k],
            f"{show(column.cells[k])} under {show(column.header)} is no number with the decimal "
            f"mark {mark!r}; write the whole column in one way",
        )
    return [plain.get(cell, cell) for cell in column.cells]


def _marks(digits: Iterable[str]) -> dict[str, int]:
    """How many of these numbers make sense with only one of the decimal marks, by that mark."""
    votes = {".": 0, ",": 0}
    for each in digits:
        fitting = [mark for mark, pattern in _DIGITS.items() if pattern.fullmatch(each)]
        if len(fitting) == 1:
            votes[fitting[0]] += 1
    return {mark: count for mark, count in votes.items() if count}


def _decimal_mark(
    sheet: Sheet, column: Column, parts: dict[str, re.Match[str]], others: Iterable[str]
) -> str:
    marked = {cell: match[2] for cell, match in parts.items() if re.search("[.,]", match[2])}
    if votes := _marks(marked.values()):
        return max(votes, key=votes.__getitem__)
    open_cells = {cell for cell, digits in marked.items() if _DIGITS["."].fullmatch(digits)}
    if not open_cells:
        return "."
    votes = _marks(match[2] for cell in others if (match := _NUMBER.fullmatch(cell)))
    if len(votes) == 1:
        return next(iter(votes))
    k, cell = next((k, cell) for k, cell in enumerate(column.cells) if cell in open_cells)
    mark = "." if "." in marked[cell] else ","
    other = "," if mark == "." else "."
    doubt = f"the {mark!r} in {show(cell)} may mark decimals or thousands"
    if (mark == ",") != (sheet.separator == ";"):
        raise sheet.error(
            column.rows[k], f'{doubt}; set decimal = "{mark}" or, for thousands, "{other}"'
        )
    if sheet.separator != ",":
        sheet.warn(
            column.rows[k], f'{doubt}, and is read as decimals; set decimal = "{mark}" to confirm'
        )
    return mark


def plain_header(header: str) -> str:
    """A header without what differs between two spellings of it."""
    text = unicodedata.normalize("NFKC", header).casefold().lstrip("#")
    return " ".join(re.sub(r"[\[\]()_]", " ", text).split())


def split_header(header: str, si: str | None = None) -> tuple[str, str]:
    """A header's name and its unit: "PV [kW]", "PV (kW)", "PV / kW", "PV in kW" or "pv_kw".

    Outside brackets a word may be a unit by chance, as in "house A". If `si` says what is wanted,
    such a word counts only if it is of that kind, or an energy in place of a power.
    """
    header = header.strip()[:300]
    for match in reversed(list(_BRACKETS.finditer(header))):
        inside = _QUALIFIER.sub("", (match[1] or match[2] or "").strip())
        words = [
            word
            for word in (inside.replace(" ", ""), *re.split(r"[\s,;]+", inside))
            if _unit_like(word)
        ]
        if words or match[1] is not None or inside.lower() in _PURE:
            name = " ".join((header[: match.start()] + " " + header[match.end() :]).split())
            unit = next((word for word in words if _fits(word, si)), words[0] if words else inside)
            return name, "" if unit.lower() in _PURE else unit
    for match in reversed(list(_WORD.finditer(header))):
        for word in (match[1], match[1].partition("/")[0]):
            if _unit_like(word) and _fits(word, si):
                name = header[: match.start()] + header[match.end() + len(word) :]
                return name.strip(" _"), word
    return header, ""


def holds_units(row: Row) -> bool:
    """Whether a row gives the units of the headers above it. The first may describe a date.

    Columns of other things, such as a price or a temperature, may have units that we do not know.
    """
    cells = [cell.strip("[]()") for cell in row.cells[1:] if cell]
    known = [cell in ("-", "pu", "p.u.") or _unit_like(cell) for cell in cells]
    unnamed = not row.cells[0] or row.cells[0] in "-" or row.cells[0][0] in "[("
    return any(known) and (all(known) or (unnamed and not any(map(is_number, row.cells))))


def with_units(sheet: Sheet, header: Row, units: Row | None) -> list[str]:
    """The headers, each with the unit that a row below them gives it."""
    headers = list(header.cells)
    for k, cell in enumerate(units.cells[: len(headers)] if units else ()):
        unit, own = cell.strip("[]()"), split_header(headers[k])[1]
        if own and unit not in (*_PURE, own) and headers[k].endswith(("]", ")")):
            raise sheet.error(
                header.number, f"{show(headers[k])} has {show(cell)} below it; keep one unit"
            )
        if unit not in (*_PURE, own):
            headers[k] += f" [{unit}]"
    return headers


def _fits(word: str, si: str | None) -> bool:
    usual = usual_unit(word)
    return si is None or usual is None or usual.si == si or (usual.si, si) == ("J", "W")


def _unit_like(word: str) -> bool:
    """Whether a word is a unit, one in the wrong case such as mw, or one over another."""
    first = re.split("[/*·]", word)[0]
    if word == "1/s" or (first != word and (first == "rad" or usual_unit(first))):
        return re.fullmatch(r"\w+[/*·]\w+", word) is not None
    return bool(usual_unit(word)) or word.lower() in ("mw", "mv", "ma", "mf", "uf", "mh", "uh")
