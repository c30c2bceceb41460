"""Time zones, as a profile's key, a header or a cell names them."""

from __future__ import annotations

import contextlib
import datetime as dt
import functools
import re
import zoneinfo

from mosaik_passive_dc.formats.profiles.stamps import HOUR, MINUTE
from mosaik_passive_dc.formats.sheets.sheet import Sheet
from mosaik_passive_dc.model.refusals import show

#: A zone such as "+01:00" or "UTC-5".
_OFFSET = re.compile(r"(?:UTC|GMT)? ?(?P<sign>[+-])(?P<h>[01]?\d)(?::?(?P<m>[0-5]\d))?")
#: Hours east of UTC. Abbreviations that two regions share, such as CST and IST, are left out.
_ZONES = {
    **dict.fromkeys(("Z", "UTC", "GMT", "WET"), 0),
    **dict.fromkeys(("CET", "MEZ", "WEST"), 1),
    **dict.fromkeys(("CEST", "MESZ", "EET"), 2),
    **{"EEST": 3, "EDT": -4, "EST": -5, "CDT": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8},
}
#: A header states a zone so: UTC+1, or CET/CEST for a clock that follows summer time.
_IN_A_HEADER = re.compile(
    r"(?<![A-Z])(?:(?:UTC|GMT)(?: ?[+-][\d:]+)?|(?P<winter>[CEW]ET)/[CEW]EST)(?![A-Z])"
)


def fixed_zone(offset: float) -> dt.timezone:
    """The zone that is always this many seconds ahead of UTC."""
    return dt.timezone(dt.timedelta(seconds=offset))


def utc_offset(zone: dt.tzinfo, date: dt.datetime) -> float:
    """s: how far the zone's clock is ahead of UTC at this date."""
    offset = zone.utcoffset(date)
    return offset.total_seconds() if offset else 0.0


def column_zone(sheet: Sheet, header: str, time_zone: str | None) -> dt.tzinfo | None:
    """The zone of dates that state none: the profile's `time_zone`, or else the header's."""
    if time_zone is None:
        stated = _IN_A_HEADER.search(header.upper())
        return _named(stated["winter"] or "") or cell_zone(stated[0]) if stated else None
    if zone := _named(time_zone) or _named(time_zone.upper()) or cell_zone(time_zone):
        return zone
    raise sheet.error(
        None,
        f'time_zone = {show(time_zone)} is unknown; name one such as "Europe/Berlin", or an offset '
        'such as "+01:00"',
    )


def _named(name: str) -> dt.tzinfo | None:
    """The zone that `zoneinfo` knows by this name. To it, CET has summer time."""
    with contextlib.suppress(KeyError, ValueError, OSError):
        return zoneinfo.ZoneInfo(name)
    return None


@functools.lru_cache(maxsize=64)
def cell_zone(text: str) -> dt.tzinfo | None:
    """The zone after a time, or None if it is unknown. There, CET says that it is not CEST."""
    # Java writes the name after the offset, as in "+01:00[Europe/Berlin]".
    text = text.strip("() ").partition("[")[0].replace("−", "-")
    if text.upper() in _ZONES:
        return fixed_zone(HOUR * _ZONES[text.upper()])
    if match := _OFFSET.fullmatch(text):
        offset = HOUR * int(match["h"]) + MINUTE * int(match["m"] or 0)
        return fixed_zone(offset if match["sign"] == "+" else -offset)
    return _named(text) if "/" in text else None
