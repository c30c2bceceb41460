"""The paper's microgrid, wired by hand. mosaik's own input simulator supplies the events."""

import mosaik
import numpy as np

import mosaik_passive_dc as mpdc

SECOND = 1_000_000  # ticks
SIM_CONFIG = {**mpdc.SIM_CONFIG, "Input": {"python": "mosaik.basic_simulators:InputSimulator"}}

with mosaik.World(SIM_CONFIG, time_resolution=1 / SECOND) as world:
    network = world.start("Network", step_size=SECOND // 10)
    buses = {k: network.Bus(name=f"bus{k}") for k in range(1, 6)}
    load4 = network.Load(name="load4", bus="bus4", capacitance=70e-6)
    load5 = network.Load(name="load5", bus="bus5", capacitance=70e-6)
    lines = {
        (a, b): network.Line(
            name=f"line{a}{b}",
            from_bus=f"bus{a}",
            to_bus=f"bus{b}",
            resistance=0.05,
            inductance=2.1e-6,
        )
        for a, b in [(1, 4), (1, 2), (2, 5), (5, 3)]
    }

    # Each DGU is a simulator of its own, and finds its gains from its own parameters.
    for k, setpoint in [(1, 48.0), (2, 47.8), (3, 48.1)]:
        dgu = world.start("DGU").DGU(
            name=f"dgu{k}",
            resistance=0.2,
            inductance=1.8e-3,
            capacitance=2.2e-3,
            conductance=0.01,
            virtual_resistance=1.0,
            setpoint=setpoint,
            decay_rate=8.0,
        )
        mpdc.connect_dgu(world, dgu, buses[k])

    inputs = world.start("Input", step_size=SECOND)
    for entity, attribute, function in [
        (load4, "G_load[S]", lambda tick: 0.1 if tick < 1 * SECOND else 0.15),
        (load5, "G_load[S]", lambda tick: 0.05 if tick < 2 * SECOND else 0.03),
        (lines[5, 3], "closed", lambda tick: tick >= 3 * SECOND),
    ]:
        world.connect(inputs.Function(function=function), entity, ("value", attribute))

    recorder = mpdc.record(world)
    world.run(until=4 * SECOND + 1)  # mosaik does not step at `until` itself.

results = recorder.results()
for t in range(1, 5):
    print(f"{t} s:", *(f"{np.interp(t, results.time, results[f'bus{k}.V[V]']):.4f}" for k in buses))
results.save("results/paper_by_hand")
