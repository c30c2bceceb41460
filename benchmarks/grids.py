"""The benchmark's grids, as the tables of a scenario file."""

from __future__ import annotations

import math
import tomllib
from pathlib import Path
from typing import Any

Tables = dict[str, Any]
FILTER = {
    "resistance": 0.2,
    "inductance": 1.8e-3,
    "capacitance": 2.2e-3,
    "conductance": 0.01,
    "virtual_resistance": 1.0,
}
#: Gains that reproduce the paper's figure. Every contender gets these.
GAINS = [-0.3375, -0.014872, -6.760177]


#: It never trips.
BREAKER = {"trip_current": 200.0, "trip_delay": 30e-6, "clamp_voltage": 100.0}
#: The limits never act, and the boost equals the buck at zero current.
VARIANTS = {
    "limits": {"max_current": 100.0},
    "boost": {
        "converter": "boost",
        "source_voltage": 36.0,
        "resistance": 0.2 * 0.75**2,
        "inductance": 1.8e-3 * 0.75**2,
    },
}


def make(name: str) -> Tables:
    """Build "paper", "ring-N" or "mesh-N". A third part is watts for every load, or a variant."""
    if name == "paper":
        path = Path(__file__).parents[1] / "mosaik_passive_dc" / "examples" / "paper.toml"
        tables = tomllib.loads(path.read_text(encoding="utf-8"))
        tables["simulation"].update(step=0.1, record=["bus5.V[V]"])
        for dgu in tables["dgu"]:
            del dgu["decay_rate"], dgu["bandwidth"]
            dgu["gains"] = GAINS
        return tables
    shape, size, variant = [*name.split("-"), "0"][:3]
    power, keys = float(variant) if variant.isdigit() else 0.0, VARIANTS.get(variant, {})
    count = int(size)
    # A mesh also joins each load bus to the DGU one row further on, which makes a torus.
    reaches = [0, 1, math.isqrt(count) + 1] if shape == "mesh" else [0, 1]
    demand = {"capacitance": 70e-6, "conductance": 0.1, "power": power}
    cable = {"resistance": 0.05, "inductance": 2.1e-6, **(BREAKER if variant == "breakers" else {})}
    return {
        "simulation": {"duration": 1.0, "step": 0.1, "record": ["b0.V[V]"]},
        "dgu": [
            {"name": f"dgu{k}", "bus": f"d{k}", **FILTER, "setpoint": 48.0, "gains": GAINS, **keys}
            for k in range(count)
        ],
        "load": [{"name": f"load{k}", "bus": f"b{k}", **demand} for k in range(count)],
        "line": [
            {
                "name": f"line{k}_{reach}",
                "from_bus": f"b{k}",
                "to_bus": f"d{(k + reach) % count}",
                **cable,
            }
            for k in range(count)
            for reach in reaches
        ],
        "event": [{"time": 0.1, "target": "load0", "conductance": 0.15}],
    }


def watched_bus(tables: Tables) -> str:
    """The bus whose voltage is recorded: the one that the last event disturbs."""
    return str(tables["simulation"]["record"][0].partition(".")[0])
