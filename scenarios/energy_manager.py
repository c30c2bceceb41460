"""An energy manager keeps two batteries equally full through a day, by moving their setpoints."""

import mosaik_passive_dc as mpdc

GAIN = 20.0  # V of setpoint for each whole charge that a battery is above the mean
BATTERIES = ("battery", "garage")

tables = mpdc.load_example("day").to_dict()
del tables["event"]
first = tables["dgu"][0] | {"energy_capacity": "60 kWh", "initial_soc": 0.6}
second = first | {
    "name": "garage",
    "bus": "house2",
    "energy_capacity": "20 kWh",
    "initial_soc": 0.3,
}
tables["dgu"] = [first, second]
scenario = mpdc.scenario_from_dict(tables)


def day(gain):
    with mpdc.start(scenario, period="15 min") as grid:
        while not grid.done:
            charges = {name: grid[f"{name}.SOC"] for name in BATTERIES}
            mean = sum(charges.values()) / len(charges)
            grid.step(
                {f"{name}.V_set[V]": 380 + gain * (soc - mean) for name, soc in charges.items()}
            )
    return grid.results()


for label, gain in (("By droop alone", 0.0), ("With the manager", GAIN)):
    results = day(gain)
    gap = abs(results["battery.SOC"] - results["garage.SOC"])[results.time > 6 * 3600].max()
    print(f"{label}, the charges differ by up to {100 * gap:.0f} % after 6:00.")
results.save("results/energy_manager")
