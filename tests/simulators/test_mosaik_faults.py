"""The faults of mosaik that the package works round, each with none of our simulators.

A test here fails once mosaik has mended its fault. Then remove the workaround that docs/mosaik.md
names for it, as soon as older versions no longer count.
"""

import asyncio
import contextlib
import warnings
from pathlib import Path

import mosaik
import mosaik_api_v3
import pytest
from partners import Agent, agent, new_world

IS_3_6 = mosaik.__version__.startswith("3.6.")
only_3_6 = pytest.mark.skipif(not IS_3_6, reason="mosaik 3.7 has mended it")
pytestmark = pytest.mark.filterwarnings("ignore:Simulator .* did not produce")
SERVE = f'"%(python)s" "{Path(__file__)}" %(addr)s'


def ticking(world, period=1):
    return agent(world, lambda tick, _: tick, period)


def listening(world, heard, period=1, kind="time-based"):
    return agent(world, lambda tick, got: heard.append(got), period, kind)


def runners(world):
    return world.compile(use_cache=True).values()


def test_the_cache_drops_what_a_time_shifted_reader_needs():
    heard = []
    with new_world() as world:
        shifted = {"time_shifted": 3, "initial_data": {"out": -1}}
        world.connect(ticking(world), listening(world, heard), ("out", "v"), **shifted)
        world.run(until=10, print_progress=False)
    assert None in [each["v"] for each in heard]


def test_the_cache_grows_while_any_simulator_is_idle():
    with new_world() as world:
        world.connect(ticking(world), listening(world, []), ("out", "v"))
        ticking(world, 1000)
        world.run(until=100, print_progress=False)
        assert max(len(runner.outputs) for runner in runners(world)) == 100


def test_without_the_cache_an_event_repeats_beside_a_held_input():
    heard = []
    with new_world(cache=False) as world:
        listener = listening(world, heard, kind="hybrid")
        world.connect(ticking(world), listener, ("out", "v"))
        world.connect(
            agent(world, lambda t, _: t == 1 or None, 1, "hybrid"), listener, ("out", "alarm")
        )
        world.run(until=4, print_progress=False)
    assert ["alarm" in each for each in heard] == [False, True, True, True]


def test_a_slower_reader_gets_only_the_latest_event():
    heard = []
    with new_world() as world, warnings.catch_warnings(action="ignore"):
        sender = agent(world, lambda tick, _: tick, 1, "hybrid")
        world.connect(sender, listening(world, heard, 3), ("out", "v"))
        world.run(until=4, print_progress=False)
    assert heard == [{"v": 0}, {"v": 3}]


@only_3_6
def test_a_triggered_simulator_leaves_a_wait_behind_at_each_step():
    waits = []

    def count(*_):
        waits.extend(len(runner.progress._futures) for runner in runners(world))

    with new_world() as world:
        world.connect(ticking(world), agent(world, count, kind="event-based"), ("out", "v"))
        world.run(until=100, print_progress=False)
    assert max(waits) > 50


def test_real_time_warns_of_steps_that_are_in_time():
    with new_world(0.05) as world, pytest.warns(UserWarning, match="too slow for real-time"):
        ticking(world)
        world.run(until=2, rt_factor=1.0, print_progress=False)


@pytest.mark.skipif(IS_3_6, reason="mosaik 3.6 tells it")
def test_a_simulator_in_the_world_s_process_is_not_told_of_that_world(monkeypatch):
    proxies = []
    create = Agent.create
    monkeypatch.setattr(
        Agent, "create", lambda self, *a: proxies.append(self.mosaik) or create(self, *a)
    )
    with new_world() as world:
        ticking(world)
    assert not hasattr(proxies[0], "world")


def test_a_world_replaces_the_caller_s_event_loop():
    asyncio.set_event_loop(own := asyncio.new_event_loop())
    with contextlib.closing(own), new_world():
        assert asyncio.get_event_loop() is not own
    asyncio.set_event_loop(None)


def test_a_failure_leaves_the_other_simulators_tasks_waiting():
    with new_world() as world:
        world.connect(
            agent(world, lambda tick, _: 1 / (2 - tick), 1), listening(world, []), ("out", "v")
        )
        with pytest.raises(ZeroDivisionError):
            world.run(until=5, print_progress=False)
        waiting = [task for task in asyncio.all_tasks(world.loop) if "Runner" in task.get_name()]
        for task in waiting:
            task.cancel()
    assert waiting


class Remote(Agent):
    """It raises at its second step."""

    def init(self, sid, time_resolution):
        return super().init(sid, time_resolution, lambda tick, _: 1 / (1 - tick), 1)


@pytest.mark.slow
def test_an_error_in_a_remote_simulator_ends_the_run_as_if_it_were_done():
    heard = []
    config = {"cmd": SERVE, "posix": True, "env": {"PYTHONPATH": str(Path(__file__).parents[1])}}
    with new_world(config={"Remote": config}) as world:
        world.connect(world.start("Remote").Agent(), listening(world, heard), ("out", "v"))
        world.run(until=5, print_progress=False)
    assert len(heard) <= 1


@only_3_6
def test_quotes_in_a_command_are_kept_unless_posix_is_set():
    refused = pytest.raises(mosaik.exceptions.ScenarioError, match="could not be started")
    with new_world(config={"Remote": {"cmd": SERVE}}) as world, refused:
        world.start("Remote")


class Slow(Agent):
    """Its step takes a while, as one in another process does."""

    def step(self, time, inputs, max_advance):
        yield asyncio.sleep(0.02 / self.period)
        return super().step(time, inputs, max_advance)


@only_3_6
def test_a_trigger_from_a_simulator_that_takes_a_while_comes_too_late():
    heard = []
    with new_world(config={"Slow": {"python": f"{__name__}:Slow"}}) as world:
        slow = world.start("Slow", law=lambda tick, _: tick, period=1).Agent()
        world.connect(slow, listening(world, heard, None, "event-based"), ("out", "v"))
        world.start("Slow", law=lambda *_: None, period=2)
        with contextlib.suppress(AssertionError, mosaik.exceptions.SimulationError):
            world.run(until=5, print_progress=False)
    assert len(heard) < 5


if __name__ == "__main__":
    mosaik_api_v3.start_simulation(Remote())
