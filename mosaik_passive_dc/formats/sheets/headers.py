"""The names and the units in a table's headers."""

from __future__ import annotations

import re
import unicodedata
from typing import NamedTuple

from mosaik_passive_dc.formats.sheets.cells import is_number
from mosaik_passive_dc.formats.sheets.sheet import Row, Sheet
from mosaik_passive_dc.model.refusals import show
from mosaik_passive_dc.model.units import usual_unit

#: Only this many characters of a header are searched for its unit.
_MAX_LENGTH = 300
_WIDE_BRACKETS = str.maketrans("（）［］", "()[]")
_BRACKETS = re.compile(r"\[(?P<square>[^\[\]]*)\]|[({<](?P<other>[^(){}<>]*)[)}>]")
#: What may follow a unit of power, as in kWel and kW_AC.
_QUALIFIER = re.compile(r"(?<=W)_?(?:el|ac|dc|peak)$", re.IGNORECASE)
#: What stands before a word. The word is captured, but is not part of the match.
_BEFORE_WORD = re.compile(r"(?:^|\s+in\s+|\s*[/,]\s*|[\s_.-]+)(?=(?P<word>[^\s_.,-]+))")
#: The ways of writing that a number has no unit.
_NO_UNIT = ("", "-", "1", "pu", "p.u.", "p.u")
#: Units that have lost their capitals. They count as units, so that a message can ask for the case.
_WRONG_CASE = ("mw", "mv", "ma", "mf", "uf", "mh", "uh")


class Header(NamedTuple):
    """The two parts of a header. The unit may be empty."""

    name: str
    unit: str


def plain_header(header: str) -> str:
    """A header without what differs between two spellings of it."""
    text = unicodedata.normalize("NFKC", header).casefold().lstrip("#")
    return " ".join(re.sub(r"[\[\]()_]", " ", text).split())


def split_header(header: str, si: str | None = None) -> Header:
    """A header's name and its unit: "PV [kW]", "PV (kW)", "PV / kW", "PV in kW" or "pv_kw".

    Outside brackets a word may be a unit by chance, as in "house A". If `si` says what is wanted,
    such a word counts only if it is of that kind, or an energy in place of a power.
    """
    header = header.strip()[:_MAX_LENGTH].translate(_WIDE_BRACKETS)
    return _split_at_brackets(header, si) or _split_at_word(header, si) or Header(header, "")


def _split_at_brackets(header: str, si: str | None) -> Header | None:
    """Square brackets always hold a unit. Others may hold a remark, as in "PV (roof)"."""
    for match in reversed(list(_BRACKETS.finditer(header))):
        inside = _QUALIFIER.sub("", (match["square"] or match["other"] or "").strip())
        words = [inside.replace(" ", ""), *re.split(r"[\s,;]+", inside)]
        units = [word for word in words if _looks_like_unit(word)]
        if units or match["square"] is not None or inside.lower() in _NO_UNIT:
            name = " ".join((header[: match.start()] + " " + header[match.end() :]).split())
            fitting = [unit for unit in units if _fits(unit, si)]
            unit = (fitting or units or [inside])[0]
            return Header(name, "" if unit.lower() in _NO_UNIT else unit)
    return None


def _split_at_word(header: str, si: str | None) -> Header | None:
    """The last word that is a fitting unit, or that has one before a slash."""
    for match in reversed(list(_BEFORE_WORD.finditer(header))):
        for word in (match["word"], match["word"].partition("/")[0]):
            if _looks_like_unit(word) and _fits(word, si):
                name = header[: match.start()] + header[match.end() + len(word) :]
                return Header(name.strip(" _"), word)
    return None


def holds_units(row: Row) -> bool:
    """Whether a row gives the units of the headers above it. Its first cell may describe a date."""
    first, *others = row.cells
    cells = [cell.strip("[]()") for cell in others if cell]
    is_unit = [cell in ("-", "pu", "p.u.") or _looks_like_unit(cell) for cell in cells]
    if not any(is_unit):
        return False
    if all(is_unit):
        return True
    # A price or a temperature has a unit that is unknown here. Then the first cell decides.
    first_is_no_name = first in ("", "-") or first.startswith(("[", "("))
    return first_is_no_name and not any(map(is_number, row.cells))


def with_units(sheet: Sheet, header: Row, units: Row | None) -> list[str]:
    """The headers, each with the unit that a row below them gives it."""
    headers = list(header.cells)
    if units is None:
        return headers
    for k, cell in enumerate(units.cells[: len(headers)]):
        unit, own_unit = cell.strip("[]()"), split_header(headers[k]).unit
        if unit in _NO_UNIT or unit == own_unit:
            continue
        if own_unit and headers[k].endswith(("]", ")")):
            raise sheet.error(
                header.number, f"{show(headers[k])} has {show(cell)} below it; keep one unit"
            )
        headers[k] += f" [{unit}]"
    return headers


def _fits(word: str, si: str | None) -> bool:
    """Whether a unit may be of the wanted kind. A meter gives energy in place of power."""
    usual = usual_unit(word)
    return si is None or usual is None or usual.si == si or (usual.si, si) == ("J", "W")


def _looks_like_unit(word: str) -> bool:
    """Whether a word is a unit, one in the wrong case such as mw, or one over another."""
    first, *others = re.split("[/*·]", word)
    if word == "1/s" or (others and (first == "rad" or usual_unit(first))):
        return re.fullmatch(r"\w+[/*·]\w+", word) is not None
    return usual_unit(word) is not None or word.lower() in _WRONG_CASE
