"""A ring of five DGUs whose lines another simulator unplugs and plugs at random."""

import random

import mosaik
import mosaik_api_v3

import mosaik_passive_dc as mpdc

SECOND = 1_000_000  # ticks
SIZE = 5


class Breakers(mosaik_api_v3.Simulator):
    """Every 0.2 s, each breaker is open with a chance of 30 %."""

    def __init__(self):
        super().__init__(
            {"models": {"Breaker": {"public": True, "params": [], "attrs": ["closed"]}}}
        )
        self.dice = random.Random(1)

    def create(self, num, model):
        self.closed = {f"breaker{k}": True for k in range(num)}
        return [{"eid": eid, "type": model} for eid in self.closed]

    def step(self, time, inputs, max_advance):
        self.closed = {eid: self.dice.random() > 0.3 for eid in self.closed}
        return time + SECOND // 5

    def get_data(self, outputs):
        return {eid: {"closed": self.closed[eid]} for eid in outputs}


SIM_CONFIG = {**mpdc.SIM_CONFIG, "Breakers": {"python": f"{__name__}:Breakers"}}

with mosaik.World(SIM_CONFIG, time_resolution=1 / SECOND) as world:
    network = world.start("Network", step_size=SECOND // 20)
    for k, breaker in enumerate(world.start("Breakers").Breaker.create(SIZE)):
        bus = network.Bus(name=f"bus{k}")
        network.Load(name=f"load{k}", bus=f"bus{k}", conductance=0.03 * (k + 1))
        line = network.Line(
            name=f"line{k}",
            from_bus=f"bus{k}",
            to_bus=f"bus{(k + 1) % SIZE}",
            resistance=0.05,
            inductance=2.1e-6,
        )
        dgu = world.start("DGU").DGU(
            name=f"dgu{k}",
            resistance=0.2,
            inductance=1.8e-3,
            capacitance=2.2e-3,
            virtual_resistance=0.5,
            setpoint=48.0,
        )
        mpdc.connect_dgu(world, dgu, bus)
        world.connect(breaker, line, "closed")
    recorder = mpdc.record(world)
    world.run(until=2 * SECOND)

results = recorder.results()
lowest, highest = (each["voltage"] for each in results.summary["voltage_range"].values())
print(f"All buses stayed between {lowest:.2f} V and {highest:.2f} V.")
results.save("results/ring_hot_plug")
