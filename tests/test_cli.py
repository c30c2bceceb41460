"""The commands other than `run`, and what importing costs."""

import csv
import json
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from commands import COMMAND, call, write
from grids import event, feeder, paper, run

import mosaik_passive_dc as mpdc


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import mosaik_passive_dc", {"cvxpy", "matplotlib", "numpy", "mosaik"}),
        (
            "from mosaik_passive_dc.cli import main; main(['--help'])",
            {"cvxpy", "matplotlib", "numpy"},
        ),
        (
            "import mosaik_passive_dc as m; m.load_example('paper'); m.run",
            {"cvxpy", "matplotlib", "pint"},
        ),
        ("import mosaik_passive_dc.control", {"mosaik", "mosaik_api_v3", "matplotlib"}),
    ],
)
def test_heavy_libraries_load_only_when_needed(code, absent):
    hook = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); "
    loaded = subprocess.check_output([sys.executable, "-c", hook + code], text=True).split()
    assert "mosaik_passive_dc" in loaded and not absent & set(loaded)


def test_every_public_name_loads():
    assert all(getattr(mpdc, name) for name in mpdc.__all__)


def test_examples_are_listed_and_printed(tmp_path, capsys):
    assert [row.split()[0] for row in call(capsys, "example")[1].splitlines()] == [
        "black-start",
        "constant-power",
        "paper",
        "sharing",
    ]
    (tmp_path / "mine.toml").write_text(call(capsys, "example", "paper")[1])
    assert mpdc.load_scenario(tmp_path / "mine.toml") == mpdc.load_example("paper")
    assert call(capsys, "example", "papr") == (
        2,
        "",
        "error: There is no example 'papr'; did you mean 'paper'?\n",
    )
    assert call(capsys, "run", tmp_path / "none.toml")[0] == 2


def test_design_prints_gains_margins_and_one_verdict(tmp_path, capsys):
    status, out, _ = call(capsys, "design", write(tmp_path, feeder(source={"conductance": 0.0})))
    assert (
        status == 0
        and "passive (not strictly), optimal" in out
        and "poles" in out
        and "margins" in out
    )
    assert out.splitlines()[-1].startswith("CERTIFIED: stable under any topology, and optimal")
    printed = json.loads(call(capsys, "design", "--example", "paper", "--json")[1])
    assert printed["dgus"] == run(paper()).summary["dgus"]
    assert printed["certified"] and printed["warnings"] == []


@pytest.mark.parametrize(
    "tables",
    [
        feeder([event(0.1, "load1", power=300.0)]),
        feeder([event(0.1, "dgu1", control_cost=4.0)]),
        feeder([event(0.1, "dgu1", setpoint=60.0)], {"source_voltage": 50.0}),
    ],
)
def test_design_foresees_what_ends_the_certificate(tmp_path, capsys, tables):
    status, out, err = call(capsys, "design", write(tmp_path, tables))
    assert status == 0 and "NOT CERTIFIED" in out and "from t = 0.1 s" in err
    assert not run(tables).certified


def test_no_design_exits_2_and_lists_every_dgu(tmp_path, capsys):
    status, _, err = call(capsys, "design", write(tmp_path, paper({"decay_rate": 16.0})))
    assert status == 2 and err.count("decay_rate = 16 has no solution") == 3


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_terminated_run_keeps_what_it_had(tmp_path):
    path = write(tmp_path, feeder(duration=100.0, step=1e-5))
    with subprocess.Popen(
        [*COMMAND, "run", path, "--no-report", "--out", tmp_path / "out"]
    ) as process:
        try:
            deadline = time.monotonic() + 100
            while time.monotonic() < deadline and not any(
                file.stat().st_size > 1000 for file in tmp_path.glob("out/.*/results.csv")
            ):
                time.sleep(0.05)
            process.send_signal(signal.SIGTERM)
            assert process.wait(60) == 1
        finally:
            process.kill()
    results = mpdc.load_results(tmp_path / "out")
    assert "interrupted" in results.summary["error"] and len(results.time) > 1000


def test_the_sweep_shows_the_papers_findings(tmp_path, capsys):
    costs = "dgu*.control_cost=1.55,1,0.5,0.1,0.01"
    assert call(capsys, "sweep", "--example", "paper", "--set", costs, "--out", tmp_path)[0] == 0
    with (tmp_path / "sweep.csv").open() as file:
        rows = list(csv.DictReader(file))
    settling = [float(row["settling_time[s]"]) for row in rows[2::3]]
    overshoot = [float(row["overshoot[V]"]) for row in rows[0::3]]
    assert settling[:3] == pytest.approx([0.285, 0.173, 0.083], rel=0.03)
    assert [overshoot[k] for k in (0, 3, 4)] == pytest.approx([0.03, 1.6, 2.6], abs=0.03)
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_one_failing_case_does_not_lose_the_others(tmp_path, capsys):
    path = write(tmp_path, feeder([event(0.1, "load1", conductance=0.2)]))
    options = ["--set", "dgu1.virtual_resistance=0,500 mOhm", "--set", "event1.conductance=0.2,0.3"]
    status, out, err = call(capsys, "sweep", path, *options, "--out", tmp_path / "out")
    assert status == 1 and out.count("FAILED") == 2 and err.count("has no design") == 2
    cases = json.loads((tmp_path / "out" / "sweep.json").read_text())["cases"]
    assert [case["error"] is None for case in cases] == [False, False, True, True]
    assert cases[3]["summary"]["events"][0]["dip"] > 1.5 * cases[2]["summary"]["events"][0]["dip"]


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("dgu*.control_cots=1", "did you mean 'control_cost'"),
        ("dug1.control_cost=1", "did you mean 'dgu1'"),
        ("control_cost=1", "write PATTERN.KEY=VALUE"),
    ],
)
def test_a_wrong_setting_is_refused_before_any_run(tmp_path, capsys, option, message):
    status, _, err = call(capsys, "sweep", "--example", "paper", "--set", option, "--out", tmp_path)
    assert status == 2 and message in err and not any(tmp_path.iterdir())


def test_sweeps_run_on_threads_and_on_a_dask_cluster():
    from distributed import Client, LocalCluster

    scenario = mpdc.scenario_from_dict(feeder([event(0.05, "load1", conductance=0.2)]))
    values = {"dgu1.bandwidth": [80.0, 160.0, 1e9]}
    with ThreadPoolExecutor(3) as threads:
        local = mpdc.sweep(scenario, values, executor=threads).table()
    with (
        LocalCluster(
            n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        remote = mpdc.sweep(scenario, values, executor=client.get_executor()).table()
    assert remote == local
    assert local[0]["predicted_cost"] > local[1]["predicted_cost"]
    assert "out of reach" in local[2]["error"]
