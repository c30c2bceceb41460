"""Turns the DC part of a pandapower network into a scenario."""

from __future__ import annotations

import io
import os
import textwrap
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.formats.networks.dc_part import DcPart
from mosaik_passive_dc.formats.networks.defaults import Tables, default_tables, fill_setpoints
from mosaik_passive_dc.formats.networks.imported_flow import imported_flow
from mosaik_passive_dc.formats.scenario_tables import scenario_from_dict
from mosaik_passive_dc.formats.text_file import read_text
from mosaik_passive_dc.formats.toml_text import toml_text, toml_value
from mosaik_passive_dc.model.columns import select
from mosaik_passive_dc.model.elements import DGU, Line, Load
from mosaik_passive_dc.model.fields import Table
from mosaik_passive_dc.model.refusals import refuse, show, suggest, unknown_key
from mosaik_passive_dc.model.scenario import Scenario, Simulation

_MODELS: dict[str, type[Table]] = {"simulation": Simulation, "dgu": DGU, "load": Load, "line": Line}
_DEFAULTS = (
    "The DC part of a pandapower network. pandapower has no dynamics, so these values are "
    "defaults, to be replaced by your own: the duration and the step, each DGU's filter and "
    "virtual_resistance, each load's capacitance and each line's inductance. A setpoint is the "
    "load flow's voltage plus virtual_resistance times the DGU's current."
)
#: A comment's text fits into 100 columns after its "# ".
_COMMENT_WIDTH = 98
#: So many characters of an error from pandapower are quoted.
_LONGEST_REASON = 200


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
    flow = imported_flow(part)
    for dead in dict.fromkeys(flow.islands[flow.voltages == 0].tolist()):
        part.switch_off({bus for bus in part.buses if flow.islands[bus.number] == dead})
    tables = default_tables(part, flow)
    for setting, value in (settings or {}).items():
        _override(tables, setting, value)
    fill_setpoints(tables, part, flow)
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
    texts = (_DEFAULTS, *scenario.warnings)
    remarks = [line for text in texts for line in textwrap.wrap(text, _COMMENT_WIDTH)]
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
        reason = " ".join(str(error).split())[:_LONGEST_REASON]
        raise InputError(
            f"{path}: is no network that pandapower reads ({reason}); save one with "
            "pandapower.to_json."
        ) from None


def _override(tables: Tables, setting: str, value: object) -> None:
    """Set a key of every element of a kind, or of those whose names match a pattern."""
    pattern, _, key = setting.rpartition(".")
    named = {str(t["name"]): (kind, t) for kind in ("dgu", "load", "line") for t in tables[kind]}
    if pattern in tables:
        matched, model = tables[pattern], _MODELS[pattern]
    elif found := [named[name] for name in select([pattern], named)]:
        fitting = [(kind, table) for kind, table in found if key in _MODELS[kind].model_fields]
        matched = [table for _, table in fitting]
        first_kind = (fitting or found)[0][0]
        model = _MODELS[first_kind]
    else:
        advice = suggest(pattern, [*tables, *named])
        raise InputError(f"{setting}: {pattern!r} is no kind of element and no name; {advice}")
    if key not in model.model_fields:
        refuse([f"{setting}: {unknown_key(key, model)}"])
    for table in matched:
        table[key] = value
