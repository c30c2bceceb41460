"""Sweeps and screenings with users' own laws and sources."""

import csv
import json
import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass

import pytest
from commands import call
from grids import dgu, event, feeder, grid, line, load
from own_laws import Feedback
from own_sources import Droop

import mosaik_passive_dc as mpdc
from mosaik_passive_dc.report.pictures.overlay import overlay
from mosaik_passive_dc.study.cases.swept_code import labels_of

SCENARIO = mpdc.scenario_from_dict(feeder(duration=0.02))
LAW = Feedback()


class Nameless(Feedback):
    __repr__ = object.__repr__


class Broken(Feedback):
    def command(self, x, m):
        return 1 / 0 if m.setpoint > 48 else super().command(x, m)


class Named(Feedback):
    def __repr__(self):
        return "=1+1,\n $x^{"


def local_law():
    @dataclass(frozen=True)
    class Local(Feedback):
        shape: object = None

    return Local(droop=2.0, shape=lambda: 0)


def sweep(values, scenario=SCENARIO, **arguments):
    with ThreadPoolExecutor(1) as thread:
        return mpdc.sweep(scenario, values, **{"executor": thread, **arguments})


def lowest(swept):
    return [case.summary["voltage_range"]["lowest"]["voltage"] for case in swept.cases]


def divider(droop, ohms=10.0):
    """V: at the load, behind this droop and the line."""
    return pytest.approx(48 * ohms / (ohms + 0.05 + droop), abs=1e-3)


def test_swept_laws_combine_with_other_settings_and_override_the_fixed_one():
    soft, seen = Feedback(droop=2.0), []
    values = {"dgu*.law": [soft, None], "load1.conductance": [0.1, 0.2]}
    swept = sweep(values, laws={"dgu1": Feedback(droop=3.0)}, progress=seen.append)
    assert lowest(swept) == [divider(2), divider(2, 5), divider(1), divider(1, 5)]
    assert swept.cases[0].values["dgu*.law"] is soft and seen == swept.cases
    assert [row["dgu*.law"] for row in swept.table()] == [repr(soft)] * 2 + ["default"] * 2
    assert swept.cases[2].summary["dgus"]["dgu1"]["controller"] == "passive"


def test_fixed_laws_hold_in_every_case_and_are_not_redesigned():
    laws = {"dgu1": Feedback(droop=3.0)}
    swept = sweep({"dgu1.inductance": ["1 mH", "2 mH"]}, laws=laws)
    assert lowest(swept) == [divider(3)] * 2 and swept.warnings == []
    with pytest.warns(mpdc.GridWarning, match="redesigns the gains"):
        sweep({"dgu1.inductance": ["1 mH"], "dgu1.law": [None]}, laws=laws)
    with pytest.warns(mpdc.GridWarning, match="has no effect on dgu1"):
        sweep({"dgu1.bandwidth": [100.0]}, laws=laws)


def test_sources_are_swept():
    swept = sweep({"dgu1.source": [Droop(), None]})
    assert [row["dgu1.source"] for row in swept.table()] == ["Droop", "default"]
    assert swept.cases[0].summary == mpdc.run(SCENARIO, sources={"dgu1": Droop()}).summary
    assert [case.summary["certified"] for case in swept.cases] == [False, True]
    with pytest.warns(mpdc.GridWarning) as caught:
        sweep({"dgu1.inductance": ["1 mH"]}, sources={"dgu1": Droop()})
    assert ["has no effect on dgu1" in str(each.message) for each in caught] == [True]


def test_a_law_that_fails_costs_only_its_own_case():
    tables = feeder([event(0.01, "dgu1", setpoint=49.0)], duration=0.02)
    failed, done = sweep({"dgu1.law": [Broken(), LAW]}, mpdc.scenario_from_dict(tables)).cases
    assert "dgu1" in failed.error and "command raised ZeroDivisionError" in failed.error
    assert done.error is None


def test_labels_tell_objects_apart_and_hold_no_address():
    labels = labels_of([Nameless(), None, Nameless(), LAW, Named(), local_law()])
    assert labels[:5] == ["Nameless #1", "default", "Nameless #2", repr(LAW), "=1+1, $x^{"]
    assert labels[5].startswith("Local(gains=") and "0x" not in labels[5]


@pytest.mark.slow
def test_the_files_and_the_figure_show_labels_as_text(tmp_path):
    laws = [Named(), Feedback(droop=1.0), Feedback(droop=2.0), None]
    (swept := sweep({"dgu1.law": laws})).save(tmp_path)
    with (tmp_path / "sweep.csv").open(encoding="utf-8") as file:
        cells = [row["dgu1.law"] for row in csv.DictReader(file)]
    assert cells == ["'=1+1, $x^{", repr(laws[1]), repr(laws[2]), "default"]
    stored = json.loads((tmp_path / "sweep.json").read_bytes())["cases"]
    assert [case["values"]["dgu1.law"] for case in stored] == ["=1+1, $x^{", *cells[1:3], None]
    shown = [text.get_text() for text in overlay(swept.cases).legends[0].get_texts()]
    assert "droop=1.0" in shown[1] and "droop=2.0" in shown[2]


@pytest.mark.parametrize(
    ("values", "arguments", "message"),
    [
        ({"dug1.law": [LAW]}, {}, "'dug1' matches no DGU.*did you mean 'dgu1'"),
        ({"load1.law": [LAW]}, {}, "only a DGU has a law"),
        ({"dgu1.laws": [LAW]}, {}, r"write dgu1\.law\."),
        ({"dgu1.law": LAW}, {}, "is no list of values"),
        ({"dgu1.law": [LAW, Feedback]}, {}, "dgu1: law = .*Feedback.*call the class"),
        ({"dgu1.source": [LAW]}, {}, r"no instance of mosaik_passive_dc\.Source"),
        ({"dgu1.law": [None, LAW], "dgu1.source": [None, Droop()]}, {}, "dgu1: .*keep one"),
        ({"dgu1.law": [LAW]}, {"sources": {"dgu1": Droop()}}, "dgu1: .*keep one"),
        ({"load1.power": [1]}, {"laws": {"dgu9": LAW}}, "'dgu9' is no DGU"),
        ({"load1.power": [1]}, {"laws": LAW}, "must be a dict"),
    ],
)
def test_a_mistake_is_refused_before_any_case(values, arguments, message):
    with pytest.raises(mpdc.InputError, match=message):
        sweep(values, progress=pytest.fail, **arguments)


def test_the_command_line_takes_no_law(tmp_path, capsys):
    options = ["--example", "paper", "--set", "dgu1.law=x", "--out", tmp_path]
    status, _, err = call(capsys, "sweep", *options)
    assert status == 2 and "dgu1: law = 'x'" in err and "in Python" in err
    assert not any(tmp_path.iterdir())


def test_an_object_that_cannot_be_pickled_runs_in_this_process():
    with pytest.warns(mpdc.GridWarning, match=r"dgu1\.law = Local.*pickling it failed") as caught:
        swept = mpdc.sweep(SCENARIO, {"dgu1.law": [local_law(), None]})
    assert lowest(swept) == [divider(2), divider(1)] and caught[0].filename == __file__


@pytest.mark.slow
def test_a_process_pool_runs_laws_and_survives_one_that_it_refuses():
    soft = Feedback(droop=2.0)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        with pytest.raises(mpdc.InputError, match=r"Local.*top level of a module"):
            sweep({"dgu1.law": [local_law()]}, executor=pool)
        swept = sweep({"dgu1.law": [soft]}, executor=pool)
    assert lowest(swept) == [divider(2)] and swept.cases[0].values["dgu1.law"] is soft


@pytest.mark.slow
def test_a_class_that_workers_cannot_import_runs_in_this_process():
    script = """
import mosaik_passive_dc as mpdc
class Mine(mpdc.Law):
    def command(self, x, m):
        return m.setpoint - m.i
swept = mpdc.sweep(mpdc.load_example("paper"), {"dgu2.law": [Mine()]})
print(swept.cases[0].error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "None\n" and "Traceback" not in done.stderr
    assert "GridWarning: dgu2.law = Mine cannot go to a worker process (unpickling" in done.stderr


@pytest.mark.slow
def test_dask_takes_a_local_class():
    from distributed import Client, LocalCluster

    settings = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as client:
        swept = sweep({"dgu1.law": [local_law(), LAW]}, executor=client.get_executor())
    assert lowest(swept) == [divider(2), divider(1)]


@pytest.mark.slow
def test_screen_takes_out_a_law_and_says_that_it_leaves_a_source_in():
    tables = grid(
        [dgu("first", "a"), dgu("second", "b")],
        [load("hall", "b", conductance=0.1)],
        [line("tie", "a", "b", inductance=0.0)],
        tolerance=0.01,
    )
    own = {"laws": {"second": Feedback(droop=2.0)}, "sources": {"first": Droop()}}
    with ThreadPoolExecutor(1) as thread:
        found = mpdc.screen(mpdc.scenario_from_dict(tables), executor=thread, **own)
    cases = {case.values["element"]: case for case in found.cases}
    assert {name: case.error for name, case in cases.items()} == {"tie": None, "second": None}
    assert "not taken out: first." in found.notes[-1]
    # Without the tie, the law's droop of 2 Ω feeds 10 Ω alone.
    assert cases["tie"].out["lowest_voltage"]["voltage"] == pytest.approx(40.0, abs=0.1)


def test_screen_refuses_a_grid_with_nothing_to_take_out():
    scenario = mpdc.scenario_from_dict(grid([dgu("only", "a")], [load("hall", "a", power=1.0)]))
    with pytest.raises(mpdc.InputError, match="nothing to take out"):
        mpdc.screen(scenario, sources={"only": Droop()})
    with pytest.raises(mpdc.InputError, match="did you mean 'only'"):
        mpdc.screen(scenario, laws={"onyl": LAW})
