"""Seeded random grids that are hard for a circuit simulator."""

import numpy as np
from grids import dgu, event, grid, line, load


def harsh_grid(seed):
    """Bare buses, ties, dead islands and switching. Odd seeds have real converters too."""
    rng = np.random.default_rng(seed)

    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def chance(share):
        return bool(rng.random() < share)

    volts = float(rng.choice([12, 48, 48, 380, 380, 1500]))
    ohms = spread(0.5, 2) * (volts / 48) ** 0.5
    amperes, real = volts / ohms / 10, seed % 2
    buses = [f"bus{k}" for k in range(rng.integers(2, 7))]
    tables = grid([], duration=0.1, step=0.005, start="zero" if chance(0.15) else "steady")
    changes = []
    for k in range(rng.integers(1, 4)):
        each = dgu(
            f"dgu{k}",
            str(rng.choice(buses)),
            resistance=ohms * spread(0.05, 0.4) * chance(0.85),
            inductance=ohms * spread(5e-4, 3e-3),
            capacitance=spread(1e-3, 5e-3) / ohms,
            conductance=0.01 / ohms * chance(0.5),
            virtual_resistance=ohms * spread(0.3, 1),
            setpoint=volts * rng.uniform(0.98, 1.02),
        )
        changes.append((each["name"], "setpoint", volts * rng.uniform(0.95, 1.05)))
        if chance(0.3):
            each["source_voltage"] = volts * rng.uniform(1.05, 1.5)
        if real:
            options = [
                (0.3, {"converter": "boost", "source_voltage": volts * rng.uniform(0.5, 0.75)}),
                (0.4, {"controller": "pi"}),
                (0.4, {"sample_rate": spread(2e4, 1e5)}),
                (0.5, {"max_current": amperes * spread(0.7, 3)}),
                (0.2, {"min_current": 0.0}),
                (0.15 * k, {"enabled": False}),
                (0.2, {"energy_capacity": volts * amperes * 0.05, "initial_soc": rng.random()}),
            ]
            for share, keys in options:
                each.update(keys if chance(share) else {})
            changes.append((each["name"], "enabled", None))
            changes.append((each["name"], "max_current", amperes * spread(0.3, 2)))
        tables["dgu"].append(each)
    for k, bus in enumerate(buses):
        if chance(0.25):
            continue
        each = load(f"load{k}", bus, conductance=spread(0.1, 1) / ohms / 10 * chance(0.8))
        changes.append((each["name"], "conductance", spread(0.1, 3) / ohms / 10 * chance(0.6)))
        if chance(0.5):  # Behind an inductor, the other parts are well-posed only with a capacitor.
            each["capacitance"] = spread(1e-4, 2e-3) / ohms
            for key, size in (("current", amperes), ("power", volts * amperes)):
                each[key] = size * rng.uniform(-0.3, 0.3) * chance(0.4)
                changes.append((each["name"], key, size * rng.uniform(-0.5, 0.4)))
            if chance(0.5):
                each["max_voltage"] = volts * rng.uniform(1.0, 1.1)
        tables["load"].append(each)
    pairs = [(k, rng.integers(k)) for k in range(1, len(buses))]
    pairs += [rng.choice(len(buses), 2, replace=False) for _ in range(rng.integers(3))]
    for k, (a, b) in enumerate(pairs):
        resistance = ohms * (spread(1e-6, 1e-3) if chance(0.2) else spread(0.02, 0.5))
        inductance = ohms * spread(1e-6, 3e-4) * chance(0.7)
        resistance *= not (inductance and k == 0 and chance(0.3))
        closed = chance(0.8)
        tables["line"].append(
            line(f"line{k}", buses[a], buses[b], resistance, inductance, closed=closed)
        )
        changes += [(f"line{k}", "closed", None)] * 2
    now = {each["name"]: dict(each) for each in tables["dgu"] + tables["line"]}
    for time in np.sort(rng.choice(900, 6, replace=False)).tolist():
        name, key, value = changes[rng.integers(len(changes))]
        if value is None:
            value = now[name][key] = not now[name].get(key, True)
        tables["event"].append(event(time / 1e4, name, **{key: value}))
    return tables
