"""Spots bus names that look mistyped. A bus exists by being named, so a typo makes a new one."""

from __future__ import annotations

import difflib
import re
from collections import Counter

from mosaik_passive_dc.model.scenario import Scenario

_MAX_SUSPECTS = 20
_SPACING = re.compile(r"[\s_\-]")


def bus_typos(scenario: Scenario) -> list[str]:
    """Return a warning for each bus that is probably meant to be another one."""
    uses = [(dgu.bus, dgu.name) for dgu in scenario.dgus]
    uses += [(load.bus, load.name) for load in scenario.loads]
    uses += [(bus, line.name) for line in scenario.lines for bus in (line.from_bus, line.to_bus)]
    mentions = Counter(bus for bus, _ in uses)
    dgus = {dgu.name for dgu in scenario.dgus}
    warnings = []

    spellings: dict[str, str] = {}
    for bus, _ in mentions.most_common():
        usual = spellings.setdefault(_SPACING.sub("", bus.casefold()), bus)
        if usual != bus:
            warnings.append(f"Bus {bus!r} and bus {usual!r} are separate; is one a typo?")

    suspects = [(bus, user) for bus, user in uses if mentions[bus] == 1]
    for bus, user in suspects[:_MAX_SUSPECTS]:
        if any(repr(bus) in warning for warning in warnings):
            continue
        others = [other for other in mentions if other != bus]
        if user in dgus:  # A DGU alone is ordinary, and so is a name that differs in its number.
            others = [other for other in others if _letters(other) != _letters(bus)]
        close = difflib.get_close_matches(bus, others[:5000], n=1, cutoff=0.7)
        if close or user not in dgus:
            guess = f"; is it a typo for {close[0]!r}?" if close else "."
            warnings.append(f"{user}: nothing else is on bus {bus!r}{guess}")
    return warnings[:_MAX_SUSPECTS]


def _letters(name: str) -> str:
    return re.sub(r"\d", "", name)
