"""The tables of an imported network, with defaults for the dynamics that pandapower lacks."""

from __future__ import annotations

from collections import Counter

import numpy as np

from mosaik_passive_dc.formats.networks.dc_part import DcPart, Terminal
from mosaik_passive_dc.formats.networks.imported_flow import ImportedFlow
from mosaik_passive_dc.model.elements import DGU
from mosaik_passive_dc.model.refusals import validated

Tables = dict[str, list[dict[str, object]]]

#: The default converter, for 380 V and 15 kW. Each DGU gets it in proportion to its own V²/P.
_BASE_IMPEDANCE = 380.0**2 / 15e3
_IMPEDANCES = {"resistance": 0.05, "inductance": 2e-3, "virtual_resistance": 0.4}
_CAPACITANCE = 4.7e-3
#: A converter is sized for this many times its power at the start.
_RESERVE = 1.5
#: W: a converter with less to do than this is the default one, unscaled.
_IDLE = 1e-6
#: H/km: a cable's pair of conductors.
_INDUCTANCE = 0.3e-3
#: s: the least and greatest C·V²/P of a load. Between them, it is twice the lines' greatest L/R.
_HOLD_UP = (0.02, 0.2)
#: The significant digits of a default, of a value that is carried over, and of a setpoint. The
#: last two only drop the noise of unit conversions and of the load flow.
_DEFAULT_DIGITS, _GIVEN_DIGITS, _SETPOINT_DIGITS = 3, 12, 10


def default_tables(part: DcPart, flow: ImportedFlow) -> Tables:
    """All of a scenario but the DGUs' setpoints."""
    return {
        "simulation": [{"duration": 1.0, "step": 0.01}],
        "dgu": _dgus(part, flow),
        "load": _loads(part, flow),
        "line": _lines(part),
    }


def fill_setpoints(tables: Tables, part: DcPart, flow: ImportedFlow) -> None:
    """Give each DGU that has no setpoint the one at which its droop meets the load flow."""
    for table, source, current in zip(tables["dgu"], part.sources, flow.currents, strict=True):
        if "setpoint" in table:
            continue
        voltage = _voltage(source, part, flow)
        droop = validated(DGU, {**table, "setpoint": voltage}, "dgu").virtual_resistance
        table["setpoint"] = _rounded(voltage + droop * current, _SETPOINT_DIGITS)


def _voltage(terminal: Terminal, part: DcPart, flow: ImportedFlow) -> float:
    """V: where it works, or would if it were switched on and joined to the sources of its level."""
    actual = float(flow.voltages[terminal.bus.number])
    if terminal.voltage and not terminal.enabled:
        return terminal.voltage
    if actual:
        return actual
    level = (each.voltage for each in part.sources if each.bus.nominal == terminal.bus.nominal)
    return max(filter(None, level), default=terminal.bus.nominal)


def _dgus(part: DcPart, flow: ImportedFlow) -> list[dict[str, object]]:
    """Each is sized for its own power, or for an equal share of its island's loads if more."""
    demand = np.zeros(len(part.buses))
    for load in part.loads:
        demand[flow.islands[load.bus.number]] += abs(load.power)
    sharers = Counter(flow.islands[source.bus.number] for source in part.sources)
    dgus: list[dict[str, object]] = []
    for source, current in zip(part.sources, flow.currents, strict=True):
        island, voltage = flow.islands[source.bus.number], _voltage(source, part, flow)
        power = _RESERVE * max(abs(current) * voltage, demand[island] / sharers[island])
        scale = voltage**2 / power / _BASE_IMPEDANCE if power > _IDLE else 1.0
        dgus.append(
            {
                "name": source.name,
                "bus": source.bus.name,
                **{key: _rounded(value * scale) for key, value in _IMPEDANCES.items()},
                "capacitance": _rounded(_CAPACITANCE / scale),
                "enabled": source.enabled,
            }
        )
    return dgus


def _loads(part: DcPart, flow: ImportedFlow) -> list[dict[str, object]]:
    """Each gets a capacitor with which its window overlaps those of the lines."""
    time_constants = [
        _INDUCTANCE * cable.length / cable.resistance
        for cable in part.cables
        if cable.resistance > 0
    ]
    hold_up = float(np.clip(2 * max(time_constants, default=0), *_HOLD_UP))
    return [
        {
            "name": load.name,
            "bus": load.bus.name,
            "power": _rounded(load.power, _GIVEN_DIGITS) if load.enabled else 0.0,
            "capacitance": _rounded(hold_up * abs(load.power) / _voltage(load, part, flow) ** 2),
        }
        for load in part.loads
    ]


def _lines(part: DcPart) -> list[dict[str, object]]:
    return [
        {
            "name": cable.name,
            "from_bus": cable.ends[0].name,
            "to_bus": cable.ends[1].name,
            "resistance": _rounded(cable.resistance, _GIVEN_DIGITS),
            "inductance": _rounded(_INDUCTANCE * cable.length),
            "closed": cable.closed,
        }
        for cable in part.cables
    ]


def _rounded(value: float, digits: int = _DEFAULT_DIGITS) -> float:
    return float(f"{value:.{digits}g}")
