"""mosaik-pv feeds a 380 V grid through a day. Needs `pip install mosaik-pv`."""

import math

import mosaik

import mosaik_passive_dc as mpdc

# mosaik-pv counts ticks as seconds, so time_resolution must be 1, and transients are skipped.
STEP, HOUR = 600, 3600
SIM_CONFIG = mpdc.SIM_CONFIG | {
    "PV": {"python": "mosaik_components.pv.pvsimulator:PVSimulator"},
    "Input": {"python": "mosaik.basic_simulators:InputSimulator"},
}


def irradiance(second):
    return 900 * max(0.0, math.sin(math.pi * (second / HOUR - 6) / 12))


with mosaik.World(SIM_CONFIG, time_resolution=1) as world:
    network = world.start("Network", step_size=STEP, transients="events")
    store, house = network.Bus(name="store"), network.Bus(name="house")
    network.Line(name="cable", from_bus="store", to_bus="house", resistance=0.1, inductance=50e-6)
    network.Load(name="appliances", bus="house", capacitance=1e-3, conductance=0.01)
    battery = world.start("DGU").DGU(
        name="battery",
        resistance=0.05,
        inductance=2e-3,
        capacitance=4.7e-3,
        virtual_resistance=0.4,
        setpoint=380.0,
    )
    mpdc.connect_dgu(world, battery, store)

    sun = world.start("Input", step_size=STEP).Function(function=irradiance)
    panels = world.start("PV", start_date="2025-06-21 00:00:00", step_size=STEP).PV(
        latitude=40.0, area=40, efficiency=0.2, el_tilt=30, az_tilt=0
    )
    world.connect(sun, panels, ("value", "DNI[W/m2]"))
    world.connect(panels, house, ("P[MW]", "P_gen[W]"), transform=lambda megawatts: 1e6 * megawatts)

    recorder = mpdc.record(world, extra=[(panels, "P[MW]")])
    world.run(until=24 * HOUR)

results = recorder.results()
for hour in range(0, 24, 3):
    row = results.time.searchsorted(hour * HOUR)
    power, voltage = results["battery.P_out[W]"][row], results["battery.V[V]"][row]
    print(f"{hour:02}:00  the battery gives {power:6.0f} W at {voltage:.2f} V")
results.save("results/pv_day")
