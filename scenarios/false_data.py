"""An agent lies about its current, and so makes the other DGUs carry its share."""

import mosaik_passive_dc as mpdc

tables = mpdc.load_example("sharing").to_dict()
tables["simulation"]["duration"] = 8.0
tables["secondary"]["loss"] = 0.0
del tables["event"]
scenario = mpdc.scenario_from_dict(tables)


def attack(time, sender, receiver, message):
    """From 3 s on, dgu2's neighbours hear that it gives more than it does."""
    if sender == "dgu2" and time >= 3:
        message["share"] += 0.2
    return message


for label, intercept in (("Without the attack", None), ("Under attack", attack)):
    results = mpdc.run(scenario, intercept=intercept)
    currents = ", ".join(f"{results[f'dgu{k}.I_filter[A]'][-1]:.2f} A" for k in (1, 2, 3))
    error = 100 * results.summary["sharing_error"]
    print(f"{label} the DGUs give {currents}, a sharing error of {error:.1f} %.")
results.save("results/false_data")
