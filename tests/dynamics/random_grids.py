"""Seeded random grids from 5 V to 12 kV, with every kind of element that the reference knows."""

import numpy as np
from grids import event, grid, line, load


def random_grid(seed):
    """Values are drawn relative to a voltage, an impedance and a time, which are drawn first."""
    rng = np.random.default_rng(seed)

    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def chance(probability):
        return rng.random() < probability

    volts = float(rng.choice([5, 12, 48, 380, 750, 1500, 12_000]))
    amperes, seconds = spread(2, 500), spread(2e-4, 4e-3)
    ohms = volts / amperes
    henries, farads = ohms * seconds, seconds / ohms
    buses = [f"bus{k}" for k in range(rng.integers(2, 6))]
    limits, sinks = chance(0.5), chance(0.6)

    def converter(name, bus):
        impedance = spread(0.05, 0.3)
        table = {
            "name": name,
            "bus": bus,
            "resistance": ohms * impedance * spread(0.05, 0.4),
            "inductance": henries * impedance,
            "capacitance": farads / impedance,
            "conductance": float(rng.choice([0, 0.02])) / ohms,
            "virtual_resistance": ohms * impedance * spread(0.5, 1.5),
            "setpoint": volts * rng.uniform(0.98, 1),
        }
        if chance(0.2):
            table["controller"] = "pi"
        if limits and chance(0.7):
            table["max_current"] = amperes * spread(0.4, 2)
            table.update({"min_current": 0.0} if chance(0.3) else {})
        if limits and chance(0.25):
            table["source_voltage"] = volts * rng.uniform(0.99, 1.1)
        elif limits and chance(0.25) and "controller" not in table:
            ratio = rng.uniform(0.5, 0.8)
            table.update(converter="boost", source_voltage=volts * ratio)
            table["resistance"] *= ratio**2
            table["inductance"] *= ratio**2
        return table

    dgus = [converter(f"dgu{k}", str(rng.choice(buses))) for k in range(rng.integers(1, 4))]
    dgus[0]["setpoint"], share = volts, len(dgus) / len(buses)
    loads = []
    for k, bus in enumerate(buses):
        demand = {"conductance": share * spread(0.05, 0.4) / ohms}
        if chance(0.75):
            demand["capacitance"] = farads * (spread(100, 1e5) if chance(0.1) else spread(0.05, 5))
            if sinks and chance(0.4):
                demand["current"] = share * amperes * rng.uniform(-0.2, 0.3)
            if sinks and chance(0.6):
                demand["power"] = share * volts * amperes * rng.uniform(-0.4, 0.5)
                demand.update({"max_voltage": 1.03 * volts} if chance(0.3) else {})
        loads.append(load(f"load{k}", bus, **demand))

    def cable(name, first, second):
        if chance(0.15):  # A tie. A PI would magnify the reference's error in its current.
            softer = 100 if any("controller" in each for each in dgus) else 1
            return line(name, first, second, softer * ohms * spread(1e-6, 1e-4), 0.0)
        resistance = ohms * spread(3e-3, 0.2)
        return line(name, first, second, resistance, resistance * seconds * spread(3e-3, 1))

    pairs = [(k, rng.integers(k)) for k in range(1, len(buses))]
    pairs += [rng.choice(len(buses), 2, replace=False) for _ in range(rng.integers(3))]
    lines = [cable(f"line{k}", buses[a], buses[b]) for k, (a, b) in enumerate(pairs)]

    duration = round(100 * seconds, 4)
    tables = grid(dgus, loads, lines, duration=duration, step=duration / rng.choice([1, 4, 20]))
    if chance(0.1) and not any("converter" in each for each in dgus):
        tables["simulation"]["start"] = "zero"
    switched = set()
    for time in np.sort(rng.uniform(0.01, 0.8, 3) * duration).round(6).tolist():
        cables = [each for each in lines if each["inductance"]]
        kind, source = rng.integers(5), dgus[rng.integers(len(dgus))]
        if kind < 2 and cables:
            switched ^= {name := cables[rng.integers(min(2, len(cables)))]["name"]}
            tables["event"].append(event(time, name, closed=name not in switched))
        elif kind == 2 and limits and len(dgus) > 1:
            switched ^= {name := dgus[-1]["name"]}
            tables["event"].append(event(time, name, enabled=name not in switched))
        elif kind == 3:
            setpoint = volts * rng.uniform(0.9, 1)
            tables["event"].append(event(time, source["name"], setpoint=setpoint))
        else:
            target = loads[rng.integers(len(loads))]
            key = str(rng.choice([k for k in ("conductance", "current", "power") if k in target]))
            tables["event"].append(
                event(time, target["name"], **{key: target[key] * spread(0.2, 6)})
            )
    return tables
