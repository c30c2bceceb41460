"""Taking each element out."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from commands import call, write
from grids import Here, dgu, event, feeder, grid, line, load, run

import mosaik_passive_dc as mpdc
from mosaik_passive_dc.study.cases import base_case
from mosaik_passive_dc.verdict.stability import Assessment, Stability


def screen(tables, broken=None):
    found = mpdc.screen(mpdc.scenario_from_dict(tables), executor=Here(broken))
    return found, {row["element"]: row for row in found.table()}


def site(**simulation):
    """A strong and a weak DGU feed a hall, and a shed hangs on it."""
    return grid(
        [dgu("strong", "a", conductance=0.0), dgu("weak", "b", conductance=0.0, max_current=4.5)],
        [
            load("hall", "c", capacitance=1e-3, conductance=0.1),
            load("shed", "d", capacitance=1e-4, conductance=0.02),
        ],
        [line("ac", "a", "c", 0.1, 0), line("bc", "b", "c", 0.1, 0), line("cd", "c", "d", 0.5, 0)],
        **{"tolerance": 0.005, **simulation},
    )


def test_outages_are_ranked_and_agree_with_ohms_law():
    found, rows = screen(site(), broken="bc")
    assert [row["severity"] for row in found.table()] == [
        *("cuts off loads", "failed", "undervoltage", "undervoltage", "rides through"),
    ]
    assert rows["cd"]["cut_off"] == "shed" and "MemoryError" in rows["bc"]["error"]
    assert rows["ac"]["limits"] == rows["strong"]["limits"] == "weak max_current"
    demand = 0.1 + 1 / (0.5 + 1 / 0.02)
    # Alone, the weak DGU is a source of 4.5 A. The shed divides the hall's voltage.
    assert rows["ac"]["lowest_voltage[V]"] == pytest.approx(4.5 / demand * 50 / 50.5, abs=0.02)
    # Without the shed the hall rests at this voltage, which then meets an empty capacitor.
    assert rows["cd"]["inrush[A]"] == pytest.approx(48 / (1 + 0.55 * 0.1) / 0.5, rel=2e-3)
    assert all(row["settling_out[s]"] > 0 for name, row in rows.items() if name != "bc")


def test_an_open_line_is_closed_first_and_a_slow_grid_gets_the_time_that_it_needs():
    tables = feeder(capacitance=1.0, conductance=0.01)
    tables["line"][0].update(closed=False, inductance=0.0)
    tables["simulation"]["tolerance"] = 0.005
    found, rows = screen(tables)
    assert (rows["line1"]["cut_off"], rows["dgu1"]["cut_off"]) == ("load1", None)
    assert [each["closed"] for each in found.cases[0].summary["scenario"]["event"]] == [True, False]
    # The capacitor discharges through its load, with RC = 100 s, down to 10 mV.
    charged = 48 * 100 / 101.05
    assert rows["line1"]["settling_out[s]"] == pytest.approx(100 * np.log(charged / 0.01), rel=0.05)


def test_a_scenario_is_screened_as_it_is_at_time_0(tmp_path):
    (file := tmp_path / "p.csv").write_text("time [s],G [S]\n0,0.2\n0.1,0.01\n0.2,0.01\n")
    plain, busy = feeder(conductance=0.2), feeder([event(0.1, "dgu1", setpoint=48.0)], start="zero")
    busy["dgu"][0]["setpoint"] = 1.0
    busy["profile"] = [{"target": "load1", "key": "conductance", "file": str(file)}]
    busy["secondary"] = {"kind": "central", "period": 0.05}
    for tables in (plain, busy):
        tables["simulation"]["tolerance"], tables["line"][0]["inductance"] = 0.005, 0.0
    found, rows = screen(busy)
    assert rows == screen(plain)[1] and len(found.notes) == 6


@pytest.mark.slow
def test_the_command_writes_what_a_run_by_hand_gives(tmp_path, capsys):
    status, out, err = call(capsys, "screen", write(tmp_path, site()), "--out", tmp_path / "out")
    assert (status, err) == (0, "") and "cuts off loads: shed" in out.splitlines()[1]
    with (tmp_path / "out" / "screen.csv").open() as file:
        row = next(row for row in csv.DictReader(file) if row["element"] == "weak")
    by_hand = site(duration=6.0, step=0.5)
    by_hand["event"] = [event(1.0, "weak", enabled=False), event(4.0, "weak", enabled=True)]
    results = run(by_hand)
    voltages = np.column_stack([results[f"{bus}.V[V]"] for bus in "abcd"])
    assert float(row["dip[V]"]) == pytest.approx((voltages[0] - voltages).max(), abs=0.02)
    surge = np.abs(results["weak.I_filter[A]"][results.time >= 4]).max()
    assert float(row["inrush[A]"]) == pytest.approx(surge, abs=0.02)
    settling = [float(row[f"settling_{way}[s]"]) for way in ("out", "in")]
    expected = [each["settling_time"] for each in results.summary["events"]]
    assert settling == pytest.approx(expected, rel=0.05)
    assert len(json.loads((tmp_path / "out" / "screen.json").read_text())["cases"]) == 5
    assert "stroke: #b3261e" in (tmp_path / "out" / "screen.html").read_text(encoding="utf-8")


def test_a_small_battery_does_not_run_empty_in_the_pause():
    tables = feeder(source={"energy_capacity": 50.0})  # It would last for an eighth of a second.
    tables["simulation"]["tolerance"], tables["line"][0]["inductance"] = 0.005, 0.0
    found, rows = screen(tables)
    assert [row["limits"] for row in rows.values()] == [None, None]
    assert "keeps its state of charge" in found.notes[0]


@pytest.mark.slow
def test_an_outage_that_leaves_a_growing_mode_is_unstable():
    tables = grid(
        [dgu("source", "a")],
        [load("drive", "b", capacitance=2e-4, power=200.0)],
        [line("short", "a", "b", 0.1, 1e-6), line("long", "a", "b", 0.01, 1e-3)],
        tolerance=0.02,
        max_steps=500,
    )
    found, rows = screen(tables)
    assert [row["element"] for row in found.table()] == ["source", "short", "long"]
    assert (rows["short"]["severity"], rows["long"]["severity"]) == ("unstable", "rides through")


def test_a_grid_without_an_operating_point_is_refused_once(tmp_path, capsys):
    path = write(tmp_path, feeder(power=5000.0))
    status, _, err = call(capsys, "screen", path, "--out", tmp_path / "out")
    assert status == 2 and err.count("cannot be supplied") == 1
    assert not (tmp_path / "out").exists()


def case_file(name):
    path = Path(__file__).parents[1] / "dynamics" / "cases" / f"screen-{name}.toml"
    return mpdc.load_scenario(path).to_dict()


def test_a_voltage_that_runs_away_comes_first_as_overvoltage():
    found, rows = screen(case_file("runaway"))
    assert [row["severity"] for row in found.table()] == ["overvoltage", "undervoltage"]
    assert found.cases[0].overvoltage["pv"] > 1000 and "pv" in rows["ab"]["overvoltage"]
    assert any("±10 % of their starting voltage" in note for note in found.notes)


@pytest.mark.parametrize(
    ("limits", "outcome"),
    [(None, "undervoltage"), ([150, 600], "rides through"), ([379, 600], "undervoltage")],
    ids=["default band", "wide limits", "limits that are passed already"],
)
def test_a_load_that_generation_holds_at_a_low_voltage_is_named(limits, outcome):
    tables = case_file("brownout")
    tables["simulation"].update({"voltage_limits": limits} if limits else {})
    found, rows = screen(tables, broken="ab")
    assert rows["bat"]["severity"] == outcome
    # 2 kW in 20 Ω.
    expected = {"heater": pytest.approx(200, abs=0.01)} if outcome == "undervoltage" else {}
    assert found.cases[1].undervoltage == expected


def test_a_battery_of_any_size_keeps_its_charge():
    found, rows = screen(case_file("big-battery"))
    assert rows["bess"]["cut_off"] == "site"
    assert found.scenario["dgu"][0]["energy_capacity"] == 300 * 3.6e6


def test_the_dip_of_a_bus_without_a_load_does_not_rank():
    tables = site()
    tables["line"].append(line("stub", "c", "e", 0.1, 0))
    tables["load"].append(load("idle", "e"))
    found, rows = screen(tables)
    assert found.cases[-1].values["element"] == "stub" and rows["stub"]["load_dip[V]"] < 0.01
    assert rows["stub"]["lowest_voltage[V]"] == 0 and rows["stub"]["severity"] == "rides through"


def test_unknown_stability_and_a_grid_that_does_not_settle_are_outcomes_of_their_own(monkeypatch):
    tables = site()
    tables["load"][0]["capacitance"] = 1.0
    with monkeypatch.context() as patched:
        patched.setattr(base_case, "_TIME_CONSTANTS", 0.015)
        patched.setattr(base_case, "_ATTEMPTS", 1)
        assert screen(tables)[1]["weak"]["severity"] == "does not settle"
    monkeypatch.setattr(Stability, "assess", lambda *_, **__: Assessment("unknown"))
    assert screen(site())[1]["weak"]["severity"] == "stability unknown"
