"""Other people's simulators, in a world that also holds ours."""

import asyncio
import dataclasses
import warnings

import mosaik.simmanager
import pytest
from grids import at, event, feeder, run
from partners import agent, new_world, wire_feeder

import mosaik_passive_dc as mpdc

PERIOD, END = 100_000, 400_001
REMOTE = {
    "Network": {"cmd": '"%(python)s" -m mosaik_passive_dc serve network %(addr)s', "posix": True}
}
pytestmark = pytest.mark.filterwarnings(
    "ignore:A connection between the non-persistent",
    "ignore:Simulator .* did not produce",
    "ignore:load1 .* line1 is open",
    "ignore:.*async_requests",
)
caches = pytest.mark.parametrize("cache", [True, False])


def built(world, *events):
    return mpdc.build(world, mpdc.scenario_from_dict(feeder(events, duration=0.4, step=0.1)))


def relayed(kind, law, config=(), cache=True, **connection):
    """The scenario closes the line at 0.2 s. Return whether it carries current after each tenth."""
    with new_world(config=config, cache=cache) as world:
        made = built(world, event(0.2, "line1", closed=True))
        world.connect(
            agent(world, law, PERIOD, kind), made["line1"], ("out", "closed"), **connection
        )
        recorder = mpdc.record(world)
        world.run(until=END, print_progress=False)
    return [bool(at(recorder.results(), "line1.I[A]", t) > 1) for t in (0.1, 0.2, 0.3, 0.4)]


def trips_twice(tick, _):
    return False if tick in (100_000, 300_000) else None


@caches
def test_a_command_from_an_event_acts_each_time_that_it_is_sent(cache):
    assert relayed("hybrid", trips_twice, cache=cache) == [True, False, True, False]


def test_it_does_so_also_over_a_shifted_connection_and_in_consecutive_steps():
    def law(tick, _):
        return False if tick in (0, 100_000, 200_000) else None

    shifted = {"time_shifted": PERIOD, "initial_data": {"out": True}}
    assert relayed("hybrid", law, **shifted) == [True, False, True, False]


@pytest.mark.slow
def test_a_network_in_another_process_tells_an_event_by_the_silence_before_it():
    assert relayed("hybrid", trips_twice, REMOTE) == [True, False, True, False]


@caches
def test_a_held_value_acts_only_when_it_changes(cache):
    assert relayed("time-based", lambda tick, _: tick == 0, cache=cache) == [
        True,
        False,
        True,
        True,
    ]


def test_a_setpoint_that_is_sent_again_acts_again():
    with new_world() as world:
        made = built(world, event(0.2, "dgu1", setpoint=48.0))
        own = agent(world, lambda t, _: 40.0 if t in (100_000, 300_000) else None, PERIOD, "hybrid")
        world.connect(own, made["dgu1"], ("out", "V_set[V]"))
        recorder = mpdc.record(world)
        world.run(until=END, print_progress=False)
    changes = [event(t, "dgu1", setpoint=v) for t, v in ((0.1, 40.0), (0.2, 48.0), (0.3, 40.0))]
    expected = run(feeder(changes, duration=0.4))["b.V[V]"][-1]
    assert recorder.results()["b.V[V]"][-1] == pytest.approx(expected, abs=1e-3)


def test_a_repeated_command_that_falls_between_steps_is_reported():
    with new_world() as world, pytest.warns(mpdc.GridWarning, match="closed .* acts 0.05 s late"):
        own = agent(world, lambda t, _: False if t in (0, 250_000) else None, 50_000, "hybrid")
        world.connect(own, built(world)["line1"], ("out", "closed"))
        world.run(until=END, print_progress=False)


@caches
def test_two_other_simulators_exchange_what_they_do_without_us(cache):
    def exchanged(with_grid):
        heard, transformed = [], []
        with new_world(cache=cache) as world:
            listener = agent(world, lambda tick, got: heard.append((tick, got)), 50_000, "hybrid")
            # It leaves its output out every second time.
            sender = agent(world, lambda t, _: None if t % (2 * PERIOD) else t, PERIOD)
            siren = agent(world, lambda t, _: 1 if t == PERIOD else None, 50_000, "hybrid")
            world.connect(
                sender, listener, ("out", "v"), transform=lambda v: transformed.append(v) or v
            )
            world.connect(siren, listener, ("out", "alarm"))
            if with_grid:
                built(world)
                mpdc.record(world)
            world.run(until=END, print_progress=False)
        return heard, transformed

    alone = exchanged(with_grid=False)
    assert exchanged(with_grid=True) == alone
    assert len(alone[1]) == (9 if cache else 3)  # With the cache it runs at each read.


@caches
def test_a_simulator_that_reads_the_grid_gets_an_event_once(cache):
    alarms = []
    with new_world(cache=cache) as world:
        listener = agent(
            world, lambda t, got: alarms.extend([t] * ("alarm" in got)), PERIOD, "hybrid"
        )
        siren = agent(world, lambda t, _: 1 if t == PERIOD else None, PERIOD, "hybrid")
        world.connect(built(world)["b"], listener, ("V[V]", "v"))
        world.connect(siren, listener, ("out", "alarm"))
        world.run(until=END, print_progress=False)
    assert alarms == [PERIOD]


@pytest.mark.parametrize(
    ("source", "target", "attribute", "gain"),
    [
        ("dgu1", "load1", "I_load[A]", -0.1),
        ("b", "load1", "I_load[A]", -0.1),
        ("b", "dgu1", "V_set[V]", 1.2),
    ],
)
def test_a_loop_between_our_own_entities_is_named(source, target, attribute, gain):
    with new_world() as world, warnings.catch_warnings(action="ignore", category=mpdc.GridWarning):
        made = wire_feeder(world, feedback_period=PERIOD)
        shifted = {"time_shifted": 1, "initial_data": {"V[V]": 40.0}}
        world.connect(
            made[source], made[target], ("V[V]", attribute), **shifted, transform=lambda v: gain * v
        )
        recorder = mpdc.record(world)
        world.run(until=20_000, print_progress=False)
    results = recorder.results()
    assert (
        f"not cover the loop from {source}.V[V] to {target}.{attribute}."
        in results.summary["verdict"]
    )
    assert not any("feedback_period" in text for text in results.warnings)
    assert any("A grid sends at each of its own steps" in text for text in results.warnings)


def test_a_loop_through_a_chain_of_simulators_or_through_set_data_is_named():
    with new_world() as world:
        made = built(world)
        first, second, third = (agent(world, lambda *_: 48.0, PERIOD) for _ in range(3))
        world.connect(made["b"], first, ("V[V]", "v"))
        world.connect(first, second, ("out", "v"))
        world.connect(
            second,
            made["dgu1"],
            ("out", "V_set[V]"),
            time_shifted=PERIOD,
            initial_data={"out": 48.0},
        )
        world.connect(made["b"], third, ("V[V]", "v"), async_requests=True)
        recorder = mpdc.record(world)
        world.run(until=END, print_progress=False)
    assert "the loop through Agent-0, Agent-1, Agent-2." in recorder.results().summary["verdict"]


def frozen(kind):
    fields = [(field.name, object) for field in dataclasses.fields(kind)]
    return dataclasses.make_dataclass(kind.__name__, fields, frozen=True)


@caches
@pytest.mark.parametrize("difference", ["frozen pushes", "no list of requests"])
def test_a_mosaik_with_other_insides_is_left_as_it_is(monkeypatch, cache, difference):
    if difference == "frozen pushes":
        changed = frozen(mosaik.simmanager.PushDescription)
        monkeypatch.setattr(mosaik.simmanager, "PushDescription", changed)
        monkeypatch.setattr(mosaik.async_scenario, "PushDescription", changed)
    with new_world(cache=cache) as world, pytest.warns(mpdc.GridWarning, match="unknown") as caught:
        made = built(world)
        world.connect(agent(world, lambda *_: 0.2, PERIOD), made["load1"], ("out", "G_load[S]"))
        recorder, runners = mpdc.record(world), world.compile(use_cache=True).values()
        if difference == "no list of requests":
            del world._async_world._pending_async_requests

        def insides():
            pushes = [push for r in runners for each in r.output_to_push.values() for push in each]
            return [type(push.transform) for push in pushes] + [
                (
                    type(r.persistent_inputs),
                    len(r.pulled_inputs),
                    r.outputs is None,
                    *vars(r.progress),
                )
                for r in runners
            ]

        before = insides()
        world.run(until=END, print_progress=False)
        assert insides() == before
    assert sum("unknown here" in str(each.message) for each in caught) == 1
    assert recorder.results()["b.V[V]"][-1] == pytest.approx(48 / 1.21, abs=1e-3)


def test_run_leaves_the_caller_s_event_loop_as_it_was():
    asyncio.set_event_loop(own := asyncio.new_event_loop())
    try:
        run(feeder())
        assert asyncio.get_event_loop() is own and not own.is_closed()
    finally:
        asyncio.set_event_loop(None)
        own.close()
