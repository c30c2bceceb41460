"""Turns the DC part of a pandapower network into a scenario."""

from __future__ import annotations

import io
import os
import textwrap
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.formats.networks.dc_part import DcPart, Terminal
from mosaik_passive_dc.formats.networks.load_flow import Flow, load_flow
from mosaik_passive_dc.formats.scenario_tables import scenario_from_dict
from mosaik_passive_dc.formats.text_file import read_text
from mosaik_passive_dc.formats.toml_text import toml_text, toml_value
from mosaik_passive_dc.model.columns import select
from mosaik_passive_dc.model.elements import DGU, Line, Load
from mosaik_passive_dc.model.fields import Table
from mosaik_passive_dc.model.refusals import refuse, show, suggest, unknown_key, validated
from mosaik_passive_dc.model.scenario import Scenario, Simulation

#: The default converter, for 380 V and 15 kW. Each DGU gets it in proportion to its own V²/P.
_BASE_IMPEDANCE = 380.0**2 / 15e3
_IMPEDANCES = {"resistance": 0.05, "inductance": 2e-3, "virtual_resistance": 0.4}
_CAPACITANCE = 4.7e-3
#: A converter is sized for this many times its power at the start.
_RESERVE = 1.5
#: H/km: a cable's pair of conductors.
_INDUCTANCE = 0.3e-3
#: s: the least and greatest C·V²/P of a load. Between them, it is twice the lines' greatest L/R.
_HOLD_UP = (0.02, 0.2)
_MODELS: dict[str, type[Table]] = {"simulation": Simulation, "dgu": DGU, "load": Load, "line": Line}
_DEFAULTS = (
    "The DC part of a pandapower network. pandapower has no dynamics, so these values are "
    "defaults, to be replaced by your own: the duration and the step, each DGU's filter and "
    "virtual_resistance, each load's capacitance and each line's inductance. A setpoint is the "
    "load flow's voltage plus virtual_resistance times the DGU's current."
)
Tables = dict[str, list[dict[str, object]]]


def from_pandapower(net: Any, settings: Mapping[str, object] | None = None) -> Scenario:
    """Return the DC part of a pandapower network as a scenario that starts at its load flow.

    What pandapower lacks gets defaults, which `settings` override, as in
    `{"dgu.inductance": "2 mH", "battery.max_current": 40, "simulation.duration": 5}`. What
    cannot be carried over is named in the scenario's `warnings`.
    """
    part = DcPart(net)
    if not part.sources:
        raise InputError(
            "The network's DC part has no source_dc or vsc to become a DGU; add one.\n"
            + "\n".join(part.notes)
        )
    flow, currents = _operating_point(part)
    tables = _default_tables(part, flow, currents)
    for setting, value in (settings or {}).items():
        _override(tables, setting, value)
    for table, source, current in zip(tables["dgu"], part.sources, currents, strict=True):
        if "setpoint" not in table:
            voltage = flow.voltages[source.bus.number] if source.enabled else 0.0
            voltage = float(voltage or source.voltage or source.bus.nominal)
            droop = validated(DGU, {**table, "setpoint": voltage}, "dgu").virtual_resistance
            table["setpoint"] = _rounded(voltage + droop * current, 10)
    scenario = scenario_from_dict({**tables, "simulation": tables["simulation"][0]})
    scenario.warnings[:0] = part.notes
    return scenario


def import_text(
    path: str | os.PathLike[str], settings: Iterable[str] = ()
) -> tuple[str, list[str]]:
    """The scenario file for a network in pandapower's JSON, and its warnings.

    Each setting is written as on the command line: "dgu.inductance=2 mH".
    """
    values = {}
    for option in settings:
        setting, _, value = map(str.strip, option.rpartition("="))
        if "." not in setting or not value:
            raise InputError(f"--set {show(option)} is not valid; write KIND.KEY=VALUE.")
        values[setting] = toml_value(value)
    scenario = from_pandapower(_read_net(path), values)
    remarks = [line for text in (_DEFAULTS, *scenario.warnings) for line in textwrap.wrap(text, 98)]
    head = "".join(f"# {line}\n" for line in remarks)
    return f"{head}\n{toml_text(scenario.to_dict())}", scenario.warnings


def _read_net(path: str | os.PathLike[str]) -> Any:
    text = read_text(path).text
    try:
        import pandapower
    except ImportError:
        raise InputError(
            "Reading a network needs pandapower; install it with "
            "pip install 'mosaik-passive-dc[pandapower]'."
        ) from None
    try:
        with warnings.catch_warnings(action="ignore"):
            return pandapower.from_json(io.StringIO(text), ignore_unknown_objects=True)
    except Exception as error:  # Its reader passes on whatever goes wrong inside.
        reason = " ".join(str(error).split())[:200]
        raise InputError(
            f"{path}: is no network that pandapower reads ({reason}); save one with "
            "pandapower.to_json."
        ) from None


def _operating_point(part: DcPart) -> tuple[Flow, list[float]]:
    """The load flow, and the current in A that each source gives to its bus."""
    running = [source for source in part.sources if source.enabled]
    drawn = np.zeros(len(part.buses))
    held: dict[int, float] = {}
    for each in (*part.loads, *running):
        drawn[each.bus.number] += each.power
        if each.voltage and held.setdefault(each.bus.number, each.voltage) != each.voltage:
            raise InputError(
                f"{each.name}: holds {each.bus.name} at {each.voltage:g} V, and another source at "
                f"{held[each.bus.number]:g} V; give both the same voltage."
            )
    lines = [(c.ends[0].number, c.ends[1].number, c.resistance) for c in part.cables if c.closed]
    flow = load_flow(lines, drawn, held)
    holders = Counter(source.bus for source in running if source.voltage)

    def current(source: Terminal) -> float:
        voltage = flow.voltages[source.bus.number]
        if source.enabled and not voltage:
            raise InputError(
                f"{source.name}: nothing holds the voltage of its DC island; add a source_dc, or "
                'give a vsc control_mode_dc = "vm_pu".'
            )
        if source.enabled and source.voltage:
            return float(flow.currents[source.bus.number] / holders[source.bus])
        return float(-source.power / voltage) if source.enabled else 0.0

    return flow, [current(source) for source in part.sources]


def _default_tables(part: DcPart, flow: Flow, currents: list[float]) -> Tables:
    demand = np.zeros(len(part.buses))
    for load in part.loads:
        demand[flow.islands[load.bus.number]] += abs(load.power)
    sharers = Counter(flow.islands[source.bus.number] for source in part.sources)
    dgus = []
    for source, current in zip(part.sources, currents, strict=True):
        island, voltage = flow.islands[source.bus.number], source.bus.nominal
        power = _RESERVE * max(abs(current) * voltage, demand[island] / sharers[island])
        size = voltage**2 / power / _BASE_IMPEDANCE if power > 1e-6 else 1.0
        dgus.append(
            {
                "name": source.name,
                "bus": source.bus.name,
                **{key: _rounded(value * size) for key, value in _IMPEDANCES.items()},
                "capacitance": _rounded(_CAPACITANCE / size),
                "enabled": source.enabled,
            }
        )
    lags = [_INDUCTANCE * c.length / c.resistance for c in part.cables if c.resistance > 0]
    hold_up = float(np.clip(2 * max(lags, default=0), *_HOLD_UP))
    return {
        "simulation": [{"duration": 1.0, "step": 0.01}],
        "dgu": dgus,
        "load": [
            {
                "name": load.name,
                "bus": load.bus.name,
                "power": _rounded(load.power, 12),
                "capacitance": _rounded(hold_up * abs(load.power) / load.bus.nominal**2),
            }
            for load in part.loads
        ],
        "line": [
            {
                "name": cable.name,
                "from_bus": cable.ends[0].name,
                "to_bus": cable.ends[1].name,
                "resistance": _rounded(cable.resistance, 12),
                "inductance": _rounded(_INDUCTANCE * cable.length),
                "closed": cable.closed,
            }
            for cable in part.cables
        ],
    }


def _rounded(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")


def _override(tables: Tables, setting: str, value: object) -> None:
    """Set a key of every element of a kind, or of those whose names match a pattern."""
    pattern, _, key = setting.rpartition(".")
    named = {str(t["name"]): (kind, t) for kind in ("dgu", "load", "line") for t in tables[kind]}
    if pattern in tables:
        matched, model = tables[pattern], _MODELS[pattern]
    elif found := [named[name] for name in select([pattern], named)]:
        matched = [table for kind, table in found if key in _MODELS[kind].model_fields]
        model = _MODELS[next((k for k, _ in found if key in _MODELS[k].model_fields), found[0][0])]
    else:
        advice = suggest(pattern, [*tables, *named])
        raise InputError(f"{setting}: {pattern!r} is no kind of element and no name; {advice}")
    if key not in model.model_fields:
        refuse([f"{setting}: {unknown_key(key, model)}"])
    for table in matched:
        table[key] = value
