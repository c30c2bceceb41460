"""Seeded random grids in which all features meet, over intervals from a second to an hour."""

import copy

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


def with_protection(tables, seed):
    """The same grid with devices that its own swings set off, and with ramps and pulses."""
    rng = np.random.default_rng([23, seed])

    def maybe(probability, **keys):
        return keys if rng.random() < probability else {}

    tables = copy.deepcopy(tables)
    dgu, interval = tables["dgu"][0], tables["simulation"]["duration"] / INTERVALS
    volts, amperes = dgu["setpoint"], dgu["rating"]
    ohms = volts / amperes
    for each in tables["line"]:
        pickup = amperes * rng.uniform(0.3, 1.2)
        curve = [[pickup / 2, interval * rng.uniform(0.5, 4)], [4 * pickup, 0.01]]
        each |= maybe(
            0.5, trip_current=pickup, trip_delay=float(rng.choice([0, 1e-3, interval / 3]))
        )
        each |= maybe(0.4, trip_curve=curve) | maybe(0.5, clamp_voltage=2 * volts)
        each |= maybe(0.6, precharge_resistance=0.1 * ohms) | maybe(0.25, one_way=True)
    off = volts * rng.uniform(0.8, 0.97)
    delay = interval * rng.uniform(0.3, 1)
    tables["load"][1] |= maybe(0.7, off_voltage=off, on_voltage=1.02 * off, restart_delay=delay)
    chopper = {"clamp_above": volts * rng.uniform(1.01, 1.06), "clamp_resistance": 0.05 * ohms}
    tables["load"][-1] |= maybe(0.4, **chopper) | maybe(0.3, clamp_below=0.0)
    for profile in tables["profile"]:
        profile |= maybe(0.2, interpolation="linear")

    def when():
        return round(interval * rng.uniform(0.2, INTERVALS - 0.5), 3)

    events = [event(when(), tables["line"][-1]["name"], closed=True)]
    if rng.random() < 0.4:
        pulse = {"every": 2 * interval, "ramp": interval * rng.uniform(0.01, 0.5)}
        events.append(event(0.31 * interval, "load0", conductance=0.2 / ohms, **pulse))
        events.append(event(0.73 * interval, "load0", conductance=0.0, **pulse))
    if rng.random() < 0.3:
        events.append(event(when(), "dgu0", setpoint=0.98 * volts, ramp=interval / 2))
    if "max_current" in dgu and rng.random() < 0.3:
        events.append(event(when(), "dgu0", max_current=dgu["max_current"] / 3, ramp=interval))
    tables["event"] += events
    return tables
