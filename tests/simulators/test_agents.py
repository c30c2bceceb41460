"""Users' controllers, in worlds with mosaik's default settings."""

import warnings

import mosaik.simmanager
import numpy as np
import pytest
from grids import event, feeder
from partners import agent, feed, new_world, wire_feeder
from reference import worst_error

import mosaik_passive_dc as mpdc

PERIOD, END = 20_000, 100_001
SHIFTED = {"time_shifted": 1, "initial_data": {"out": 48.0}}
pytestmark = pytest.mark.filterwarnings("ignore:A connection between the non-persistent")


def built(world, **options):
    return mpdc.build(world, mpdc.scenario_from_dict(feeder(duration=0.1)), **options)


def restoring(sent, period=PERIOD):
    """An integral law, which notes what it sends and what it has read."""

    def law(tick, heard):
        if tick % period:
            return None
        last = sent[-1][1] if sent else 48.0
        sent.append((tick, last + 0.5 * (48.0 - heard.get("v", 46.0)), heard.get("v")))
        return sent[-1][1]

    return law


def assert_every_command_acted(results, sent, delay=1):
    assert [tick for tick, _, _ in sent] == list(range(0, END, PERIOD))
    changes = [event((t + delay) / 1e6, "dgu1", setpoint=v) for t, v, _ in sent if t + delay < END]
    assert results.complete and not results.warnings
    assert worst_error(feeder(changes), results) < 1e-3
    for tick, _, read in sent if sent[0][2] else ():
        assert read == pytest.approx(np.interp(tick / 1e6, results.time, results["b.V[V]"]))


@pytest.mark.parametrize("lazy", [pytest.param(True, marks=pytest.mark.slow), False])
@pytest.mark.parametrize(
    ("kind", "reads"),
    [
        ("time-based", "b"),
        ("time-based", "dgu1"),
        ("time-based", None),
        ("event-based", "b"),
        ("hybrid", "b"),
    ],
)
def test_every_command_acts_one_tick_after_its_measurement(kind, reads, lazy):
    sent = []
    with new_world() as world:
        made = built(world, feedback_period=PERIOD)
        own = agent(world, restoring(sent), None if kind == "event-based" else PERIOD, kind)
        if reads:
            world.connect(made[reads], own, ("V[V]", "v" if reads == "b" else "i"))
        world.connect(own, made["dgu1"], ("out", "V_set[V]"), **SHIFTED)
        recorder = mpdc.record(world, made)
        world.run(until=END, print_progress=False, lazy_stepping=lazy)
    assert ("not cover the loop through Agent-0" in recorder.results().summary["verdict"]) == bool(
        reads
    )
    assert_every_command_acted(recorder.results(), sent)


@pytest.mark.parametrize("kind", ["time-based", "event-based", "hybrid"])
def test_a_weak_connection_acts_one_tick_later(kind):
    sent = []
    with new_world() as world:
        with world.group():
            made = wire_feeder(world, feedback_period=PERIOD)
            own = agent(world, restoring(sent), None if kind == "event-based" else PERIOD, kind)
        world.connect(made["b"], own, ("V[V]", "v"))
        world.connect(own, made["dgu1"], ("out", "V_set[V]"), weak=True, initial_data={"out": 48.0})
        recorder = mpdc.record(world, list(made.values()))
        world.run(until=END, print_progress=False)
    assert_every_command_acted(recorder.results(), sent)


def test_a_shift_of_several_periods_loses_nothing():
    sent = []
    with new_world() as world:
        made = built(world, feedback_period=PERIOD)
        own = agent(world, restoring(sent), PERIOD)
        world.connect(made["b"], own, ("V[V]", "v"))
        world.connect(own, made["dgu1"], ("out", "V_set[V]"), **SHIFTED | {"time_shifted": 60_000})
        recorder = mpdc.record(world)
        world.run(until=END, print_progress=False)
    assert_every_command_acted(recorder.results(), sent, 60_000)


def test_other_simulators_get_an_event_once_and_may_change_their_inputs():
    alarms, voltages = [], []

    def listen(tick, heard):
        alarms.extend([tick] * ("alarm" in heard))
        voltages.append(heard["v"])

    with new_world() as world:
        made, listener = built(world), agent(world, listen, PERIOD, "hybrid")
        siren = agent(world, lambda tick, _: 1 if tick == PERIOD else None, PERIOD, "hybrid")
        world.connect(made["b"], listener, ("V[V]", "v"))
        world.connect(siren, listener, ("out", "alarm"))
        world.run(until=END, print_progress=False)
    assert alarms == [PERIOD] and voltages == pytest.approx([48 / 1.105] * 6)


@pytest.mark.parametrize(
    ("name", "attribute", "values", "text"),
    [
        ("line1", "closed", {0: True, 60_000: np.False_, 70_000: True}, "changed 2 times"),
        ("dgu1", "V_set[V]", {0: 48, 51_000: 49, 52_000: 50, 53_000: 48}, "changed 3 times"),
        ("load1", "G_load[S]", {0: 0.1, 60_000: 0.2}, "acts 0.04 s late"),
    ],
)
def test_an_input_that_falls_between_steps_is_reported(name, attribute, values, text):
    with new_world() as world, pytest.warns(mpdc.GridWarning, match=text):
        feed(world, built(world)[name], attribute, values)
        recorder = mpdc.record(world)
        world.run(until=END, print_progress=False)
    (said,) = recorder.results().warnings
    assert said.startswith(f"{name}, at t = 0.1 s: {attribute} from Feed-0.feed {text}")
    assert "feedback_period" in said


def test_an_agent_without_feedback_period_is_told_so_also_without_a_recorder():
    with new_world() as world, pytest.warns(mpdc.GridWarning, match=r"s late.*feedback_period"):
        own = agent(world, restoring([], 50_000), 50_000)
        world.connect(own, built(world)["dgu1"], ("out", "V_set[V]"), **SHIFTED)
        world.run(until=END, print_progress=False)


def test_real_time_gives_the_same_results_and_at_most_one_warning():
    sent = []
    with new_world() as world, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        made = built(world, feedback_period=PERIOD)
        own = agent(world, restoring(sent), PERIOD)
        world.connect(made["b"], own, ("V[V]", "v"))
        world.connect(own, made["dgu1"], ("out", "V_set[V]"), **SHIFTED)
        recorder = mpdc.record(world)
        world.run(until=END, print_progress=False, rt_factor=1.0)
    assert len(caught) <= 1 and all("behind real time" in str(each.message) for each in caught)
    recorder.results().summary["warnings"] = []
    assert_every_command_acted(recorder.results(), sent)


def test_a_mosaik_with_other_insides_gets_a_warning_and_runs(monkeypatch):
    monkeypatch.delattr(mosaik.simmanager, "PushDescription")
    sent = []
    with new_world() as world, pytest.warns(mpdc.GridWarning, match="Pass cache=False"):
        made = built(world, feedback_period=PERIOD)
        own = agent(world, restoring(sent), PERIOD)
        world.connect(made["dgu1"], own, ("V[V]", "i"))
        world.connect(own, made["dgu1"], ("out", "V_set[V]"), **SHIFTED)
        recorder = mpdc.record(world)
        world.run(until=END, print_progress=False)
    assert_every_command_acted(recorder.results(), sent)
