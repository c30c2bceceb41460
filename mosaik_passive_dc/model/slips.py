"""Keys, values and bus names that people type in place of the right ones."""

from __future__ import annotations

import difflib
import re
from collections import Counter
from collections.abc import Collection, Mapping

from pydantic import BaseModel

from mosaik_passive_dc.model.fields import unit_of
from mosaik_passive_dc.model.scenario import Scenario
from mosaik_passive_dc.model.units import split_quantity, usual_unit

#: By the right key, the other names for it. A table that has the right key points to it.
_OTHER_NAMES = {
    "virtual_resistance": "droop droop_resistance droop_gain z r_droop",
    "resistance": "R r r_ohm",
    "inductance": "L l",
    "capacitance": "C c",
    "conductance": "G g Y resistance R r",
    "power": "P p p_mw",
    "current": "I i",
    "setpoint": "voltage V v_ref V_ref v_set V_set",
    "source_voltage": "v_in V_in input_voltage",
    "max_current": "current_limit i_max I_max",
    "min_current": "i_min I_min",
    "max_voltage": "v_max V_max",
    "min_voltage": "v_min V_min",
    "sample_rate": "sampling_rate sample_time f_s fs",
    "energy_capacity": "capacity energy",
    "initial_soc": "soc SOC",
    "from_bus": "from bus",
    "to_bus": "to",
    "bus": "node",
    "closed": "open in_service enabled",
    "enabled": "in_service",
    "time": "t at",
    "target": "element name",
    "file": "path",
    "duration": "until end t_end",
    "step": "dt step_size",
}
#: What to say where the right key alone would invite the same number.
_CONVERSIONS = {
    **dict.fromkeys(
        (("conductance", wrong) for wrong in ("resistance", "R", "r")),
        "give its conductance, in S, which is 1 over the resistance",
    ),
    ("power", "p_mw"): 'give its power, in W or as in "0.5 MW"',
    ("sample_rate", "sample_time"): "give the sample_rate, in Hz, which is 1 over the period",
    ("closed", "open"): "write closed = false for an open line",
    ("from_bus", "bus"): "a line has a from_bus and a to_bus",
}
#: Mega is a million times too much for these, where a slip of the shift key gives it for milli.
_RARELY_MEGA = {"ohm", "H", "F", "S", "A", "V"}
_MAX_SUSPECTS = 20
_SPACING = re.compile(r"[\s_\-]")


def wrong_keys(keys: Collection[str]) -> dict[str, str]:
    """For a table with these keys, the wrong ones that people try, each with its advice.

    mosaik refuses a keyword that a model does not list, so a simulator lists these too.
    """
    advice: dict[str, str] = {}
    for right, names in _OTHER_NAMES.items():
        for wrong in names.split() if right in keys else ():
            if wrong not in keys:
                advice.setdefault(
                    wrong, _CONVERSIONS.get((right, wrong), f"did you mean {right!r}?")
                )
    if "setpoint" in keys and "name" in keys and "bus" not in keys:
        advice["bus"] = "plug it in with connect_dgu(world, dgu, bus)"
    return advice


def key_advice(key: str, keys: Collection[str]) -> str | None:
    """What to write in place of a wrong key, if it is a usual one."""
    advice = wrong_keys(keys)
    return advice.get(key) or advice.get(key.lower())


def value_warnings(model: type[BaseModel], values: Mapping[str, object]) -> list[str]:
    """Warnings about the valid values of one table, as they were written. They name no element."""
    warnings = []
    for key, value in values.items():
        if type(value) is not str or "M" not in value or key not in model.model_fields:
            continue
        parts = split_quantity(value) if unit_of(model, key) in _RARELY_MEGA else None
        if parts and (usual := usual_unit(parts[1])) and usual.factor == 1_000_000:
            milli = "m" + usual.si.replace("ohm", "Ohm")
            warnings.append(
                f'{key} = {value!r} is read as {usual.name}; write "{parts[0]} {milli}" for milli, '
                f"or the plain number {float(parts[0]) * 1e6:g} if mega is meant."
            )
    return warnings


def bus_typos(scenario: Scenario) -> list[str]:
    """Warn of buses that look mistyped. A bus exists by being named, so a typo makes a new one."""
    uses = [(dgu.bus, dgu.name) for dgu in scenario.dgus]
    uses += [(load.bus, load.name) for load in scenario.loads]
    uses += [(bus, line.name) for line in scenario.lines for bus in (line.from_bus, line.to_bus)]
    mentions = Counter(bus for bus, _ in uses)
    dgus = {dgu.name for dgu in scenario.dgus}
    warnings = []

    spellings: dict[str, str] = {}
    for bus, _ in mentions.most_common():
        usual = spellings.setdefault(_SPACING.sub("", bus.casefold()), bus)
        if usual != bus:
            warnings.append(f"Bus {bus!r} and bus {usual!r} are separate; is one a typo?")

    suspects = [(bus, user) for bus, user in uses if mentions[bus] == 1]
    for bus, user in suspects[:_MAX_SUSPECTS]:
        if any(repr(bus) in warning for warning in warnings):
            continue
        others = [other for other in mentions if other != bus]
        if user in dgus:  # A DGU alone is ordinary, and so is a name that differs in its number.
            others = [other for other in others if _letters(other) != _letters(bus)]
        close = difflib.get_close_matches(bus, others[:5000], n=1, cutoff=0.7)
        if close or user not in dgus:
            guess = f"; is it a typo for {close[0]!r}?" if close else "."
            warnings.append(f"{user}: nothing else is on bus {bus!r}{guess}")
    return warnings[:_MAX_SUSPECTS]


def _letters(name: str) -> str:
    return re.sub(r"\d", "", name)
