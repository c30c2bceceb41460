"""The simulators by name. Importing this loads none of them."""

from typing import Any

#: Pass it to `mosaik.World`, merged with the entries of your other simulators.
SIM_CONFIG: dict[str, Any] = {
    name: {"python": f"mosaik_passive_dc:{name}Simulator"}
    for name in ("Network", "DGU", "Central", "Consensus", "Link")
}
