"""The exported netlist, run by ngspice as it stands."""

import re
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pytest
from commands import call, write
from grids import at, dgu, event, feeder, grid, heavy_ring, line, load, paper, random_mesh, run
from harsh_grids import harsh_grid
from ngspice import differences, needs_ngspice, simulate

import mosaik_passive_dc as mpdc
from mosaik_passive_dc.formats.spice import netlist

CASES = Path(__file__).parents[1] / "dynamics" / "cases"
BOOST = {"converter": "boost", "source_voltage": 30.0}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def compared(scenario, folder, **options):
    """Our results, ngspice's vectors, and the largest difference in a bus voltage."""
    if isinstance(scenario, dict):
        scenario = mpdc.scenario_from_dict(scenario)
    with warnings.catch_warnings(action="ignore", category=mpdc.GridWarning):
        ours = mpdc.run(scenario)
    theirs, voltages = simulate(netlist(scenario), folder)
    error = differences(scenario, ours, theirs["time"], voltages, **options)
    return ours, theirs, np.abs(error).max()


def awkward():
    names = ["0", "GND", "time x", "#shell touch hacked", "Шина;$a"]
    return grid(
        [dgu(".end", names[0], resistance=0.0, initial_current=2.0)],
        [
            load(f"* {k}", bus, capacitance=1e-4 * (k % 2), conductance=0.05)
            for k, bus in enumerate(names[1:])
        ],
        [
            line(f"+{k}", names[0], bus, inductance=1e-5 * (k % 2))
            for k, bus in enumerate(names[1:])
        ],
        [
            event(0.0, ".end", setpoint=50.0),
            event(0.05, "+0", closed=False),
            event(0.1, "+1", closed=False),
            event(0.12, "* 3", current=2.0),
        ],
    )


def without_capacitor(events, resistance=0.1, closed=True, start="steady", **demand):
    tables = grid([dgu("dgu1", "a")], [load("load1", "b", **demand)], events=events, start=start)
    return {**tables, "line": [line("line1", "a", "b", resistance, 0.0, closed=closed)]}


GRIDS = {
    "paper": paper(step=0.01),
    "cheap-control": paper({"control_cost": 0.1}),
    "constant-power": mpdc.load_example("constant-power").to_dict(),
    "black-start": mpdc.load_example("black-start").to_dict(),
    "heavy-ring": heavy_ring(source_voltage=50.0),
    "mesh": random_mesh(1),
    "awkward": awkward(),
    "generation-from-zero": without_capacitor(
        [event(0.1, "line1", closed=True)], 0.1, False, "zero", power=-200.0, conductance=0.05
    ),
    "curtailed-island-dies-and-revives": without_capacitor(
        [
            event(0.05, "load1", power=-200.0),
            event(0.1, "line1", closed=False),
            event(0.12, "load1", conductance=0.0),
            event(0.14, "load1", conductance=0.1),
            event(0.17, "line1", closed=True),
        ],
        current=-2.0,
        conductance=0.05,
        max_voltage=50.0,
    ),
    "collapse-without-capacitor": without_capacitor(
        [event(0.05, "load1", power=2000.0), event(0.1, "load1", power=50.0)], 0.5, power=100.0
    ),
    "ties": grid(
        [dgu("dgu1", "a"), dgu("dgu2", "b", setpoint=50.0)],
        [load("load1", "b", conductance=0.1)],
        [
            line("tie", "a", "b", 1e-12, 0.0, closed=False),
            line("lossless", "a", "c", 0.0, 1e-5),
            line("breaker", "c", "d", 1e-12, 0.0),
            line("cable", "d", "b", 0.1, 1e-5),
        ],
        [
            event(0.05, "tie", closed=True),
            event(0.1, "tie", closed=False),
            event(0.12, "breaker", closed=False),
            event(0.15, "breaker", closed=True),
        ],
    ),
}
QUICK_GRIDS = ("awkward", "generation-from-zero", "curtailed-island-dies-and-revives")


@needs_ngspice
@pytest.mark.parametrize("name", [name if name in QUICK_GRIDS else slow(name) for name in GRIDS])
def test_ngspice_agrees_within_5_mV(tmp_path, name):
    assert compared(GRIDS[name], tmp_path)[2] < 5e-3
    assert not (tmp_path / "hacked").exists()


@needs_ngspice
@pytest.mark.parametrize(
    "name",
    [
        *("breaker-and-cable", "chopping", "bare-generation", "stiff-tie"),
        *map(slow, ["returning-generation", "board", "collapse", "dead-load", "slow-charge"]),
        *map(slow, ["soft-start", "supercapacitor"]),
    ],
)
def test_hard_cases_agree_within_20_mV(tmp_path, name):
    assert compared(mpdc.load_scenario(CASES / f"{name}.toml"), tmp_path)[2] < 0.02


@needs_ngspice
@pytest.mark.parametrize(
    "keys",
    [
        {"source_voltage": 60.0},
        {"controller": "pi", "sample_rate": 20e3},
        {**BOOST, "controller": "pi"},
        slow({"controller": "pi"}),
        slow({"sample_rate": 10e3, "current_bandwidth": 2000.0}),
        slow(BOOST),
        slow({**BOOST, "sample_rate": 20e3}),
        slow({**BOOST, "controller": "pi", "sample_rate": 20e3}),
    ],
    ids=str,
)
def test_limits_and_trips_agree_within_20_mV(tmp_path, keys):
    events = [
        event(0.01, "dgu1", enabled=True),
        event(0.03, "dgu1", max_current=2.0),
        event(0.06, "load1", current=-20.0),
        event(0.09, "dgu1", min_current=0.0),
        event(0.11, "dgu1", enabled=False),
    ]
    tables = feeder(events, {**keys, "enabled": False}, conductance=0.2, duration=0.12, step=0.01)
    tables["dgu"].append(dgu("dgu2", "b"))
    ours, theirs, error = compared(tables, tmp_path)
    assert error < 0.02
    held = np.interp([0.01, 0.06, 0.09, 0.11], theirs["time"], theirs["v(d1_i)"])
    assert held == pytest.approx([0, 2, -2, 0], abs=0.01)
    current = np.interp(ours.time, theirs["time"], theirs["v(d1_i)"])
    assert current == pytest.approx(ours["dgu1.I_filter[A]"], abs=0.02)


@needs_ngspice
@pytest.mark.parametrize("keys", [{}, slow({**BOOST, "controller": "pi"})], ids=str)
def test_a_battery_empties_and_fills_under_a_profile(tmp_path, keys):
    (tmp_path / "sun.csv").write_text("t,P\n0,0\n0.1,-600\n0.2,-500\n0.3,0\n")
    tables = feeder(source={**keys, "energy_capacity": 20.0}, max_voltage=56.0, duration=0.35)
    tables["profile"] = [{"target": "load1", "key": "power", "file": str(tmp_path / "sun.csv")}]
    _, theirs, error = compared(tables, tmp_path)
    assert error < 0.02
    charge = np.interp([0.1, 0.3], theirs["time"], theirs["v(d1_soc)"])
    assert charge == pytest.approx([0, 1], abs=0.01)


@needs_ngspice
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_harsh_grids_agree_within_20_mV(tmp_path, seed):
    assert compared(harsh_grid(seed), tmp_path)[2] < 0.02


@needs_ngspice
@pytest.mark.slow
def test_a_day_of_profiles_agrees_within_20_mV(tmp_path):
    # In so long a run a change takes 100 ns.
    scenario = mpdc.load_example("day")
    ours, (theirs, voltages) = run(scenario.to_dict()), simulate(netlist(scenario), tmp_path)
    # After 13 hours of charging, ngspice has the battery full some microseconds off. The bus then
    # rises by kilovolts a second, so that transient is compared from each side's own moment.
    full, times = ours.summary["limits"]["battery"]["full"]["intervals"][0][0], theirs["time"]
    early = full - times[np.argmax(theirs["v(d1_fulls)"] < 0.5)]
    aligned = times + early * (np.abs(times - full) < 1)
    assert abs(early) < 1e-4
    assert np.abs(differences(scenario, ours, aligned, voltages, settling=2e-5)).max() < 0.02


@needs_ngspice
def test_buses_may_be_named_like_the_words_of_ngspice(tmp_path):
    kept = ["hall", "ne", "or", "not", "gauss", "limit", "temper", "pi", "e", "dc", "log10", "v"]
    buses = [*kept, "gnd", "0", "Time", "all", "ac", "Hall", "HALL", "bus_2", "ß", "𝔞"]
    tables = grid(
        [dgu("dgu1", "hall")],
        [load(f"load{k}", bus, current=0.1) for k, bus in enumerate(buses)],
        [line(f"line{k}", "hall", bus, k, 0.0) for k, bus in enumerate(buses) if k],
    )
    (tmp_path / "grid.cir").write_text(text := netlist(mpdc.scenario_from_dict(tables)))
    assert re.findall(r"\* node (\S+) is bus", text)[: len(kept)] == kept
    printed = subprocess.check_output(["ngspice", "-b", tmp_path / "grid.cir"], text=True)
    last = [row.split() for row in printed.splitlines() if re.match(r"\d+\t", row)][-1]
    expected = 48 - 0.1 * len(buses) - 0.1 * np.arange(len(buses))
    assert list(map(float, last[2:])) == pytest.approx(expected, abs=1e-4)


@needs_ngspice
def test_the_netlist_prints_the_bus_voltages(tmp_path, capsys):
    call(capsys, "export", "--example", "paper", "--spice", tmp_path / "grid.cir")
    printed = subprocess.check_output(["ngspice", "-b", tmp_path / "grid.cir"], text=True)
    last = [row.split() for row in printed.splitlines() if re.match(r"\d+\t", row)][-1]
    assert list(map(float, last[1:])) == pytest.approx(
        [4, 45.0843, 45.2741, 45.4692, 44.7487, 45.3376], abs=1e-3
    )


def test_what_spice_cannot_express_is_refused_by_name(tmp_path, capsys):
    tables = {
        **feeder([event(0.1, "dgu1", control_cost=0.5)]),
        "secondary": {"kind": "central", "period": 0.1},
    }
    status, _, err = call(
        capsys, "export", write(tmp_path, tables), "--spice", tmp_path / "grid.cir"
    )
    assert status == 2 and "dgu1: the control_cost event" in err and "secondary: " in err
    assert not (tmp_path / "grid.cir").exists()
    with pytest.raises(mpdc.InputError, match=r'dgu1: controller = "external".*choose "passive"'):
        netlist(mpdc.scenario_from_dict(feeder(source={"controller": "external"})))


@needs_ngspice
@pytest.mark.parametrize(
    ("name", "battery"),
    [
        ("netlist-at-dawn", {}),
        pytest.param("boost-at-dawn", {"efficiency": 0.9}, marks=pytest.mark.slow),
        pytest.param("overfull", {}, marks=pytest.mark.slow),
        pytest.param("overfull", {"hold_soc": True, "initial_soc": 1.0}, marks=pytest.mark.slow),
    ],
)
def test_a_battery_s_ends_and_the_recovery_from_a_blackout_agree(tmp_path, name, battery):
    tables = mpdc.load_scenario(CASES / f"{name}.toml").to_dict()
    tables["dgu"][0].update(battery)
    scenario, ours = mpdc.scenario_from_dict(tables), run(tables)
    vectors, voltages = simulate(netlist(scenario), tmp_path)
    theirs = {f"{bus}.V[V]": each for bus, each in zip(scenario.buses, voltages, strict=True)}
    for column, values in (theirs | {f"{scenario.dgus[0].name}.SOC": vectors["v(d1_soc)"]}).items():
        for time in (scenario.simulation.step, ours.time[-1]):
            expected = pytest.approx(at(ours, column, time), abs=1e-4 if "SOC" in column else 5e-3)
            assert np.interp(time, vectors["time"], values) == expected, (column, time)
