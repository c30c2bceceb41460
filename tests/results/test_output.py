"""Output folders, and results in Python."""

import asyncio
import copy
import html
import json
import shutil
import tomllib
from pathlib import Path, PurePosixPath
from xml.etree import ElementTree

import numpy as np
import pytest
from commands import call, write
from grids import event, feeder, paper, run
from matplotlib.figure import Figure

import mosaik_passive_dc as mpdc
from mosaik_passive_dc.report import page as report
from mosaik_passive_dc.results import table

STEP = [event(0.05, "load1", conductance=0.2)]


def test_the_command_writes_the_whole_folder(tmp_path, capsys):
    status, out, err = call(capsys, "run", "--example", "paper", "--out", tmp_path)
    assert (status, err) == (0, ""), "a log file gets no progress bar"
    assert all(text in out for text in ("1.55", "45.0843", "bus3 dips by 2.74 V", "certified"))
    assert sorted(p.name for p in tmp_path.iterdir()) == [
        "report.html",
        "results.csv",
        "summary.json",
        "voltages.png",
    ]
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["complete"] and summary["certified"] and summary["warnings"] == []
    assert np.shape(summary["dgus"]["dgu1"]["storage"]) == (3, 3)
    rows = np.genfromtxt(tmp_path / "results.csv", delimiter=",", skip_header=1)
    assert (np.diff(rows[:, 0]) > 0).all() and set(np.arange(401) / 100) <= set(rows[:, 0])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    source = html.unescape(page.partition("<pre>")[2].partition("</pre>")[0])
    assert mpdc.scenario_from_dict(tomllib.loads(source)) == mpdc.load_example("paper")


def test_streamed_and_reloaded_results_equal_those_in_memory(tmp_path, capsys, monkeypatch):
    expected = run(paper())
    monkeypatch.setattr(table, "PIECE", 31 * 7)
    call(capsys, "run", write(tmp_path, paper()), "--out", tmp_path / "out", "--no-report")
    loaded = mpdc.load_results(tmp_path / "out")
    for key in ("energy", "energy_totals"):  # Sums over other blocks are rounded differently.
        assert loaded.summary.pop(key) == pytest.approx(expected.summary.pop(key), rel=1e-12)
    assert loaded.summary == expected.summary
    np.testing.assert_array_equal(loaded.time, expected.time)
    np.testing.assert_allclose(loaded.to_dataframe(), expected.to_dataframe(), rtol=1e-12)
    assert loaded.to_dataframe().loc[4.0, "bus1.V[V]"] == loaded["bus1.V[V]"][-1]
    with pytest.raises(KeyError, match=r"did you mean 'bus1.V\[V\]'"):
        loaded["bus1.V"]


def test_plots_go_onto_the_users_axes():
    results, ax = run(feeder(STEP)), Figure().subplots()
    assert results.plot("line*.I[A]", ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), results["line1.I[A]"])
    assert len(results.plot().lines) == 2


def test_run_works_inside_an_event_loop_as_in_a_notebook():
    async def cell():
        return run(feeder())

    assert asyncio.run(cell()).complete


def test_an_unsettled_transient_has_no_settling_time():
    results = run(feeder([event(0.19, "load1", conductance=0.3)]))
    assert results.summary["events"][0]["settling_time"] is None


def test_a_new_run_replaces_only_the_old_run(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    run(feeder(STEP)).save(tmp_path)
    run(feeder()).save(tmp_path, report=False)
    assert sorted(p.name for p in tmp_path.iterdir()) == [
        "notes.txt",
        "results.csv",
        "summary.json",
    ]
    (tmp_path / "report.html").write_text("mine too")
    with pytest.raises(mpdc.InputError, match=r"report\.html: was not written by"):
        run(feeder(STEP)).save(tmp_path)
    run(feeder()).save(tmp_path, report=False)
    assert (tmp_path / "report.html").read_text() == "mine too"


@pytest.mark.parametrize("name", ["results.csv", "summary.json"])
def test_someone_elses_results_are_not_overwritten(tmp_path, capsys, name):
    (tmp_path / name).write_text("{}")
    status, _, err = call(capsys, "run", "--example", "paper", "--out", tmp_path)
    assert status == 2 and "choose another folder" in err
    assert [p.read_text() for p in tmp_path.iterdir()] == ["{}"]


def test_wrong_input_leaves_earlier_results_alone(tmp_path, capsys):
    run(feeder()).save(tmp_path / "out", report=False)
    before = {p: p.read_bytes() for p in (tmp_path / "out").iterdir()}
    for folder in ("out", "new/deeper"):
        status, out, err = call(
            capsys, "run", write(tmp_path, feeder(power=5000.0)), "--out", tmp_path / folder
        )
        assert (status, out) == (2, "") and "cannot be supplied" in err
    assert {p: p.read_bytes() for p in (tmp_path / "out").iterdir()} == before
    assert not (tmp_path / "new").exists()


def test_the_numbers_survive_a_failure_to_draw(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "report_page", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run(feeder()).save(tmp_path)
    assert mpdc.load_results(tmp_path).complete


def test_a_run_that_stops_early_exits_1_and_keeps_its_rows(tmp_path, capsys):
    tables = feeder(STEP, {"gains": [0.0, 0.0, 500.0]}, duration=10.0)
    status, out, err = call(capsys, "run", write(tmp_path, tables), "--out", tmp_path / "out")
    results = mpdc.load_results(tmp_path / "out")
    assert status == 1 and "INCOMPLETE" in out and "diverges" in err and "unstable" in err
    assert not results.complete and 0 < results.time[-1] < 1
    assert "Incomplete." in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_a_damaged_folder_is_refused(tmp_path):
    run(feeder(STEP)).save(tmp_path, report=False)
    lines = (tmp_path / "results.csv").read_text().splitlines()
    (tmp_path / "results.csv").write_text("\n".join(lines[:-1]))
    with pytest.raises(mpdc.InputError, match="is not as it was written"):
        mpdc.load_results(tmp_path)


def test_a_start_date_that_was_edited_is_named(tmp_path, capsys):
    run(paper(start_date="2026-06-21T00:00:00")).save(tmp_path, report=False)
    summary = tmp_path / "summary.json"
    summary.write_bytes(summary.read_bytes().replace(b"2026-06-21T00:00:00", b"21.06.2026"))
    status, _, err = call(capsys, "report", tmp_path)
    assert status == 2 and "start_date = '21.06.2026' is not as it was written" in err


@pytest.mark.parametrize("stored", sorted(Path(__file__).parents[1].glob("formats/[0-9]*")))
def test_files_of_every_released_format_still_open(tmp_path, capsys, stored):
    old = mpdc.load_results(stored / "results")
    scenario = mpdc.load_scenario(stored / "scenario.toml")
    tables = copy.deepcopy(old.summary["scenario"])
    for profile in tables.get("profile", ()):  # The folder has moved since the run.
        profile["file"] = stored / PurePosixPath(profile["file"]).name
    assert mpdc.scenario_from_dict(tables) == scenario
    new = run(scenario.to_dict())
    assert list(new) == list(old) and old.summary.keys() <= new.summary.keys()
    assert [new[k][-1] for k in new] == pytest.approx([old[k][-1] for k in old], abs=0.05)
    shutil.copytree(stored / "results", tmp_path / "out")
    assert call(capsys, "report", tmp_path / "out")[0] == 0
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert f"{min(old['Nord.V[V]']):.5g} V at Nord" in page
    assert ("Certified" in page) == old.certified
    assert mpdc.load_results(tmp_path / "out").summary == old.summary


def test_report_draws_again_and_leaves_the_numbers_alone(tmp_path, capsys):
    run(feeder()).save(tmp_path, report=False)
    numbers = (tmp_path / "results.csv").read_bytes()
    (tmp_path / "grid.svg").write_text("mine")
    status, _, err = call(capsys, "report", tmp_path, "--figures", "svg")
    assert status == 2 and "grid.svg: was not written by" in err
    assert call(capsys, "report", tmp_path)[0] == 0
    assert (tmp_path / "results.csv").read_bytes() == numbers
    assert (tmp_path / "grid.svg").read_text() == "mine" and (tmp_path / "report.html").exists()
    assert call(capsys, "report", tmp_path / "none")[0] == 2


@pytest.mark.slow
def test_figures_for_a_paper_stay_until_the_next_run(tmp_path, capsys):
    (results := run(feeder(STEP))).save(tmp_path, report=False)
    for kind in ("svg", "pdf"):
        assert call(capsys, "report", tmp_path, "--figures", kind)[0] == 0
    for stem in ("voltages", "currents", "powers", "event", "grid", "impedance"):
        assert (tmp_path / f"{stem}.pdf").read_bytes().startswith(b"%PDF")
        assert ElementTree.parse(tmp_path / f"{stem}.svg").getroot().tag.endswith("svg")
    assert ">time after the event [µs]<" in (tmp_path / "event.svg").read_text(encoding="utf-8")
    results.save(tmp_path, report=False)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["results.csv", "summary.json"]
