"""A user's function between the consensus agents."""

import numpy as np
import pytest
from grids import run
from partners import new_world

import mosaik_passive_dc as mpdc

pytestmark = pytest.mark.filterwarnings("ignore::mosaik_passive_dc.GridWarning")


def sharing(duration=0.3, **secondary):
    tables = mpdc.load_example("sharing").to_dict()
    tables["simulation"].update(duration=duration, group_size=3)
    tables["secondary"] |= secondary
    return tables | {"event": []}


def test_it_sees_every_message_and_passing_them_on_changes_nothing():
    seen = []

    def listen(time, sender, receiver, message):
        seen.append((time, sender, receiver, message["time"]))
        return message

    ours, plain = run(sharing(), intercept=listen), run(sharing())
    assert np.array_equal(ours["bus4.V[V]"], plain["bus4.V[V]"]) and not ours.summary["repeatable"]
    pairs = {(sender, receiver) for _, sender, receiver, _ in seen}
    assert pairs == {pair[::-1] for pair in pairs} and len(seen) == 16 * len(pairs)
    assert all(time == pytest.approx(sent) for time, _, _, sent in seen)


def test_dropping_every_message_is_losing_them():
    dropped, lost = run(sharing(), intercept=lambda *_: None), run(sharing(loss=1.0))
    assert dropped["bus4.V[V]"][-1] == pytest.approx(lost["bus4.V[V]"][-1], abs=1e-3)


def lying(time, sender, receiver, message):
    return {"share": message["share"] + 0.2} if sender == "dgu2" else message


def test_a_lie_spoils_the_sharing_alike_in_run_build_and_start():
    scenario = mpdc.scenario_from_dict(sharing(0.6))
    expected = mpdc.run(scenario, intercept=lying).summary["sharing_error"]
    assert expected != pytest.approx(mpdc.run(scenario).summary["sharing_error"], abs=0.01)
    with new_world(1e-9) as world:
        mpdc.build(world, scenario, intercept=lying)
        recorder = mpdc.record(world)
        world.run(600_000_001, print_progress=False)
    with mpdc.start(scenario, 0.1, intercept=lying) as grid:
        while not grid.done:
            grid.step()
    for results in (recorder.results(), grid.results()):
        assert results.summary["sharing_error"] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("intercept", "message"),
    [
        (
            lambda *_: {"shares": 1.0},
            "from dgu. to dgu.: a message has no 'shares'; did you mean 'share'",
        ),
        (lambda *_: {"share": float("nan")}, "share = nan must be a finite number"),
        (lambda *_: 3.0, "return the message, or None"),
        (lambda *_: 1 / 0, "it raised ZeroDivisionError"),
    ],
)
def test_a_wrong_answer_stops_the_run_and_is_named(intercept, message):
    with pytest.raises(mpdc.RunError, match=message):
        run(sharing(), intercept=intercept)


def test_it_needs_consensus_agents():
    with pytest.raises(mpdc.InputError, match='kind = "consensus"'):
        run(sharing(kind="central"), intercept=lying)
