"""Limits, trips and batteries as mosaik inputs and outputs."""

import numpy as np
import pytest
from grids import event, feeder, run
from partners import feed, new_world, probe

import mosaik_passive_dc as mpdc

pytestmark = pytest.mark.filterwarnings("ignore::mosaik_passive_dc.GridWarning")


@pytest.mark.parametrize(
    ("attribute", "key", "before", "after"),
    [
        ("I_max[A]", "max_current", 20.0, 3.0),
        ("I_min[A]", "min_current", -20.0, 5.0),
        ("enabled", "enabled", True, False),
    ],
)
def test_an_input_acts_like_the_event(attribute, key, before, after):
    source = {key: before, "energy_capacity": 1e3}
    expected = run(feeder([event(0.05, "dgu1", **{key: after})], source, duration=0.1))
    with new_world(1e-7) as world:
        made = mpdc.build(world, mpdc.scenario_from_dict(feeder(source=source, duration=0.1)))
        feed(world, made["dgu1"], attribute, {0: before, 500_000: after})
        seen = probe(world, (made["dgu1"], "I_filter[A]", "SOC", "limited"))
        recorder = mpdc.record(world, made)
        world.run(until=1_000_001, print_progress=False)
    results, last = recorder.results(), seen[1_000_000]
    for column in ("dgu1.I_filter[A]", "dgu1.SOC"):
        assert last[column] == results[column][-1] == pytest.approx(expected[column][-1], abs=1e-5)
    assert (seen[0]["dgu1.limited"], last["dgu1.limited"]) == (0, 1)
    assert np.ptp(results["dgu1.I_filter[A]"]) > 0.2
    assert len(results.summary["events"]) == (key == "enabled")


def test_inputs_that_contradict_each_other_are_refused_with_their_time():
    scenario = mpdc.scenario_from_dict(feeder(source={"min_current": 2.0}))
    with new_world() as world:
        feed(world, mpdc.build(world, scenario)["dgu1"], "I_max[A]", {0: 20.0, 50_000: 1.0})
        with pytest.raises(
            mpdc.InputError, match=r"dgu1, at t = 0\.05 s: min_current = 2 is above"
        ):
            world.run(until=100_000, print_progress=False)
