"""Puts the series of a scenario's profiles into it."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from typing import TypeVar

from mosaik_passive_dc.model.elements import Named
from mosaik_passive_dc.model.refusals import validated
from mosaik_passive_dc.model.scenario import Scenario
from mosaik_passive_dc.model.timeline import Series

E = TypeVar("E", bound=Named)


def with_series(
    scenario: Scenario,
    series: Sequence[Series],
    overview: Sequence[str],
    start_date: datetime.datetime | None,
) -> Scenario:
    """Return the scenario with its profiles' series, and their first values in its elements."""
    first: dict[str, dict[str, float]] = {}
    for each in series:
        first.setdefault(each.target, {})[each.key] = float(each.values[0])
    replaced: dict[tuple[str, str], object] = {}

    def started(element: E) -> E:
        if element.name not in first:
            return element
        own = element.model_dump(exclude_defaults=True)
        replaced.update({(element.name, key): own.get(key) for key in first[element.name]})
        label = f"{element.name}, with its profile's first value"
        return validated(type(element), own | first[element.name], label, by_name=False)

    dated = {"start_date": start_date} if start_date else {}
    result = scenario.model_copy(
        update={
            "simulation": scenario.simulation.model_copy(update=dated),
            "dgus": tuple(map(started, scenario.dgus)),
            "loads": tuple(map(started, scenario.loads)),
            "lines": tuple(map(started, scenario.lines)),
        }
    )
    result._series, result._overview, result._replaced = list(series), list(overview), replaced
    return result
