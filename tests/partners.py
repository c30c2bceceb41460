"""Small mosaik simulators and worlds for the tests."""

import contextlib

import mosaik
import mosaik_api_v3
from grids import FILTER

import mosaik_passive_dc as mpdc


class Feed(mosaik_api_v3.Simulator):
    """Outputs `values[tick]` from that tick on."""

    def __init__(self):
        super().__init__({"models": {"Feed": {"public": True, "params": [], "attrs": ["value"]}}})

    def init(self, sid, time_resolution, values):
        self.values = values
        return self.meta

    def create(self, num, model):
        return [{"eid": "feed", "type": model}]

    def step(self, time, inputs, max_advance):
        self.value = self.values[time]
        return min((tick for tick in self.values if tick > time), default=2**62)

    def get_data(self, outputs):
        return {"feed": {"value": self.value}}


class Probe(mosaik_api_v3.Simulator):
    """Stores {tick: {column: value}} whenever a connected simulator steps."""

    def __init__(self):
        model = {"public": True, "params": [], "attrs": [], "any_inputs": True}
        super().__init__({"type": "event-based", "models": {"Probe": model}})

    def init(self, sid, time_resolution, seen):
        self.seen = seen
        return self.meta

    def create(self, num, model):
        return [{"eid": "probe", "type": model}]

    def step(self, time, inputs, max_advance):
        self.seen[time] = {
            f"{source.partition('.')[2]}.{attribute}": value
            for attribute, values in inputs["probe"].items()
            for source, value in values.items()
        }


class Agent(mosaik_api_v3.Simulator):
    """Sends `law(tick, inputs)` as `out`, unless that is None. `period` makes it step by itself.

    As a hybrid, it is triggered by `alarm`, and `out` is an event.
    """

    def __init__(self):
        super().__init__({"models": {}})

    def init(self, sid, time_resolution, law, period=None, kind="time-based"):
        self.law, self.period = law, period
        model = {"public": True, "params": [], "attrs": ["v", "i", "alarm", "out"]}
        if kind == "hybrid":
            model.update({"trigger": ["alarm"], "non-persistent": ["out"]})
        self.meta.update(type=kind, models={"Agent": model})
        return self.meta

    def create(self, num, model):
        return [{"eid": "agent", "type": model}]

    def step(self, time, inputs, max_advance):
        heard = {key: next(iter(each.values())) for key, each in inputs.get("agent", {}).items()}
        self.out = self.law(time, heard)
        return self.period and (time // self.period + 1) * self.period

    def get_data(self, outputs):
        return {} if self.out is None else {"agent": {"out": self.out}}


def agent(world, law, period=None, kind="time-based"):
    return world.start("Agent", law=law, period=period, kind=kind).Agent()


@contextlib.contextmanager
def new_world(resolution=1e-6, config=(), **options):
    partners = {name: {"python": f"partners:{name}"} for name in ("Feed", "Probe", "Agent")}
    with mosaik.World(
        {**mpdc.SIM_CONFIG, **partners, **dict(config)},
        time_resolution=resolution,
        skip_greetings=True,
        configure_logging=False,
        **options,
    ) as world:
        yield world


def feed(world, entity, attribute, values):
    world.connect(world.start("Feed", values=values).Feed(), entity, ("value", attribute))


def probe(world, *wanted):
    """Watch (entity, attribute, ...) tuples. Return the dict that fills during the run."""
    seen = {}
    sink = world.start("Probe", seen=seen).Probe()
    for entity, *attributes in wanted:
        world.connect(entity, sink, *attributes)
    return seen


def wire_feeder(world, **settings):
    """The grid `grids.feeder`, wired by hand."""
    network = world.start("Network", **{"step_size": 50_000, **settings})
    made = [
        network.Bus(name="a"),
        network.Bus(name="b"),
        network.Load(name="load1", bus="b", capacitance=70e-6, conductance=0.1),
        network.Line(name="line1", from_bus="a", to_bus="b", resistance=0.05, inductance=2.1e-6),
        world.start("DGU").DGU(name="dgu1", setpoint=48.0, **FILTER),
    ]
    mpdc.connect_dgu(world, made[-1], made[0])
    return {entity.eid: entity for entity in made}
