"""Typing slips in values and keys, and keys that contradict each other over time."""

import subprocess
import sys

import mosaik
import pint
import pytest
from grids import event, feeder

import mosaik_passive_dc as mpdc
from mosaik_passive_dc.model import units
from mosaik_passive_dc.model.checks.changes import tick_problems
from mosaik_passive_dc.model.elements import Converter, Load
from mosaik_passive_dc.model.refusals import validated
from mosaik_passive_dc.model.units import to_si


def changed(kind, **keys):
    tables = feeder()
    tables[kind][0].update(keys)
    return tables


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("380 VDC", "V", 380),
        ("1.5 kV DC", "V", 1500),
        ("48Vdc", "V", 48),
        ("48 Volts", "V", 48),
        ("10 amps", "A", 10),
        ("10 ADC", "A", 10),
        ("5 milliamps", "A", 0.005),
        ("3 KW", "W", 3000),
        ("2 msec", "s", 0.002),
        ("20 kHz", "Hz", 20e3),
        ("20000 1/s", "Hz", 20e3),
        ("10 kWh", "J", 36e6),
        ("50 %", "", 0.5),
        ("2 weeks", "s", 1209600),
        ("2 V/A", "ohm", 2),
    ],
)
def test_spellings(text, unit, value):
    assert to_si(text, unit) == value


@pytest.mark.parametrize(
    ("text", "unit", "reason"),
    [
        ("10³", "W", "power of ten"),
        ("10^3 W", "W", "power of ten"),
        ("1½ V", "V", "not a number"),
        ("10₂", "V", "not a number"),
        ("10 mS", "s", r"write ms for milliseconds \(mS means millisiemens\)"),
        ("10 m", "s", "m means meter"),
        ("230 VAC", "V", "unknown unit"),
        ("3 mw", "W", "unknown unit"),
        ("20 Ah", "J", "multiply it by the battery's voltage"),
        ("10 ohm", "S", "1 over the resistance"),
        ("1000 rad/s", "Hz", "angular speed"),
    ],
)
def test_a_refusal_says_what_was_understood(text, unit, reason):
    with pytest.raises(ValueError, match=reason):
        to_si(text, unit)


def test_the_usual_units_agree_with_pint():
    registry = pint.UnitRegistry()
    for symbol in ("V", "A", "W", "Ω", "ohm", "H", "F", "S", "s", "Hz", "J", "Wh", "Ah", "VA"):
        for written in (prefix + symbol for prefix in ("", *"pnuμmkMG")):
            usual = units.usual_unit(written)
            expected = registry.Quantity(1.0, written).to(usual.si).magnitude
            assert float(usual.factor) == pytest.approx(expected, rel=1e-12), written


def test_the_examples_load_without_pint_and_pandas():
    code = (
        "import sys; from mosaik_passive_dc.formats.scenario_file import *;"
        "[load_example(name) for name in example_names()];"
        "sys.exit(bool({'pint', 'pandas'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("kind", "key", "text", "milli"),
    [
        ("dgu", "inductance", "1.8 MH", "1.8 mH"),
        ("dgu", "capacitance", "2.2 MF", "2.2 mF"),
        ("line", "resistance", "50 MOHM", "50 mOhm"),
    ],
)
def test_mega_for_milli_gets_a_warning(kind, key, text, milli):
    (warning,) = mpdc.scenario_from_dict(changed(kind, **{key: text})).warnings
    assert warning.startswith(f"{kind}1: {key} = '{text}' is read as mega") and milli in warning
    for meant in (milli, float(text.split()[0]) * 1e6):
        assert not mpdc.scenario_from_dict(changed(kind, **{key: meant})).warnings


def test_a_max_voltage_in_per_unit_gets_a_warning():
    (warning,) = mpdc.scenario_from_dict(changed("load", max_voltage=1.05)).warnings
    assert warning.startswith("load1: max_voltage = 1.05 is far below every setpoint")


def test_megawatts_are_ordinary():
    assert not mpdc.scenario_from_dict(changed("load", power="2 MW", name="2 MH")).warnings


@pytest.mark.parametrize(
    ("kind", "keys", "message"),
    [
        ("load", {"resistance": 10}, "conductance, in S, which is 1 over the resistance"),
        ("dgu", {"droop": 1}, "did you mean 'virtual_resistance'"),
        ("dgu", {"max_voltage": 50}, r"it belongs to \[\[load\]\], so move it"),
        ("dgu", {"sample_rate": "50 us"}, "1 over the period"),
        ("dgu", {"L": 1}, "did you mean 'inductance'"),
        ("dgu", {"R": 1}, "did you mean 'resistance'"),
        ("load", {"C": 1}, "did you mean 'capacitance'"),
        ("load", {"bus": "dgu1"}, "to connect load1 to that dgu, name its bus, 'a'"),
        ("dgu", {"energy_capacity": 1, "initial_soc": 50}, '"50 %"'),
        ("load", {"min_voltage": 49.5, "max_voltage": 50}, "2 % below max_voltage"),
    ],
)
def test_a_wrong_key_points_to_the_right_one(kind, keys, message):
    with pytest.raises(mpdc.InputError, match=message):
        mpdc.scenario_from_dict(changed(kind, **keys))


def test_an_entity_as_a_bus():
    with mosaik.World(mpdc.SIM_CONFIG, skip_greetings=True) as world:
        bus = world.start("Network", step_size=1).Bus(name="hall")
    with pytest.raises(mpdc.InputError, match="is an entity; give its name, 'hall'"):
        validated(Load, {"name": "lamp", "bus": bus}, "load")
    with pytest.raises(mpdc.InputError, match="connect_dgu"):
        validated(Converter, {**feeder()["dgu"][0], "bus": bus}, "dgu")


def test_events_on_one_tick_do_not_cancel_in_silence():
    def opened_and_closed(time):
        events = [event(0.1, "line1", closed=False), event(time, "line1", closed=True)]
        return mpdc.scenario_from_dict(feeder(events))

    with pytest.raises(mpdc.InputError, match="event 1 sets another closed at the same time"):
        opened_and_closed(0.1 + 1e-12)
    scenario = opened_and_closed(0.1002)
    assert not tick_problems(scenario, lambda time: round(time * 1e4))
    assert "on one tick" in tick_problems(scenario, lambda time: round(time * 1e3))[0]


BOOST = {"converter": "boost", "source_voltage": 24.0}


@pytest.mark.parametrize(
    ("keys", "changes", "message"),
    [
        ({"min_current": 2}, [{"max_current": 5}, {"max_current": 1}], "at 0.1 s, min_current = 2"),
        ({}, [{"max_current": 1}, {"min_current": 2}], "at 0.1 s, min_current = 2"),
        ({}, [{"max_current": -1}], r"at 0.05 s, min_current = 1 \(by default"),
        ({"max_current": 1}, [{"min_current": 2, "max_current": 3}], None),
        (BOOST, [{"setpoint": 30}, {"setpoint": 24}], "at 0.1 s, setpoint = 24 is not above"),
        ({"gains": [-1, -1, -1]}, [{"control_cost": 1}], "cannot retune"),
        ({"gains": [-1, -1, -1], "controller": "pi"}, [{"control_cost": 1}], None),
    ],
)
def test_a_dgus_keys_must_fit_at_every_time(keys, changes, message):
    events = [event(0.05 * k, "dgu1", **change) for k, change in enumerate(changes, 1)]
    tables = {**changed("dgu", **keys), "event": events[::-1]}
    if message is None:
        assert len(mpdc.scenario_from_dict(tables).events) == len(changes)
    else:
        with pytest.raises(mpdc.InputError, match=message):
            mpdc.scenario_from_dict(tables)
