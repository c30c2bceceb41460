"""The verdict of `design` on random harsh grids, against their exact modes."""

import collections
import copy

import pytest
from grids import load, ring
from harsh import Reference, harsh_grid

import mosaik_passive_dc as mpdc
from mosaik_passive_dc.verdict.forecast import design_report

COVERED = ("passive", "window")


def verdict(tables):
    return design_report(mpdc.scenario_from_dict(tables))


def growth(tables, report):
    """1/s: of the reference's fastest mode; None if it has no equilibrium."""
    modes = Reference(tables, {name: d["gains"] for name, d in report["dgus"].items()}).modes()
    return None if modes is None else modes.real.max()


def with_capacitors(tables, farads, part=1.0):
    added = [load(f"added_{bus}", bus, capacitance=part * value) for bus, value in farads.items()]
    return {**tables, "load": tables["load"] + added}


def with_power(tables, name, watts):
    changed = copy.deepcopy(tables)
    next(each for each in changed["load"] if each["name"] == name)["power"] = watts
    return changed


@pytest.mark.parametrize("count", [40, pytest.param(1000, marks=pytest.mark.slow)])
def test_the_verdict_is_right_and_the_advice_works(count):
    """Run it with -s for the counts."""
    counts, seed = collections.Counter(), 0
    while counts["grids"] < count:
        tables, seed = harsh_grid(seed), seed + 1
        report = verdict(tables)
        if (fastest := growth(tables, report)) is None:
            continue
        level = report["stability"]
        assert level in (["unstable"] if fastest > 0 else [*COVERED, "modes"]), seed - 1
        counts.update(["grids", level])
        if fastest < 0 and all(dgu["controller"] == "passive" for dgu in tables["dgu"]):
            counts[f"{level} without a PI"] += 1
        assert bool(report["windows"]["advice"]) == (level not in COVERED)
        if farads := report["windows"]["add_capacitance"]:
            mended = with_capacitors(tables, farads)
            assert verdict(mended)["stability"] == "window" and growth(mended, report) < 0, seed - 1
            counts[f"{level}, mended"] += 1
    print(dict(sorted(counts.items())))
    assert min(counts[key] for key in ("window", "modes", "unstable, mended")) > count / 20


def bucks(count):
    """Grids whose DGUs are the same at every load, with their verdicts."""
    for seed in range(count):
        tables = harsh_grid(seed, controllers=["passive"], boosts=0, limits=0)
        if (growth(tables, report := verdict(tables))) is not None:
            yield tables, report


def test_less_than_the_advised_capacitance_is_not_enough():
    advised = [(t, r["windows"]["add_capacitance"]) for t, r in bucks(12)]
    levels = [verdict(with_capacitors(t, added, 0.9))["stability"] for t, added in advised if added]
    assert len(levels) > 4 and "window" not in levels


def test_the_covered_power_is_where_the_windows_end():
    checked = 0
    for tables, report in bucks(10):
        tables = with_capacitors(tables, report["windows"]["add_capacitance"], 1.3)
        for name, watts in verdict(tables)["windows"]["covered_power"].items():
            if watts is not None:
                assert verdict(with_power(tables, name, watts))["stability"] in COVERED
                beyond = verdict(with_power(tables, name, 1.03 * watts))
                assert beyond["stability"] not in COVERED or "collapse" in str(beyond["warnings"])
                checked += 1
    assert checked > 10


def test_advice_and_covered_power_hold_through_all_events():
    tables = mpdc.load_example("constant-power").to_dict()
    report = verdict(tables)
    assert report["stability"] == "window" and not report["certified"]
    watts = report["windows"]["covered_power"]["lighting"]
    levels = [verdict(with_power(tables, "lighting", f * watts))["stability"] for f in (1, 1.03)]
    assert levels == ["window", "modes"]

    tables["load"][0]["capacitance"] = 1e-6
    report = verdict(tables)
    assert (
        report["stability"] == "unstable" and "servers at hall" in report["windows"]["clashes"][0]
    )
    (advice,) = report["windows"]["advice"]
    assert advice in report["verdict"]
    mended = with_capacitors(tables, report["windows"]["add_capacitance"])
    assert verdict(mended)["stability"] == "window"


def test_a_large_grid_has_a_short_report_and_a_safe_covered_power():
    tables = ring(300, conductance=0.01, power=200.0)
    windows = verdict(tables)["windows"]
    assert len(windows["elements"]) <= 30 and windows["modes"] is None
    assert sum(row["count"] for row in windows["elements"]) == 4 * 300
    watts = windows["covered_power"]["load150"]
    assert verdict(with_power(tables, "load150", watts))["stability"] == "window"
    assert verdict(with_power(tables, "load150", 1.2 * watts))["stability"] != "window"
