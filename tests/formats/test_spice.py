"""The exported netlist, run by ngspice as it stands."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from commands import call, write
from grids import dgu, event, feeder, grid, heavy_ring, line, load, paper, random_mesh, run
from ngspice import read_raw

import mosaik_passive_dc as mpdc

needs_ngspice = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")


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


@needs_ngspice
@pytest.mark.parametrize(
    "tables",
    [
        paper(step=0.01),
        paper({"control_cost": 0.1}),
        mpdc.load_example("constant-power").to_dict(),
        mpdc.load_example("black-start").to_dict(),
        heavy_ring(source_voltage=50.0),
        random_mesh(1),
        awkward(),
    ],
)
def test_ngspice_agrees_within_5_mV(tmp_path, capsys, tables):
    netlist = tmp_path / "grid.cir"
    assert call(capsys, "export", write(tmp_path, tables), "--spice", netlist)[0] == 0
    subprocess.run(
        ["ngspice", "-b", "-r", "out.raw", netlist],
        cwd=tmp_path,
        check=True,
        capture_output=True,
        timeout=100,
    )
    theirs, ours = read_raw(tmp_path / "out.raw"), run(tables)
    assert theirs["time"][-1] == pytest.approx(ours.time[-1])
    nodes = re.findall(r"\* node (\S+) is bus", netlist.read_text())
    # An event takes a nanosecond in the netlist, so rows within one are left out.
    events = np.array([each["time"] for each in tables["event"]])
    rows = (np.abs(ours.time[:, None] - events - 2e-9) > 1.5e-9).all(axis=1) & (
        ours.time > theirs["time"][0]
    )
    for bus, node in zip(mpdc.scenario_from_dict(tables).buses, nodes, strict=True):
        error = np.interp(ours.time, theirs["time"], theirs[f"v({node})"]) - ours[f"{bus}.V[V]"]
        assert np.abs(error[rows]).max() < 5e-3, bus
    assert not (tmp_path / "hacked").exists()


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
