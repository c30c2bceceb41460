"""Small grids on which a plausible wrong answer is near. The right values are hand calculations
or come from a tight integration of the whole grid."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from grids import dgu, event, feeder, grid, line, load, paper, run

import mosaik_passive_dc as mpdc


def tables_of(name):
    return mpdc.load_scenario(Path(__file__).parent / "cases" / f"{name}.toml").to_dict()


def case(name, **simulation):
    tables = tables_of(name)
    tables["simulation"].update(simulation)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return run(tables)


def warning(results, start):
    (text,) = (each for each in results.warnings if each.startswith(start))
    return text


@pytest.mark.parametrize(
    ("name", "column", "pick", "value"),
    [
        ("soft-start", "bus2.V[V]", "end", 38.697),
        ("returning-generation", "bus2.V[V]", "end", 63.246),
        ("bare-generation", "bus2.V[V]", "end", 63.246),
        ("supercapacitor", "dgu1.I_filter[A]", "peak", 25.225),
        ("supercapacitor", "dgu1.U[V]", "peak", 48.177),
        ("board", "line1_2.I[A]", "peak", 12.794),
    ],
)
def test_known_values(name, column, pick, value):
    trace = case(name)[column]
    allowed = 1e-3 if column.endswith("[V]") else 2e-4 * value
    assert (trace[-1] if pick == "end" else trace.max()) == pytest.approx(value, abs=allowed)


def test_a_dgu_saturates_while_its_bus_stands_still():
    tables = tables_of("supercapacitor")
    tables["dgu"][0]["source_voltage"] = 48.0
    results = run(tables)
    assert results["dgu1.U[V]"].max() == pytest.approx(48.0) and not results.certified
    assert results.summary["saturation"]["dgu1"]["duration"] > 0


def test_a_collapsed_load_is_named_with_what_it_gets_and_misses():
    results = case("collapse")
    assert results["bus2.V[V]"][-1] == pytest.approx(8.816, abs=1e-3) and not results.certified
    text = warning(results, "load2 ends at 8.816 V")
    assert "575.8 W" in text and "38.70 V" in text
    assert not any("settled" in each for each in results.warnings)


def test_a_load_that_is_never_connected_is_named_with_its_open_line():
    results = case("dead-load")
    assert "line1_2 is open" in warning(results, "load2 is never connected and gets 0 W")
    assert [each["state"] for each in results.summary["unsupplied"]] == ["never connected"]


@pytest.mark.parametrize("ohms", [1e-6, 1e-12, 1e-15])
def test_a_tie_carries_its_load_s_current(ohms):
    tables = tables_of("stiff-tie")
    tables["line"][0]["resistance"] = ohms
    current = run(tables)["line1_2.I[A]"]
    assert current[-1] == pytest.approx(8.727, abs=1e-3)
    assert current.min() > 4.5 and current.max() < 9.2


def test_two_events_on_one_tick_are_refused():
    with pytest.raises(mpdc.InputError, match="sets another closed at the same time"):
        case("same-tick")


@pytest.mark.slow
def test_a_ringing_that_decays_does_not_end_the_run():
    voltage = case("open-cable")["bus2.V[V]"]
    assert voltage.max() == pytest.approx(759.6, abs=0.1)
    assert voltage[-1] == pytest.approx(380.0, abs=0.01)


def test_a_run_that_ends_before_it_settles_says_so():
    results = case("slow-charge")
    assert results.summary["events"][0]["settling_time"] is None
    assert warning(results, "The run ended before it settled")


def test_a_current_that_a_load_cuts_is_reported_like_a_breaker_s():
    results = case("chopping")
    (cut,) = results.summary["breakers"]
    assert cut["chopped"] and cut["energy"] == pytest.approx(50e-6 * 100.44**2 / 2, rel=1e-4)
    assert "would spike" in warning(results, "line1_2")


def test_a_power_load_without_a_capacitor_gets_that_diagnosis():
    tables = feeder(
        [event(0.05, "load1", power=300.0)], capacitance=0.0, conductance=0.0, power=100.0
    )
    try:
        said = run(tables).warnings
    except mpdc.RunError as error:
        said = [str(error), *error.results.warnings]
    assert any("load1 is a power load with no capacitance" in text for text in said)
    assert not any("time_resolution" in text for text in said)


def test_metrics_do_not_depend_on_what_is_recorded():
    assert run(paper(record=["bus3.V[V]"])).summary["events"] == run(paper()).summary["events"]


def test_an_event_names_the_line_that_it_moved():
    tables = feeder([event(0.05, "small", conductance=0.02)], conductance=0.5)
    tables["dgu"][0]["virtual_resistance"] = 0.3
    tables["load"].append(load("small", "c", conductance=0.01))
    tables["line"].append(line("spur", "a", "c"))
    (metrics,) = run(tables).summary["events"]
    assert (metrics["peak_current_at"], metrics["moved_current_at"]) == ("line1", "spur")
    assert metrics["current_change"] == pytest.approx(0.41, abs=0.01)


def test_the_settling_band_is_a_setting():
    tables = feeder([event(0.01, "load1", conductance=0.2)])
    narrow = run(tables)
    tables["simulation"]["settling_band"] = 0.5
    results = run(tables)
    (metrics,) = results.summary["events"]
    outside = np.abs(results["b.V[V]"] - 48 / 1.21) > 0.5
    assert metrics["settling_band"] == 0.5 and metrics["settling_to"] == "equilibrium"
    assert metrics["settling_time"] == pytest.approx(results.time[outside][-1] - 0.01, abs=1e-3)
    assert metrics["settling_time"] < narrow.summary["events"][0]["settling_time"] / 2


def test_an_event_that_disturbs_nothing_costs_nothing_beside_a_charged_island():
    changes = [event(0.1, "line1", closed=False), event(0.9, "line1", closed=False)]
    results = run(feeder(changes, conductance=0.0, duration=1.0))
    assert results["b.V[V]"][-1] == pytest.approx(48.0)
    assert [each["predicted_cost"] for each in results.summary["events"]] == [0.0, 0.0]


def test_each_excursion_beyond_the_voltage_limits_is_listed():
    tables = feeder([event(0.05, "load1", conductance=0.2), event(0.1, "load1", conductance=0.1)])
    tables["simulation"]["voltage_limits"] = [41.5, 50.0]
    results = run(tables)
    spells = [each for each in results.summary["excursions"] if each["bus"] == "b"]
    under = results.time[results["b.V[V]"] < 41.5]
    assert {each["side"] for each in spells} == {"under"}
    assert spells[0]["start"] == pytest.approx(under[0], abs=5e-4)
    assert spells[-1]["end"] == pytest.approx(under[-1], abs=5e-4)
    lowest = results.summary["voltage_range"]["lowest"]
    assert min(each["voltage"] for each in spells) == lowest["voltage"] == results["b.V[V]"].min()


@pytest.mark.parametrize(
    ("volts", "tolerance"), [(12, 2.5e-4), (48, 1e-3), (1e3, 1e-3), (5e3, 5e-3)]
)
def test_the_default_tolerance_follows_the_voltage_level(volts, tolerance):
    results = run(grid([dgu("dgu1", "a", setpoint=float(volts))]))
    assert results.summary["tolerance"] == pytest.approx(tolerance)


def test_generation_with_nothing_to_feed_rests_at_its_max_voltage():
    tables = feeder(source={"min_current": 0.0, "conductance": 0.0}, conductance=0.0)
    tables["load"][0].update(power=-100.0, max_voltage=55.0)
    assert run(tables)["b.V[V]"] == pytest.approx(55.0, abs=1e-6)
