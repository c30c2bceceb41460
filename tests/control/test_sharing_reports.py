"""What `design` and a run say about secondary control."""

import numpy as np
import pytest
from grids import event, run
from quasi_static import course, feeder_of_four, random_grid, spread, timed, two_halves

import mosaik_passive_dc as mpdc
from mosaik_passive_dc.model.timeline import Timeline
from mosaik_passive_dc.results.measures.sharing import SharingMeter
from mosaik_passive_dc.results.outline import GridOutline
from mosaik_passive_dc.verdict.design_report import design_report


def forecast(tables):
    return design_report(mpdc.scenario_from_dict(tables)).secondary


def said(results):
    return " ".join(text for text in results.warnings if text.startswith("secondary:"))


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("central", {"voltage_gain": 0.02}),
        pytest.param("consensus", {"sharing_gain": 0.1}, marks=pytest.mark.slow),
        pytest.param("consensus", {"delay": 0.02}, marks=pytest.mark.slow),
    ],
)
def test_the_slowest_time_constant_is_that_of_the_run(kind, settings):
    periods = 100 if kind == "central" else 800 if "delay" in settings else 600
    # On the longer feeder, the agents' slowest mode is well apart from the next.
    grid = two_halves(10, "feeder") if "delay" in settings else feeder_of_four(kind)
    tables = timed(grid, periods, **settings)
    shares, errors = course(run(tables), tables)
    left = spread(shares) + np.abs(errors) / 10
    seen = 0.02 * periods / 4 / np.log(left[3 * periods // 4] / left[periods])
    assert forecast(tables)["time_constant"] == pytest.approx(seen, rel=0.1)


def test_design_warns_of_a_run_that_is_too_short():
    (warning,) = forecast(timed(feeder_of_four(), 20))["warnings"]
    assert "longer than the run" in warning and "duration = 0.4" in warning
    assert forecast(timed(feeder_of_four(), 200))["warnings"] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "settings"),
    [("central", {"voltage_gain": 0.9, "delay": 0.1}), ("consensus", {"sharing_gain": 2.5})],
)
def test_an_unstable_loop_is_foreseen_and_its_limit_cycle_reported(kind, settings):
    tables = timed(feeder_of_four(kind), 150, **settings)
    foreseen = forecast(tables)
    assert not foreseen["stable"] and "unstable" in foreseen["warnings"][0]
    assert "limit cycle" in said(run(tables))


@pytest.mark.slow
def test_ripple_on_a_slow_approach_is_no_limit_cycle():
    assert said(run(timed(random_grid(205, 20), 300))) == ""


@pytest.mark.parametrize(
    ("wave", "expected"),
    [
        (lambda t: np.sin(5 * t), "limit cycle"),
        (lambda t: np.sin(90 * t) * np.exp(t / 2 - 5), "limit cycle"),
        (lambda t: 5 * np.sin(5 * t) * np.exp(-t / 4), ""),
        (lambda t: 1 - t / 10 + 0.01 * np.sin(90 * t), ""),
        (lambda t: 1 + 0 * t, "has stopped with the shares 10 % apart"),
    ],
)
def test_the_meter_tells_cycles_from_decay_drift_and_rest(wave, expected):
    grid = GridOutline(feeder_of_four())
    meter = SharingMeter(grid.dgus[:2], grid.secondary, Timeline())
    for times in np.split(0.02 * np.arange(1, 501), 10):
        currents = 20 + np.outer(wave(times), [1, -1])
        meter.add(times, 380 + 0 * currents, currents, currents, 0 * currents, 0 * currents)
    text = "".join(meter.finish().warnings)
    assert expected in text if expected else not text


def test_the_course_follows_profiles_and_lists_outages(tmp_path):
    (tmp_path / "p.csv").write_text("time,volts,up\n0,380,1\n0.1,384,0\n0.2,384,1\n0.4,384,1\n")
    link = ["dgu0", "dgu1"]
    tables = timed(feeder_of_four(), 20, [event(0.3, "secondary", link=link, up=False)])
    tables["profile"] = [
        {"target": target, "key": key, "file": str(tmp_path / "p.csv"), "column": column}
        for target, key, column in (("dgu0", "setpoint", "volts"), ("secondary", "up", "up"))
    ]
    results = run(tables)
    shown = results.summary["sharing"]
    assert [shown["goal"][0], shown["goal"][-1]] == [380, 381]
    assert shown["outages"] == [
        {"start": 0.1, "end": 0.2, "link": None},
        {"start": 0.3, "end": 0.4, "link": link},
    ]
    assert shown["shares"]["dgu2"][-1] == pytest.approx(results["dgu2.I_filter[A]"][-1])
