"""The replay of events and profiles, against one change after another."""

import math

import numpy as np
import pytest

from mosaik_passive_dc.model.elements import Line, Load
from mosaik_passive_dc.model.events import Event
from mosaik_passive_dc.model.timeline import Series, Timeline

LOAD = Load(name="load", bus="a", power=1.0, current=2.0)
LINE = Line(name="line", from_bus="a", to_bus="b", resistance=1.0)


@pytest.mark.parametrize("seed", range(5))
def test_history_and_values_agree_with_one_change_after_another(seed):
    rng = np.random.default_rng(seed)
    rows = {0.0: 1.0} | {float(time): rng.normal() for time in np.unique(rng.integers(1, 9, 4))}
    events = [
        Event(time=float(time), target="load", **{key: rng.normal()})
        for time, key in zip(rng.integers(0, 9, 10), ["power", "current"] * 5, strict=True)
    ]
    profile = Series("load", "power", np.array(list(rows)), np.array(list(rows.values())))
    timeline = Timeline([LOAD], events, [profile])
    expected = {"power": 1.0, "current": 2.0}
    for time in np.arange(0.0, 10.0, 0.5).tolist():
        expected["power"] = rows.get(time, expected["power"])
        for event in events:
            if event.time == time:
                expected.update(event.changes)
        (load,) = timeline.elements_at([LOAD], time)
        replayed = {c.key: c.value for c in timeline.changes() if c.time <= time}
        assert {"current": 2.0} | replayed == expected
        for key, value in expected.items():
            assert getattr(load, key) == timeline.history("load", key).at(np.array([time])) == value


def test_flags_stay_flags_and_an_event_for_one_link_leaves_the_others_up():
    events = [
        Event(time=2.0, target="secondary", up=False, link=("x", "y")),
        Event(time=1.0, target="line", closed=False),
    ]
    timeline = Timeline([LOAD, LINE], events)
    assert timeline.values_at(0.5) == {} and timeline.last_change == 2.0
    assert timeline.elements_at([LINE], math.inf)[0].closed is False
    assert timeline.history("secondary", "up").values.tolist() == [1.0]
    assert [(c.key, c.link) for c in timeline.changes("up")] == [("up", ("x", "y"))]
    assert np.isnan(timeline.history("load", "min_voltage").values).all()
