"""`record`, in built and hand-wired worlds."""

import json
import signal

import mosaik
import numpy as np
import pytest
from grids import event, feeder, run
from partners import agent, feed, new_world, wire_feeder
from reference import worst_error

import mosaik_passive_dc as mpdc

END = 200_001
SWITCHING = [event(0.05, "line1", closed=False), event(0.1, "line1", closed=True)]
pytestmark = pytest.mark.filterwarnings("ignore::mosaik_passive_dc.GridWarning")


def test_a_built_world_gives_the_results_of_run():
    tables = feeder(SWITCHING)
    tables["simulation"]["time_resolution"] = 1e-6
    with new_world() as world:
        recorder = mpdc.record(world, mpdc.build(world, mpdc.scenario_from_dict(tables)))
        world.run(until=END, print_progress=False)
    results, expected = recorder.results(), run(tables)
    assert results.summary == expected.summary and results.summary["repeatable"]
    assert results.to_dataframe().equals(expected.to_dataframe())


def test_another_simulators_breaker_is_an_event_like_the_scenarios(tmp_path):
    with new_world() as world:
        made = wire_feeder(world)
        feed(world, made["line1"], "closed", {0: True, 50_000: False, 100_000: True})
        recorder = mpdc.record(world, list(made.values()))
        world.run(until=END, print_progress=False)
    tables = feeder(SWITCHING)
    tables["simulation"]["time_resolution"] = 1e-6
    results, expected = recorder.results(), run(tables)
    assert list(results) == list(expected) and not results.summary["repeatable"]
    for key in ("events", "breakers", "voltage_range", "energy", "verdict", "unsupplied"):
        assert results.summary[key] == expected.summary[key]
    results.save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "line1: closed = false" in page and "line1: closed = true" in page
    assert mpdc.load_results(tmp_path).summary == results.summary


def test_extra_columns_hold_each_value_from_its_time_and_are_drawn(tmp_path):
    with new_world() as world:
        made = wire_feeder(world)
        price = agent(world, lambda tick, _: tick / 1e5, 50_000)
        rare = agent(world, lambda tick, _: True if tick == 100_000 else None, 50_000, "hybrid")
        extra = [(price, "out"), (rare, "out"), (made["b"], "island")]
        recorder = mpdc.record(world, made, extra, folder=tmp_path)
        world.run(until=END, print_progress=False)
    stored = mpdc.load_results(tmp_path)  # The folder is whole without a call of results().
    ticks = (stored.time * 1e6).round()
    np.testing.assert_array_equal(stored["Agent-0.agent.out"], ticks // 50_000 / 2)
    np.testing.assert_array_equal(stored["Agent-1.agent.out"], np.where(ticks < 1e5, np.nan, 1))
    assert stored.summary == recorder.results().summary and list(stored) == list(recorder.results())
    assert "Agent-0.agent" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_two_recorders_choose_their_columns_and_both_hear_everything():
    with new_world() as world:
        made = wire_feeder(world)
        feed(world, made["line1"], "closed", {0: True, 50_000: False, 160_000: True})
        few, whole = mpdc.record(world, [made["b"]]), mpdc.record(world)
        world.run(until=END, print_progress=False)
    few, whole = few.results(), whole.results()
    assert list(few) == [next(iter(whole)), "b.V[V]"] and len(whole) == 11
    assert few.summary == whole.summary and few.warnings
    np.testing.assert_array_equal(few["b.V[V]"], whole["b.V[V]"])


def test_each_network_of_a_world_has_its_own_record():
    grids = [feeder([event(0.05, "load1", conductance=g)]) for g in (0.2, 0.3)]
    with new_world() as world:
        built = [mpdc.build(world, mpdc.scenario_from_dict(tables)) for tables in grids]
        with pytest.raises(mpdc.InputError, match="belong to 2 networks"):
            mpdc.record(world)
        recorders = [mpdc.record(world, entities) for entities in built]
        world.run(until=END, print_progress=False)
    for tables, recorder in zip(grids, recorders, strict=True):
        assert worst_error(tables, recorder.results()) < 1e-3


def failing(tick, _):
    return 1 / (tick - 150_000)


def interrupting(tick, _):
    if tick == 150_000:
        signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(
    ("law", "kind", "cause"),
    [
        (failing, ZeroDivisionError, "Agent-0 raised ZeroDivisionError"),
        (interrupting, KeyboardInterrupt, "was interrupted"),
    ],
)
def test_a_world_that_stops_keeps_its_rows(law, kind, cause, streamed, tmp_path):
    with pytest.raises(kind), new_world() as world:
        made = wire_feeder(world)
        world.connect(made["b"], agent(world, law, 50_000), ("V[V]", "v"))
        recorder = mpdc.record(world, folder=tmp_path if streamed else None, report=False)
        world.run(until=10**9, print_progress=False)
    if streamed:
        assert cause in json.loads((tmp_path / "summary.json").read_bytes())["error"]
    results = mpdc.load_results(tmp_path) if streamed else recorder.results()
    assert not results.complete and cause in results.summary["error"]
    assert 0.1 <= results.time[-1] <= 0.25


def test_a_world_without_a_with_block_names_its_failure_afterwards():
    world = mosaik.World(
        mpdc.SIM_CONFIG | {"Agent": {"python": "partners:Agent"}},
        time_resolution=1e-6,
        skip_greetings=True,
        configure_logging=False,
    )
    world.connect(wire_feeder(world)["b"], agent(world, failing, 50_000), ("V[V]", "v"))
    recorder = mpdc.record(world)
    with pytest.raises(ZeroDivisionError):
        world.run(until=10**9, print_progress=False)
    with pytest.warns(mpdc.GridWarning, match="incomplete.*Agent-0 raised ZeroDivisionError"):
        assert not recorder.results().complete
    world.shutdown()


def test_a_world_that_never_starts_leaves_no_folder_and_says_why(tmp_path):
    with pytest.raises(mpdc.InputError), new_world() as world:
        feed(world, wire_feeder(world)["load1"], "P_load[W]", {0: 1e6})
        recorder = mpdc.record(world, folder=tmp_path / "out")
        with pytest.raises(mpdc.RunError, match=r"after world\.run"):
            recorder.results()
        world.run(until=END, print_progress=False)
    with pytest.raises(mpdc.RunError, match=r"Nothing has been recorded.*cannot be supplied"):
        recorder.results()
    assert not list(tmp_path.iterdir())


def test_mosaik_keeps_nothing_of_past_steps_so_the_cost_is_linear():
    waiting = []
    with new_world() as world:
        made = wire_feeder(world, step_size=1000)

        def count(*_):
            waiting.extend(len(r.progress._futures) for r in world.compile(use_cache=True).values())

        world.connect(made["b"], agent(world, count, kind="event-based"), ("V[V]", "v"))
        idle = agent(world, lambda *_: 1.0, 10**9)
        world.connect(made["b"], idle, ("V[V]", "v"), time_shifted=1, initial_data={"V[V]": 0.0})
        recorder = mpdc.record(world, extra=[(agent(world, lambda *_: 1.0, 10**9), "out")])
        world.run(until=END, print_progress=False)
        runners = world.compile(use_cache=True).values()
    assert recorder.results().summary["steps"] < 210 and max(waiting) < 10
    assert not any(runner.outputs or len(runner.next_steps) > 1 for runner in runners)


MISTAKES = {
    "'b' is no entity": lambda w, m: mpdc.record(w, ["b"]),
    "Agent-0.agent is not part of a network": lambda w, m: mpdc.record(w, [agent(w, None)]),
    r"write extra=\[\(entity": lambda w, m: mpdc.record(w, m, (m["b"], "island")),
    "has no output 'price'": lambda w, m: mpdc.record(w, m, [(agent(w, None), "price")]),
    "agent.out = 'high' is no number": lambda w, m: mpdc.record(
        w, m, [(agent(w, lambda *_: "high", 1000), "out")]
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_get_a_clear_error(message):
    with new_world() as world, pytest.raises(mpdc.InputError, match=message):
        MISTAKES[message](world, wire_feeder(world))
        world.run(until=END, print_progress=False)
