"""A profile's values, and their unit."""

from __future__ import annotations

import re
from decimal import Decimal

import numpy as np

from mosaik_passive_dc.arrays import Floats, Ints
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.formats.profiles.reading import Reading
from mosaik_passive_dc.formats.sheets.cells import flag_text, with_decimal_points
from mosaik_passive_dc.formats.sheets.headers import (
    split_header,
)
from mosaik_passive_dc.model.events import Event
from mosaik_passive_dc.model.fields import MAX_MAGNITUDE, to_flag, unit_of
from mosaik_passive_dc.model.refusals import show, validated
from mosaik_passive_dc.model.units import split_quantity, to_si, unit_factor, usual_unit

#: What may be a unit that is run together with a name, as in PVkW, or by chance, as in BHKW.
_HIDDEN_UNIT = re.compile(r"(?i:k[wv])(?![a-z])|[Mm][WVAS](?![A-Za-z])|\bhp\b")
#: After a column's name in a remark: "is in kW", ": kW" or "[kW]". A legend ends with "(kW)".
_STATED_UNIT = (
    r"""(?<!\w){name}["']?(?:\s+(?:is|are))?\s*(?:in\s|[:=\[(])\s*["']?([^\s,;."')\]}}]+)"""
)
_LEGEND = r"{name}:.*\(([^()]*)\)$"


def written_unit(reading: Reading) -> str:
    """The unit of the column's plain numbers: the key's, the header's, or that of a remark.

    It is empty if none is stated, and they are then in SI units.
    """
    profile, header = reading.profile, reading.values.header
    if (si := unit_of(Event, profile.key)) is None:
        return ""
    if profile.unit is not None:
        return profile.unit
    if in_header := split_header(header, si).unit:
        return in_header
    stated = _unit_in_remarks(reading, si)
    # A scale of the user's own may already convert the unit.
    has_scale = abs(profile.scale) != 1
    if stated and not has_scale:
        return stated
    if stated:
        doubt = stated if unit_factor(stated, si) != 1 else None
    else:
        doubt = None if has_scale else _unit_nearby(reading, si)
    if doubt:
        where = "its" if doubt in header else "the file's"
        reading.sheet.warn(
            None,
            f"{show(header)} is read in {si}; if {where} {doubt!r} is a unit, set "
            f'that as the profile\'s unit, or else confirm with unit = "{si}"',
        )
    return ""


def _is_unit_of(word: str, si: str) -> bool:
    usual = usual_unit(word)
    return usual is not None and usual.si == si


def _unit_in_remarks(reading: Reading, si: str) -> str | None:
    """A fitting unit that a remark states for this very column."""
    name = re.escape(reading.values.header)
    for remark in reading.table.remarks:
        found = re.findall(_STATED_UNIT.format(name=name), remark, re.IGNORECASE)
        found += re.findall("^" + _LEGEND.format(name=name), remark)
        if unit := next((word for word in found if _is_unit_of(word, si)), None):
            return str(unit)
    return None


def _unit_nearby(reading: Reading, si: str) -> str | None:
    """What may be the unit: a part of the header, or any fitting word with a prefix in a remark."""
    if hidden := _HIDDEN_UNIT.search(reading.values.header):
        return hidden[0]
    words = (
        word for text in reading.table.remarks for word in re.findall(r"\b[kMmG][A-Za-z]+", text)
    )
    return next((word for word in words if word[1:] == si and _is_unit_of(word, si)), None)


def read_values(reading: Reading, used: Ints, written: str) -> Floats:
    """The values of these rows in SI units, checked like an event's. See `written_unit`."""
    profile, sheet, column = reading.profile, reading.sheet, reading.values
    unit = unit_of(Event, profile.key)
    if unit is None:  # The key is a flag.
        if profile.scale != 1:
            raise sheet.error(None, f"scale cannot multiply {profile.key}; remove it")
        cells = [flag_text(cell) for cell in column.cells]
        factor = Decimal(1)
    else:
        cells = with_decimal_points(sheet, column, reading.table.sample_cells())
        factor = _factor(reading, written, unit)
    scale = Decimal(repr(profile.scale))
    values = np.empty(len(used))
    for position, k in enumerate(used.tolist()):
        try:
            if unit is None:
                values[position] = to_flag(cells[k])
            elif (quantity := split_quantity(cells[k])) and not quantity.unit:
                values[position] = float(Decimal(quantity.number) * factor * scale)
            else:
                values[position] = to_si(cells[k], unit) * profile.scale
        except ValueError as error:
            raise sheet.error(
                column.rows[k], f"{show(column.cells[k])} under {show(column.header)} {error}"
            ) from None
    # A computed sin(π) leaves a tiny value, which would be out of range.
    values[abs(values) < 1 / MAX_MAGNITUDE] = 0
    # If the least and the greatest value are in the key's range, all are.
    for position in {int(values.argmin()), int(values.argmax())}:
        change = {"time": 0, "target": profile.target, profile.key: float(values[position])}
        validated(Event, change, f"{sheet.path}, row {column.rows[used[position]]}")
    return values


def _factor(reading: Reading, written: str, unit: str) -> Decimal:
    """What turns the column's plain numbers into SI units."""
    if written == "%" and reading.profile.scale != 1:  # The scale is what 100 % stand for.
        return Decimal("0.01")
    quantity = split_quantity(f"1 {written}")
    if quantity is None:
        raise _unfit_unit(reading, written, unit, "is no unit that fits")
    try:
        return unit_factor(quantity.unit, unit)
    except ValueError as error:
        reason, _, _ = str(error).partition(";")  # Its remedy is for a single value.
        raise _unfit_unit(reading, written, unit, reason) from None


def _unfit_unit(reading: Reading, written: str, unit: str, reason: str) -> InputError:
    """The error for a column's unit that does not convert to the key's."""
    profile, sheet, column = reading.profile, reading.sheet, reading.values
    usual = usual_unit(written)
    intervals = np.diff(reading.times.seconds)
    remedy = f'set unit = "{unit}" or the one that is meant, with a scale if need be'
    if written == "%":
        reason = "needs a scale"
        remedy = f"set scale to what 100 % are in {unit}"
    elif written.lower() == f"m{unit.lower()}":
        reason = "may be mega or milli"
        remedy = f'set unit = "M{unit}" or "m{unit}"'
    elif usual and (usual.si, unit) == ("J", "W") and len(intervals):
        scale = profile.scale * float(usual.factor) / float(np.median(intervals))
        reason = "is an energy"
        remedy = f'if it is that of each interval, set unit = "W" and scale = {scale:.10g}'
    return sheet.error(
        None, f"{show(written)} of {show(column.header)} {reason} for {profile.key}; {remedy}"
    )
