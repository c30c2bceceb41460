"""A buck converter with a two-stage LC filter, given by its matrices, feeds a load step."""

import mosaik

import mosaik_passive_dc as mpdc

SECOND = 1_000_000  # ticks
SIM_CONFIG = {**mpdc.SIM_CONFIG, "Input": {"python": "mosaik.basic_simulators:InputSimulator"}}

r1, l1, c1 = 0.2, 1.8e-3, 2.2e-3
r2, l2, c2 = 0.05, 0.2e-3, 0.47e-3
g, z = 0.01, 1.0

with mosaik.World(SIM_CONFIG, time_resolution=1 / SECOND) as world:
    # x = (i1, v1, i2, v2, ζ) and x' = A x + Bu u − B i_out + E setpoint.
    node = world.start("DGU").Node(
        name="converter",
        A=[
            [-r1 / l1, -1 / l1, 0, 0, 0],
            [1 / c1, -g / c1, -1 / c1, 0, 0],
            [0, 1 / l2, -r2 / l2, -1 / l2, 0],
            [0, 0, 1 / c2, -g / c2, 0],
            [0, 0, 0, 1, 0],
        ],
        Bu=[1 / l1, 0, 0, 0, 0],
        B=[0, 0, 0, 1 / c2, -z],
        C=[0, 0, 0, 1, 0],
        E=[0, 0, 0, 0, -1],
        setpoint=48.0,
        decay_rate=5.0,
    )
    network = world.start("Network", step_size=SECOND // 100)
    mpdc.connect_dgu(world, node, network.Bus(name="bus"))
    demand = world.start("Input", step_size=SECOND // 10).Function(
        function=lambda tick: 0.2 if tick else 0.1
    )
    world.connect(demand, network.Load(name="load", bus="bus"), ("value", "G_load[S]"))
    recorder = mpdc.record(world)
    world.run(until=SECOND // 2)

results = recorder.results()
print(f"certified: {results.certified}, final voltage {results['bus.V[V]'][-1]:.3f} V")
results.save("results/two_stage_filter")
