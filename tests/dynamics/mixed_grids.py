"""Seeded random grids in which all features meet, over intervals from a second to an hour."""

import numpy as np
from grids import event, grid, line, load

INTERVALS = 6


def mixed_grid(seed, folder):
    """Its tables. The profiles are written into the folder."""
    rng = np.random.default_rng([21, seed])

    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def chance(probability):
        return rng.random() < probability

    volts, amperes = float(rng.choice([48, 380, 750])), spread(10, 200)
    ohms, watts, seconds = volts / amperes, volts * amperes, spread(1e-3, 4e-3)
    interval = float(rng.choice([1, 10, 60, 900, 900, 3600]))
    buses = [f"bus{k}" for k in range(rng.integers(2, 4))]

    def converter(name, bus, setpoint, is_battery):
        impedance = spread(0.04, 0.12)
        table = {
            "name": name,
            "bus": bus,
            "resistance": ohms * impedance * spread(0.05, 0.2),
            "inductance": ohms * seconds * impedance,
            "capacitance": seconds / ohms / impedance,
            "virtual_resistance": ohms * impedance * spread(0.3, 0.8),
            "setpoint": setpoint,
            "rating": amperes,
        }
        table.update(
            {"controller": "pi"} if chance(0.25) else {"damping": 0.6} if chance(0.7) else {}
        )
        if chance(0.2):
            table["sample_rate"] = round(100 / seconds)
        ratio = 1.0
        if "controller" not in table and chance(0.35):
            ratio = rng.uniform(0.5, 0.8)
            table.update(converter="boost", source_voltage=volts * ratio)
            table["resistance"] *= ratio**2
            table["inductance"] *= ratio**2
        elif chance(0.4):
            table["source_voltage"] = volts * spread(1.03, 1.4)
        if chance(0.8):
            table["max_current"] = amperes * spread(0.5, 1.5) / ratio
        if is_battery:
            table["energy_capacity"] = watts * interval * spread(0.2, 3)
            table["initial_soc"] = float(rng.choice([rng.uniform(0.02, 0.98)] * 4 + [1]))
            table.update({"efficiency": rng.uniform(0.85, 0.98)} if chance(0.5) else {})
        elif chance(0.5):
            table["min_current"] = 0.0
        return table

    dgus = [converter("dgu0", buses[0], volts, chance(0.8))]
    if chance(0.6):
        setpoint = volts * rng.choice([1, 0.97])
        dgus.append(converter("dgu1", str(rng.choice(buses)), float(setpoint), chance(0.3)))

    def capacitor():
        return seconds / ohms * spread(2, 20)

    loads = [
        load(
            f"load{k}",
            bus,
            capacitance=capacitor(),
            conductance=chance(0.6) * spread(1e-3, 0.1) / ohms,
        )
        for k, bus in enumerate(buses)
    ]
    series = {("load1", "power"): watts * rng.uniform(0.02, 0.6, INTERVALS)}
    if chance(0.3):
        series["load0", "current"] = amperes * rng.uniform(0, 0.2, INTERVALS)
    if chance(0.7):
        loads.append(load("pv", buses[-1], capacitance=capacitor(), max_voltage=1.07 * volts))
        sun = rng.uniform(0, 1, INTERVALS) * (rng.random(INTERVALS) < 0.6)
        series["pv", "power"] = -watts * sun
    if chance(0.2):
        series["dgu0", "setpoint"] = volts * rng.uniform(0.98, 1, INTERVALS)
    lines = []
    for k in range(1, len(buses)):
        resistance = ohms * spread(3e-3, 0.03)
        henries = resistance * seconds * spread(0.02, 0.3)
        lines.append(line(f"line{k}", buses[rng.integers(k)], buses[k], resistance, henries))

    tables = grid(dgus, loads, lines, duration=INTERVALS * interval, transients="events")
    tables["simulation"].update(step=interval * float(rng.choice([0.5, 1, 1, 4])), max_steps=2000)
    if chance(0.4):
        name, key = (dgus[-1]["name"], "enabled") if chance(0.6) else (lines[-1]["name"], "closed")
        out, back = np.sort(rng.uniform(0.5, INTERVALS - 0.5, 2) * interval).round(3).tolist()
        tables["event"] = [event(out, name, **{key: False}), event(back, name, **{key: True})]
    if len(dgus) > 1 and chance(0.3):
        kind = str(rng.choice(["central", "consensus"]))
        tables["secondary"] = {"kind": kind, "period": interval / 2}

    rows = np.column_stack([np.arange(INTERVALS) * interval, *series.values()])
    header = ",".join(["time [s]", *(f"{name} {key}" for name, key in series)])
    np.savetxt(file := folder / f"{seed}.csv", rows, "%.9g", ",", header=header, comments="")
    tables["profile"] = [
        {"target": name, "key": key, "file": str(file), "column": f"{name} {key}"}
        for name, key in series
    ]
    return tables
