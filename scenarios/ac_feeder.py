"""A converter ties the `day` grid to an AC feeder. Needs `pip install mosaik-pandapower-2`."""

import mosaik
import pandapower as pp

import mosaik_passive_dc as mpdc

TICK = 1e-6
STEP, DAY = round(900 / TICK), round(86_400 / TICK)
SIM_CONFIG = {**mpdc.SIM_CONFIG, "AC": {"python": "mosaik_components.pandapower:Simulator"}}

# The DC side: a two-way converter takes the place of the battery and the backup.
tables = mpdc.load_example("day").to_dict()
tie = {"name": "tie", "bus": "store", "setpoint": 380.0, "virtual_resistance": 0.3}
tables["dgu"] = [{**tie, "resistance": 0.05, "inductance": 2e-3, "capacitance": 4.7e-3}]
tables["event"] = []
scenario = mpdc.scenario_from_dict(tables)

# The AC side: 400 m of cable to a workshop, where the converter is.
net = pp.create_empty_network()
station, workshop = pp.create_bus(net, vn_kv=0.4), pp.create_bus(net, vn_kv=0.4)
pp.create_ext_grid(net, station)
pp.create_line_from_parameters(
    net, station, workshop, 0.4, r_ohm_per_km=0.64, x_ohm_per_km=0.08, c_nf_per_km=0, max_i_ka=0.14
)
pp.create_load(net, workshop, p_mw=0.004)

with mosaik.World(SIM_CONFIG, time_resolution=TICK, skip_greetings=True) as world:
    dc = mpdc.build(world, scenario)
    ac = {child.eid: child for child in world.start("AC", step_size=STEP).Grid(net=net).children}
    grid, bus, cable = ac["ExternalGrid-0"], ac[f"Bus-{workshop}"], ac["Line-0"]
    # What the converter gives to the DC grid, it draws from the feeder. Its losses are left out.
    # Each load flow gets the power of the quarter-hour that has just ended.
    world.connect(dc["tie"], bus, ("P_out[W]", "P_load[MW]"), transform=lambda watts: watts / 1e6)
    recorder = mpdc.record(world, dc, extra=[(grid, "P[MW]"), (bus, "Vm[pu]"), (cable, "I[kA]")])
    world.run(until=DAY, print_progress=False)

results = recorder.results()
results.save("results/ac_feeder")
kilowatts, voltage = results["tie.P_out[W]"] / 1e3, results[f"{bus.eid}.Vm[pu]"]
print(f"The converter draws up to {kilowatts.max():.1f} kW and returns {-kilowatts.min():.1f} kW.")
print(f"The workshop stays between {voltage.min():.3f} and {voltage.max():.3f} pu.")
print("The report is ac_feeder/report.html.")
